"""A baseline from a registry's composite rates: the rate times 1 - AR. Pfeiffer & Gail 5.2."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator
from scipy.linalg import block_diag

from riskspark.core.arrays import OLDEST_AGE, Floats, Ints
from riskspark.core.errors import InputError
from riskspark.core.settings import Listed, Settings, increasing
from riskspark.formulas.formula import Formula, Predictor
from riskspark.formulas.time_scale import TimeScale
from riskspark.inputs.rate_table import read_rate_table
from riskspark.inputs.strata import Strata
from riskspark.models.fitted.baseline import Baseline, Uncertainty
from riskspark.models.fitted.proportional import CauseSpecific
from riskspark.models.fitted.reference import Reference

Cuts = Annotated[Listed[Annotated[float, Field(ge=0, le=OLDEST_AGE)]], AfterValidator(increasing)]


class RateKeys(Settings):
    """The keys of a model that can take its baseline from a registry."""

    rates: Any = None
    competing_rates: Any = None
    attributable_risk: Literal["cases", "cohort", "population", "reference"] | None = None
    attributable_risk_ages: Cuts | None = None


class RegistryKeys(RateKeys):
    by: Listed[str] = Field(default_factory=list)
    reference: Any = None
    risk_intervals: bool = False

    @model_validator(mode="after")
    def _needs_rates(self) -> Self:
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
        return self.reference is not None and self.attributable_risk in (None, "reference")


@dataclass(frozen=True)
class Registry:
    strata: Strata
    edges: Floats
    rates: Floats
    """[cause, stratum, band]; NaN where there is none. The competing event's may be absent."""

    @classmethod
    def read(cls, keys: RateKeys, by: list[str], folder: Path) -> "Registry":
        table = read_rate_table(keys.rates, by, folder)
        rates = np.array([part for part in (table.hazard, table.competing) if part is not None])
        found = cls(table.stratified(by), table.ages, rates).cut([OLDEST_AGE])
        if keys.competing_rates is None:
            return found
        other = read_rate_table(keys.competing_rates, by, folder, "competing_rates")
        if table.competing is not None or other.competing is not None:
            raise InputError(
                "With competing_rates, neither table may have a column competing_hazard: keep one."
            )
        theirs = other.stratified(by).keys
        if set(found.strata.keys) - set(theirs):
            raise InputError(f"{other.source} lacks some of the strata of {table.source}: add their rows.")
        found = found.cut(other.ages.tolist())
        deaths = on_bands(other.ages, other.hazard, found.edges)[list(map(theirs.index, found.strata.keys))]
        if np.isnan(found.rates[0] + deaths).all(axis=1).any():
            raise InputError(f"{table.source} and {other.source} have no ages in common.")
        return cls(found.strata, found.edges, np.stack([found.rates[0], deaths]))

    def cut(self, ages: Sequence[float]) -> "Registry":
        """With further edges, and none beyond the oldest age."""
        edges = np.unique(np.clip([*self.edges, *ages], self.edges[0], min(self.edges[-1], OLDEST_AGE)))
        return Registry(self.strata, edges, on_bands(self.edges, self.rates, edges))

    def yearly(self) -> "Registry":
        return self.cut(np.arange(OLDEST_AGE).tolist())

    def model(
        self,
        kind: str,
        clock: TimeScale,
        predictor: Predictor,
        group: Ints,
        shares: Floats,
        covariance: Floats | None,
        reference: Reference | None,
    ) -> CauseSpecific:
        """`shares[group[stratum, band]]` is 1 - AR.

        `covariance` is of the coefficients and the shares' logs.
        """
        heights = self.rates.copy()
        heights[0] *= shares[group]
        block = np.stack([group, np.full_like(group, -1)])[: len(heights)]
        nothing = Predictor(Formula("1", (), ()), np.zeros(0), np.zeros(0))
        baseline = Baseline.of_rates(self.edges, heights)
        known = None if covariance is None else Uncertainty(covariance, block)
        return CauseSpecific(
            kind, clock, self.strata, [predictor, nothing][: len(heights)], baseline, known, reference
        )

    def by_reference(
        self, kind: str, clock: TimeScale, predictor: Predictor, reference: Reference, covariance: Floats | None
    ) -> CauseSpecific:
        """As iCARE has it. `covariance`, that of the coefficients, asks for intervals."""
        fine = self.yearly().cut(clock.cuts)
        shares, by_term, sampled = zip(
            *(
                reference.unattributed(predictor, clock, stratum, fine.edges, incidence, covariance is not None)
                for stratum, incidence in enumerate(fine.rates[0])
            ),
            strict=True,
        )
        if covariance is not None:
            covariance = through(block_diag(covariance, *sampled), np.vstack(by_term))
        group = np.arange(fine.rates[0].size).reshape(fine.rates[0].shape)
        return fine.model(kind, clock, predictor, group, np.concatenate(shares), covariance, reference)


def on_bands(edges: Floats, values: Floats | Ints, finer: Floats) -> Floats:
    """Values by band, along the last axis, on other bands that do not cross these; NaN outside them."""
    at = np.searchsorted(edges, finer[:-1], side="right") - 1
    return np.where((at >= 0) & (at < len(edges) - 1), values[..., np.clip(at, 0, len(edges) - 2)], np.nan)


def through(covariance: Floats, by_term: Floats) -> Floats:
    """From that of coefficients and of levels with those held fixed, to that with the levels following them."""
    terms = by_term.shape[1]
    chain = np.eye(len(covariance))
    chain[terms:, :terms] = by_term
    found = chain @ covariance @ chain.T
    return (found + found.T) / 2
