"""The fit `relative_risks`: published relative risks, on a registry's rates. Pfeiffer & Gail 5.2."""

from typing import NamedTuple

from riskspark.core.arrays import Floats
from riskspark.core.checks import split_notes
from riskspark.core.features import Feature
from riskspark.core.notes import Note
from riskspark.core.statistic import Computation, ready, together
from riskspark.fitting.attributable import CoefficientErrors, RegistryBaseline
from riskspark.fitting.data_summary import SummariseData
from riskspark.fitting.fitter import WHOLE, Estimates, FitContext, Fitted, Fitter, FitterSetup
from riskspark.formulas.formula import Predictor
from riskspark.formulas.time_scale import TimeScale
from riskspark.models.fitted.literature import Literature


class _PublishedRisks(NamedTuple):
    """The published coefficients, in the order of the formula's columns."""

    predictor: Predictor
    covariance: Floats

    def estimates(self) -> Estimates:
        return Estimates("disease", self.predictor.formula.names, self.predictor.beta, self.covariance)


def literature_fitter(keys: Literature.Keys, setup: FitterSetup) -> Fitter:
    """Make the fitter that takes the attributable risk from where the keys say."""
    if keys.from_reference:
        return ReferenceLiteratureFitter(keys, setup)
    return LiteratureFitter(keys, setup)


class LiteratureFitter(Fitter):
    """A hazard that is the registry's rate, times 1 - AR, times exp(beta x), with beta from the literature.

    Only the attributable risk AR is estimated from the input: see `attributable`.
    """

    def __init__(self, keys: Literature.Keys, setup: FitterSetup) -> None:
        self._literature = Literature(keys, setup.folder)
        self._risk_intervals = keys.risk_intervals
        self._limits = setup.limits
        self.formulas = [self._literature.formula]
        registry = self._literature.registry
        self.formulas_on_rates = self.formulas[:1]
        self._registry_baseline = RegistryBaseline(self, "relative_risks", keys, registry, setup, "cohort")
        self.by = registry.strata
        self.outcome = "weight" if self._registry_baseline.source == "population" else "follow_up"
        if keys.risk_intervals:
            self.features |= {Feature.RISK_INTERVALS}

    def first_pass(self) -> Computation[_PublishedRisks]:
        """Match the published coefficients to the levels that the input has."""
        summary = yield SummariseData(self.formulas, "age", self._limits)
        return _PublishedRisks(*self._literature.predictor(summary.factor_values))

    def fit(self, published: _PublishedRisks, context: FitContext, /) -> Computation[list[Fitted]]:
        """Return the model of everyone, and then one without each fold."""
        fitted = yield from together(*(self._join(published, context, fold) for fold in context.left_out))
        fitted[0].estimates.insert(0, published.estimates())
        fitted[0].notes += self._literature.notes
        return fitted

    def _join(self, published: _PublishedRisks, context: FitContext, left_out: int) -> Computation[Fitted]:
        edges = self._literature.registry.edges
        time_scale = TimeScale.of("age", [published.predictor.formula], edges[0], edges[-1])
        errors = None
        if left_out == WHOLE or self._risk_intervals:
            errors = CoefficientErrors(published.covariance, influence=None)
        return self._registry_baseline.fit(published.predictor, time_scale, errors, context, left_out)


class ReferenceLiteratureFitter(Fitter):
    """The same model with AR from a reference population. It uses no input row, so every fold shares it."""

    outcome = "none"

    def __init__(self, keys: Literature.Keys, setup: FitterSetup) -> None:
        self._model, covariance = Literature(keys, setup.folder).by_reference()
        self._published = _PublishedRisks(self._model.predictors[0], covariance)

    def fit(self, summary: None, context: FitContext, /) -> Computation[list[Fitted]]:
        """Return the one model, for everyone and for each fold."""
        _, warnings = split_notes([note for note in self._model.notes if isinstance(note, Note)])
        of_everyone = Fitted(self._model, [self._published.estimates()], list(warnings))
        return ready([of_everyone, *(Fitted(self._model) for _ in range(context.folds))])
