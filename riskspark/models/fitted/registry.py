"""A baseline from a registry's composite rates. Pfeiffer & Gail 5.2.

    baseline hazard = the registry's rate * (1 - AR)

AR is the attributable risk: the share of the registry's rate that the risk factors explain.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator
from scipy.linalg import block_diag

from riskspark.core.arrays import OLDEST_AGE, Floats, Ints
from riskspark.core.errors import InputError, JobError
from riskspark.core.settings import Listed, Settings, increasing
from riskspark.formulas.formula import Formula, Predictor
from riskspark.formulas.time_scale import TimeScale
from riskspark.inputs.rate_table import read_rate_table
from riskspark.inputs.strata import Strata
from riskspark.models.fitted.baseline import Baseline, Uncertainty
from riskspark.models.fitted.proportional import CauseSpecific
from riskspark.models.fitted.reference import Reference

Cuts = Annotated[Listed[Annotated[float, Field(ge=0, le=OLDEST_AGE)]], AfterValidator(increasing)]
"""The type of a key that lists increasing ages or times."""


class RateKeys(Settings):
    """The keys of a model that can take its rates from a registry."""

    rates: Any = None
    """A registry's incidence by age, in a table as for the model type `rates`. It is the hazard of the
    population's average member."""
    competing_rates: Any = None
    """A second such table, with the rates of the competing event, if `rates` has no `competing_hazard`."""
    attributable_risk: Literal["cases", "cohort", "population", "reference"] | None = None
    """Whose relative risks give the attributable risk: those of the `cases`, of the `cohort`'s person-years, of
    the input's people as a `population`, or of the `reference` population. The default depends on the type."""
    attributable_risk_ages: Cuts | None = None
    """The ages that cut the attributable risk into bands. By default they are those at which a relative risk
    jumps, or every 10 years if one changes smoothly."""


class RegistryKeys(RateKeys):
    """The keys of a model whose own relative risks can be joined to a registry's rates."""

    by: Listed[str] = Field(default_factory=list)
    """The columns of both the rates and the cohort that choose a person's rows of the rates."""
    reference: Any = None
    """A table of the risk factors of a sample of the population, with an optional column `weight`. It gives the
    attributable risk, and stands in for a person's missing risk factors."""
    risk_intervals: bool = False
    """Whether each risk gets a standard error and a 95% interval. A registry's rates count as exact."""

    @model_validator(mode="after")
    def _needs_rates(self) -> Self:
        """Refuse the keys that could have no effect."""
        for key in ("competing_rates", "attributable_risk", "attributable_risk_ages", "by", "reference"):
            if self.rates is None and key in self.model_fields_set:
                raise ValueError(f"{key} goes with a registry's `rates`: add those, or remove it")
        if self.attributable_risk == "reference" and self.reference is None:
            raise ValueError("give `reference`, a file with the risk factors of a sample of the population")
        if self.from_reference and self.attributable_risk_ages is not None:
            raise ValueError("a reference population gives an attributable risk for each year: remove the ages")
        return self

    @property
    def from_reference(self) -> bool:
        """Whether the attributable risk comes from the reference population."""
        return self.reference is not None and self.attributable_risk in (None, "reference")


@dataclass(frozen=True)
class Registry:
    """A population's rates of each cause, by stratum and band of age."""

    strata: Strata
    edges: Floats
    rates: Floats
    """The rates as [cause, stratum, band], with NaN where there is none. There may be no competing cause."""

    @classmethod
    def read(cls, keys: RateKeys, by: list[str], folder: Path) -> "Registry":
        """Read `rates`, and `competing_rates` if there are any, onto one set of bands."""
        incidence = read_rate_table(keys.rates, by, folder)
        rates = [incidence.hazard] if incidence.competing is None else [incidence.hazard, incidence.competing]
        registry = cls(incidence.stratified(by), incidence.ages, np.array(rates)).cut([OLDEST_AGE])
        if keys.competing_rates is None:
            return registry

        mortality = read_rate_table(keys.competing_rates, by, folder, "competing_rates")
        if incidence.competing is not None or mortality.competing is not None:
            raise InputError(
                "With competing_rates, neither table may have a column competing_hazard: keep one."
            )
        mortality_strata = mortality.stratified(by).keys
        if set(registry.strata.keys) - set(mortality_strata):
            raise InputError(
                f"{mortality.source} lacks some of the strata of {incidence.source}: add their rows."
            )

        registry = registry.cut(mortality.ages.tolist())
        matching_rows = [mortality_strata.index(key) for key in registry.strata.keys]
        competing = on_bands(mortality.ages, mortality.hazard, registry.edges)[matching_rows]
        disease = registry.rates[0]
        if np.isnan(disease + competing).all(axis=1).any():
            raise InputError(f"{incidence.source} and {mortality.source} have no ages in common.")
        return cls(registry.strata, registry.edges, np.stack([disease, competing]))

    def cut(self, ages: Sequence[float]) -> "Registry":
        """Return the same rates with further edges at these ages, and with none beyond the oldest age."""
        last_age = min(self.edges[-1], OLDEST_AGE)
        edges = np.unique(np.clip([*self.edges, *ages], self.edges[0], last_age))
        return Registry(self.strata, edges, on_bands(self.edges, self.rates, edges))

    def yearly(self) -> "Registry":
        """Return the same rates with an edge at every year of age."""
        return self.cut(np.arange(OLDEST_AGE).tolist())

    def model(
        self,
        kind: str,
        time_scale: TimeScale,
        predictor: Predictor,
        group: Ints,
        shares: Floats,
        covariance: Floats | None,
        reference: Reference | None,
    ) -> CauseSpecific:
        """Return the model whose baseline is these rates times 1 - AR, which is `shares[group[stratum, band]]`.

        The competing hazards are the registry's, for everyone. If the risks are to have intervals,
        `covariance` is that of the coefficients and then the logs of the shares.
        """
        heights = self.rates.copy()
        heights[0] *= shares[group]
        no_risk_factors = Predictor(Formula("1", (), ()), np.zeros(0), np.zeros(0))
        predictors = [predictor, *(no_risk_factors for _ in heights[1:])]

        uncertainty = None
        if covariance is not None:
            block = np.full(heights.shape, -1, dtype=group.dtype)
            block[0] = group
            uncertainty = Uncertainty(covariance, block)
        baseline = Baseline.of_rates(self.edges, heights)
        return CauseSpecific(kind, time_scale, self.strata, predictors, baseline, uncertainty, reference)

    def by_reference(
        self,
        kind: str,
        time_scale: TimeScale,
        predictor: Predictor,
        reference: Reference,
        covariance: Floats | None,
    ) -> CauseSpecific:
        """Return the model whose AR comes from a reference population for each year of age, as in iCARE.

        `covariance` is that of the coefficients, if the risks are to have intervals.
        """
        yearly = self.yearly().cut(time_scale.cuts)
        incidence = yearly.rates[0]
        shares = []
        errors = []
        for stratum, rates in enumerate(incidence):
            shares.append(reference.unattributed_shares(predictor, time_scale, stratum, yearly.edges, rates))
            if covariance is not None:
                errors.append(reference.share_errors(predictor, time_scale, stratum, yearly.edges, rates))

        if covariance is not None:
            with_coefficients_fixed = block_diag(covariance, *(error.covariance for error in errors))
            by_term = np.vstack([error.by_term for error in errors])
            covariance = with_levels_following(with_coefficients_fixed, by_term)
        group = np.arange(incidence.size).reshape(incidence.shape)
        return yearly.model(kind, time_scale, predictor, group, np.concatenate(shares), covariance, reference)


def refuse_entry_age(formula: Formula) -> None:
    """Refuse relative risks that depend on the entry age, since a registry's rates would count age again."""
    if "entry_age" in formula.numbers:
        raise JobError("The rates hold the effect of age: take entry_age out, or use attained_age.")


def on_bands(edges: Floats, values: Floats | Ints, finer_edges: Floats) -> Floats:
    """Return values by band, along the last axis, on finer bands. A band outside `edges` gets NaN."""
    band = np.searchsorted(edges, finer_edges[:-1], side="right") - 1
    inside = (band >= 0) & (band < len(edges) - 1)
    return np.where(inside, values[..., np.clip(band, 0, len(edges) - 2)], np.nan)


def with_levels_following(covariance: Floats, by_term: Floats) -> Floats:
    """Return the covariance of coefficients and of levels that are computed from them, by the chain rule.

    `covariance` is that of the coefficients and then of the levels with the coefficients held fixed, and
    `by_term` is each level's derivative in each coefficient. The result is J covariance J', where
    J = [[I, 0], [by_term, I]].
    """
    terms = by_term.shape[1]
    jacobian = np.eye(len(covariance))
    jacobian[terms:, :terms] = by_term
    joint = jacobian @ covariance @ jacobian.T
    return (joint + joint.T) / 2
