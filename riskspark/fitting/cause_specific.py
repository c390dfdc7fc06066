"""What `cox` and `piecewise` share: a hazard for each cause, or for the disease on a registry's rates."""

from collections.abc import Sequence
from typing import Self

from pydantic import model_validator

from riskspark.core.settings import FormulaText
from riskspark.core.statistic import Computation
from riskspark.fitting.attributable import CoefficientErrors, RegistryBaseline, without_age_terms
from riskspark.fitting.data_summary import DataSummary
from riskspark.fitting.fitter import FitContext, Fitted, FitterSetup
from riskspark.fitting.proportional_hazards import (
    CohortFit,
    CohortKeys,
    CohortLayout,
    ProportionalHazardsFitter,
)
from riskspark.formulas.formula import Formula
from riskspark.formulas.time_scale import TimeScaleName
from riskspark.models.fitted.proportional import CauseSpecific
from riskspark.models.fitted.registry import Registry, RegistryKeys, refuse_entry_age


class CauseSpecificKeys(CohortKeys, RegistryKeys):
    """The keys of a model with a hazard for each cause."""

    time_scale: TimeScaleName = "age"
    """The baseline is a function of `age`, or of years since entry with `follow_up`."""
    competing_formula: FormulaText | None = None
    """The terms of the competing event's hazard. They are those of `formula` by default, and `1` gives none."""
    robust: bool = False
    """The coefficients get sandwich standard errors, by person."""

    @model_validator(mode="after")
    def _rates_are_by_age(self) -> Self:
        if self.rates is not None and (self.time_scale != "age" or self.competing_formula):
            raise ValueError(
                "a registry's rates are by age, for both causes: remove time_scale and competing_formula"
            )
        return self


class CauseSpecificFitter(ProportionalHazardsFitter):
    """A regression for each cause, in which the other cause's event is a censoring.

    With `rates`, only the disease is fitted. The baselines of both causes then come from the registry.
    """

    model_class = CauseSpecific

    def __init__(self, keys: CauseSpecificKeys, setup: FitterSetup) -> None:
        formulas = [keys.formula]
        if keys.rates is None:
            formulas.append(keys.competing_formula or keys.formula)
        super().__init__(keys, setup, formulas, keys.robust)
        self._has_competing_formula = keys.competing_formula is not None
        self._registry_baseline = None
        if keys.rates is not None:
            refuse_entry_age(self.formulas[0])
            registry = Registry.read(keys, keys.by, setup.folder)
            self.formulas_on_rates = self.formulas[:1]
            self._registry_baseline = RegistryBaseline(self, self.type_name, keys, registry, setup, "cohort")
            self.by = registry.strata

    @property
    def _has_own_baseline(self) -> bool:
        return self._registry_baseline is None

    @property
    def _keeps_baseline_covariance(self) -> bool:
        return self._risk_intervals and self._has_own_baseline

    def _formulas_to_fit(self, summary: DataSummary) -> Sequence[Formula]:
        if summary.competing_events:
            return self.formulas
        if self._has_competing_formula:
            raise self.refusal("nobody has a competing event: remove competing_formula, or check input.events.")
        return self.formulas[:1]

    def _model(self, layout: CohortLayout, fit: CohortFit, context: FitContext) -> Computation[Fitted]:
        if self._registry_baseline is None:
            return super()._model(layout, fit, context)
        disease = fit.causes[0]
        predictor, kept = without_age_terms(disease.predictor)
        errors = None
        if fit.covariance:
            errors = CoefficientErrors(fit.covariance.reported[0], disease.solution.influence).of_some(kept)
        return self._registry_baseline.fit(predictor, layout.time_scale, errors, context, fit.left_out)
