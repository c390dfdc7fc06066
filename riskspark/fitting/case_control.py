"""Models whose relative risks are from a case-control study or the literature. Pfeiffer & Gail 5.2."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from riskspark.core.arrays import DISEASE, Floats
from riskspark.core.errors import JobError, listing
from riskspark.core.settings import FormulaText
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.fitting.attributable import OfSome, RegistryBaseline, without_age
from riskspark.fitting.data_summary import DataSummary, SummariseData
from riskspark.fitting.fitter import AGE_OF_SELECTION, WHOLE, Estimates, FitContext, Fitted, Fitter
from riskspark.fitting.glm import Glm, GlmRows
from riskspark.fitting.influence import Covariances, Influences
from riskspark.fitting.partial import PartialLikelihood
from riskspark.fitting.risk_sets import InSets, matched_sets
from riskspark.fitting.source import DISTRIBUTED, Gather, RegressionRows
from riskspark.formulas.formula import Formula, Predictor
from riskspark.formulas.reading import columns_of
from riskspark.formulas.time_scale import SUPPLIED, TimeScale, check_variables
from riskspark.inputs.strata import Strata
from riskspark.kernels.partial_likelihood import CASE, Cells
from riskspark.models.fitted.literature import Literature, read_coefficients
from riskspark.models.fitted.registry import Registry, RegistryKeys
from riskspark.statistics.regression.logistic import with_intercept
from riskspark.statistics.regression.newton import Fit
from riskspark.statistics.sampling import SamplingDesign


def _with_intercept(centre: Floats, c: Cells) -> GlmRows:
    return GlmRows(
        with_intercept(c.x.T, centre, len(c.x)), 1.0 * (c.event == CASE), np.ones(len(c.x), dtype=bool)
    )


class CaseControl(Fitter):
    outcome = "event"
    takes_start_stop = False

    class Keys(RegistryKeys):
        formula: FormulaText
        adjust_for: FormulaText = "1"
        matched_set: str | None = None
        published: Any = None
        rates: Any

    def __init__(self, keys: Keys, folder: Path, categories: Collection[str]) -> None:
        self.matched_set = keys.matched_set
        self.can_be_imputed = not (keys.matched_set or keys.risk_intervals)
        self.formulas = [Formula.parse(text, categories) for text in (keys.formula, keys.adjust_for)]
        for formula in self.formulas:
            check_variables(formula, "age")
            if any(factor.kind == "offset" for factor in formula.factors):
                raise JobError("A case_control model takes no offset(): use a cohort model, or remove it.")
        if "entry_age" in self.formulas[0].numbers:
            raise JobError(
                "The rates hold the effect of age: put entry_age under adjust_for, or use attained_age."
            )
        if both := set(columns_of(self.formulas[:1], SUPPLIED)) & set(columns_of(self.formulas[1:], SUPPLIED)):
            raise JobError(
                f"adjust_for would take part of the effect of {listing(sorted(both))}: move that term to "
                "formula."
            )
        self.published = (
            {} if keys.published is None else read_coefficients(keys.published, folder, "published")
        )
        self._registry = RegistryBaseline(
            self, "case_control", keys, Registry.read(keys, keys.by, folder), folder, "cases"
        )
        self.by = self._registry.registry.strata
        if self._registry.source == "cohort" or (self._registry.source == "population" and keys.matched_set):
            raise JobError(
                "attributable_risk must be cases or reference; or population, if the controls are an unmatched "
                "sample of it."
            )

    def look(self) -> Computation[list[Any]]:
        sets = once(Total(matched_sets)) if self.matched_set else ready([np.zeros(1, dtype=np.int64)])
        return together(once(SummariseData(self.formulas, "age")), sets)

    def check_data(self, look: list[Any]) -> None:
        for formula in self.formulas:
            look[0].seen.fix(formula)

    def _solve(self, source: RegressionRows) -> Computation[tuple[Fit, Influences | None]]:
        if self.matched_set:
            tallies = yield from PartialLikelihood.tally(source, WHOLE)
            solved = yield from PartialLikelihood(source, tallies, WHOLE, "breslow", None).solve(True)
            return solved.fit, solved.influence
        glm = Glm("logistic", partial(_with_intercept, source.centre), len(source.centre) + 1, WHOLE)
        fit, _ = yield from glm.fit(source, SamplingDesign(weighted=False))
        slopes = Fit(
            fit.estimate[1:], fit.covariance[1:, 1:], fit.log_likelihood, fit.collinear[1:], fit.diverging[1:]
        )
        return slopes, OfSome(partial(glm.influence, source.slots, fit), list(range(1, glm.terms)))

    def fit(self, look: list[Any], context: FitContext) -> Computation[list[Fitted]]:
        first, sets = look
        if not 0 < first.events[0] < context.rows:
            raise self.fault("it needs cases and controls: check the column event, and input.events.")
        if self.matched_set and context.design.weighted:
            raise self.fault(
                "matched sets take no weights: hide the column with input.columns: {weight: null}."
            )
        clock, formulas = (
            TimeScale.of("age", self.formulas, *first.span),
            list(map(first.seen.fix, self.formulas)),
        )
        slots = InSets(formulas, clock, Strata(), DISEASE, np.unique(np.concatenate(sets)))
        source = yield Gather(slots, context.rows, context.budget)
        fit, influence = yield from self._solve(source)
        self.check(fit, names := [name for formula in formulas for name in formula.names], "disease", WHOLE)
        assert influence
        covariance = (
            (yield Covariances([influence], context.design))[0] if context.design.weighted else fit.covariance
        )
        size = len(formulas[0].columns)
        predictor, kept = without_age(Predictor(formulas[0], fit.estimate[:size], source.centre[:size]))
        own = covariance[np.ix_(kept, kept)], OfSome(influence, kept)
        found = yield from self._registry.fit(
            predictor, TimeScale.of("age", formulas[:1], *first.span), context, WHOLE, *own
        )
        groups = formulas[0].groups()
        found.estimates.insert(
            0,
            Estimates("disease", names, fit.estimate, covariance, first.events[0], groups, fit.log_likelihood),
        )
        found.notes += [AGE_OF_SELECTION]
        found.notes += [DISTRIBUTED] * (source.held is None)
        return [found]


class FromLiterature(Fitter):
    def __init__(self, keys: Literature.Keys, folder: Path) -> None:
        self._literature = it = Literature(keys, folder)
        self._ready = it.by_reference() if keys.from_reference else None
        self.outcome = "none"
        self.can_be_imputed = not keys.risk_intervals
        if not self._ready:
            self.formulas, self.by = [it.formula], it.registry.strata
            self._registry = RegistryBaseline(self, "relative_risks", keys, it.registry, folder, "cohort")
            self.outcome = "weight" if self._registry.source == "population" else "follow_up"

    def look(self) -> Computation[DataSummary | None]:
        return ready(None) if self._ready else once(SummariseData(self.formulas, "age"))

    def check_data(self, look: DataSummary) -> None:
        if not self._ready:
            self._literature.predictor(look.seen)

    def fit(self, look: DataSummary, context: FitContext) -> Computation[list[Fitted]]:
        covariance: Floats
        if self._ready:
            model, covariance = self._ready
            predictor, fitted = model.predictors[0], [Fitted(model) for _ in context.left_out]
        else:
            predictor, covariance = self._literature.predictor(look.seen)
            clock = TimeScale.of("age", [predictor.formula], *self._literature.registry.edges[[0, -1]])
            fitted = yield from together(
                *(self._registry.fit(predictor, clock, context, k, covariance, None) for k in context.left_out)
            )
            fitted[0].notes += self._literature.notes
        given = Estimates("disease", predictor.formula.names, predictor.beta, covariance)
        return [replace(fitted[0], estimates=[given, *fitted[0].estimates]), *fitted[1:]]
