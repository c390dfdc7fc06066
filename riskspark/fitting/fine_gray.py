"""The fit `fine_gray`: Fine and Gray's regression of the subdistribution hazard of the disease."""

from dataclasses import replace
from functools import partial

import numpy as np

from riskspark.core.errors import JobError, listing
from riskspark.core.features import Feature
from riskspark.core.notes import Note
from riskspark.core.refusals import refuse_pairs
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.fitting.baselines import CauseFit, late_start_notes, step_baseline_notes
from riskspark.fitting.censoring_cells import CensoringCells, has_terms, small_strata_notes, summarise_censoring
from riskspark.fitting.censoring_outliers import check_censoring_outliers
from riskspark.fitting.cox_weighted_likelihood import CensoringFit, CoxWeightedInfluence, CoxWeightedLikelihood
from riskspark.fitting.cox_weights import CensoringPredictor, CoxWeights, PredictorRange
from riskspark.fitting.data_summary import DataSummary
from riskspark.fitting.fitter import WHOLE, FitContext, FitterSetup, study_of
from riskspark.fitting.partial_likelihood import PartialLikelihood, RiskSetCounts, count_risk_sets
from riskspark.fitting.proportional_hazards import (
    CauseFits,
    CohortKeys,
    CohortLayout,
    ProportionalHazardsFitter,
)
from riskspark.fitting.risk_sets import EventTimeRiskSets, RiskSets
from riskspark.fitting.row_source import GatherRows, RowSource
from riskspark.fitting.stratified_weights import CellLikelihood
from riskspark.fitting.subdistribution import SubdistributionWeights
from riskspark.fitting.weight_checks import check_weights
from riskspark.formulas.formula import Formula
from riskspark.formulas.time_scale import TimeScale
from riskspark.kernels.pairs import at_or_below
from riskspark.kernels.partial_likelihood import HAZARD
from riskspark.models.fitted.proportional import Subdistribution
from riskspark.statistics.batch import Batch


class FineGrayKeys(CohortKeys):
    """Fine and Gray's regression of the cumulative incidence. Its terms cannot change with time."""


_FORMULA_WITH_LATE_ENTRY = (
    "A Cox model of censoring does not describe late entry, on which a fine_gray model's weights also depend: "
    "give censoring as strata, or start everyone at time 0 with time_scale: follow_up."
)


def _repeated_rows(batch: Batch) -> int:
    """Count the rows beyond each person's first."""
    return len(batch) - len(np.unique(study_of(batch).person))


class FineGrayFitter(ProportionalHazardsFitter):
    """Fine and Gray's model: the risk by t is 1 - exp(-H0(t) exp(beta x)). Pfeiffer & Gail 4.24 and 4.27.

    It is Cox's regression of the disease, except that someone who had the competing event at T stays in each
    later risk set with the weight W(t) / W(T) of `SubdistributionWeights`. Tied events follow Breslow's rule.
    The job key `censoring` gives each of its strata a W of its own, or takes W from a Cox model: `CoxWeights`.

    H0 is Breslow's sum, over the event times up to and including t, of the events over the risk set's sum of
    exp(beta x), with x centred on its mean. With very many event times its steps are pooled into bands.

    The standard errors are always sandwich errors. Those of the coefficients include the effect of estimating
    W, and with `censoring` so do those of the risks. Without that key the baseline's influence takes W as
    known, so a risk's standard error omits that small part.
    """

    type_name = "fine_gray"
    model_class = Subdistribution
    gives_hazards = False

    def __init__(self, keys: FineGrayKeys, setup: FitterSetup) -> None:
        super().__init__(keys, setup, [keys.formula], robust=True)
        is_constant_in_time = self.formulas[0].steps(TimeScale(keys.time_scale).variable) == []
        if not is_constant_in_time:
            raise JobError("A fine_gray model's terms cannot change with time: use cox or piecewise.")
        self._censoring = setup.censoring
        if setup.censoring and has_terms(setup.censoring.formula) and keys.time_scale == "age":
            raise JobError(_FORMULA_WITH_LATE_ENTRY)

    def first_pass(self) -> Computation[CohortLayout]:
        """Lay out the risk sets, and refuse a person who has several rows."""
        layout: CohortLayout
        _, layout, of_censoring = yield from together(
            self._require_one_row_each(), super().first_pass(), self._summarise_censoring()
        )
        if self._censoring is None:
            return layout
        (risk_sets,) = layout.risk_sets
        assert isinstance(risk_sets, EventTimeRiskSets)
        cells = CensoringCells.of(risk_sets, of_censoring, self._censoring)
        self._check_cells(cells.size * max(len(cells.terms), 1))
        if cells.of_censoring:
            self._check_size(cells.of_censoring)
        notes = [*layout.notes, *small_strata_notes(of_censoring, self._censoring)]
        return replace(layout, risk_sets=[cells], notes=notes)

    def _summarise_censoring(self) -> Computation[DataSummary | None]:
        if self._censoring is None:
            return ready(None)
        return once(summarise_censoring(self._censoring, self.label_columns, self._scale, self._limits))

    def _check_cells(self, sums: int, left_out: int = WHOLE) -> None:
        if sums > self._limits.fit_risk_set_sums:
            raise self.refusal(
                "it has too many distinct event times for the weights that `censoring` asks for: round the "
                "times to whole days or weeks, merge strata, or cap the extreme values of its terms.",
                left_out,
            )

    def _require_one_row_each(self) -> Computation[None]:
        repeated_rows = yield from once(Total(_repeated_rows))
        if repeated_rows:
            refuse_pairs({Feature.FINE_GRAY, Feature.SEVERAL_ROWS})

    def _risk_sets(self, summary: DataSummary, formula: Formula, time_scale: TimeScale, event: int) -> RiskSets:
        """Make a risk set at the event times of both causes, because W is needed at each of them."""
        event_times = [np.union1d(*stratum.event_times) for stratum in summary.follow_up]
        return EventTimeRiskSets.at(event_times, formula, time_scale, summary.strata, event)

    def _likelihood(
        self, source: RowSource, counts: RiskSetCounts, context: FitContext, left_out: int
    ) -> PartialLikelihood:
        risk_sets = source.risk_sets
        assert isinstance(risk_sets, EventTimeRiskSets)
        weights = self._weights(risk_sets, counts, context)
        has_cells = isinstance(risk_sets, CensoringCells)
        if len(weights.emptied_sets):
            emptied = weights.emptied_sets[-1]
            where = or_merge = ""
            if has_cells:
                where = f" in the stratum {risk_sets.strata.label(risk_sets.stratum[emptied])}"
                or_merge = ", or merge strata of censoring"
            raise self.refusal(
                f"at {risk_sets.years(emptied):.6g} years everyone at risk{where} had an event, and others "
                "enter later, so the cumulative incidence is not defined: "
                f"start everyone's follow-up after then{or_merge}.",
                left_out,
            )
        likelihood = CellLikelihood if has_cells else PartialLikelihood
        return likelihood(source, counts, left_out, "breslow", weights)

    def _weights(
        self, risk_sets: RiskSets, counts: RiskSetCounts, context: FitContext
    ) -> SubdistributionWeights:
        events_first = self._scale == "age" or context.start_stop
        restarts = risk_sets.restarts
        return SubdistributionWeights(counts.at_risk(restarts), counts.ending, restarts, events_first)

    def _fit_cause(self, risk_sets: RiskSets, budget: float, context: FitContext) -> Computation[CauseFits]:
        if not (isinstance(risk_sets, CensoringCells) and risk_sets.of_censoring):
            return (yield from super()._fit_cause(risk_sets, budget, context))
        source, of_censoring = yield from together(
            once(GatherRows(risk_sets, context.rows, budget / 2)),
            once(GatherRows(risk_sets.of_censoring, context.rows, budget / 2)),
        )
        solving = [self._solve_with_cox_weights(source, of_censoring, fold) for fold in context.left_out]
        fits = yield from source.in_waves(solving)
        return CauseFits(source, dict(zip(context.left_out, fits, strict=True)))

    def _solve_with_cox_weights(
        self, source: RowSource, of_censoring: RowSource, left_out: int
    ) -> Computation[CauseFit]:
        """Fit the Cox model of censoring, and then the model itself with the weights that this gives."""
        cells = source.risk_sets
        counts, censoring_counts = yield from together(
            count_risk_sets(source, left_out), count_risk_sets(of_censoring, left_out)
        )
        self._require_cases(source, counts, left_out)
        if counts.entering[~cells.restarts].any():
            raise JobError(_FORMULA_WITH_LATE_ENTRY)
        of_censoring_likelihood = PartialLikelihood(of_censoring, censoring_counts, left_out, "efron")
        solution = yield from of_censoring_likelihood.solve(with_influence=True)
        if solution.influence is None:
            terms = listing(np.array(of_censoring.risk_sets.terms)[solution.fit.diverging])
            raise self.refusal(
                f"the Cox model of censoring does not converge, as {terms} separates the censored from the "
                "rest: give it under censoring's strata, or merge its levels.",
                left_out,
            )

        fit = CensoringFit(solution.influence, at_or_below(cells.keys, of_censoring.risk_sets.keys) - 1)
        predictor = CensoringPredictor(source.centre, solution.fit.estimate, of_censoring.centre)
        nodes = (yield from source.total(partial(PredictorRange.of, predictor, left_out))).nodes()
        blocks = self._limits.baseline_covariance_blocks if self._risk_intervals else 0
        self._check_cells(cells.size * max(len(nodes) * max(len(cells.terms), 1), blocks), left_out)
        weights = CoxWeights(predictor, nodes, fit.by_cell(cells.size)[:, HAZARD].copy(), cells.restarts)
        likelihood = CoxWeightedLikelihood(source, counts, left_out, weights, fit)
        return (yield from self._maximise(source, likelihood, left_out))

    def _maximise(
        self, source: RowSource, likelihood: PartialLikelihood, left_out: int
    ) -> Computation[CauseFit]:
        fit = yield from super()._maximise(source, likelihood, left_out)
        cells = source.risk_sets
        return replace(fit, risk_sets=cells.pooled) if isinstance(cells, CensoringCells) else fit

    def _check_assumptions(self, disease: CauseFit, context: FitContext) -> Computation[list[Note]]:
        """Check the weights, or the Cox model that they are from."""
        influence, counts = disease.solution.influence, disease.solution.counts
        if isinstance(influence, CoxWeightedInfluence):
            return check_censoring_outliers(influence.censoring.influence)
        if influence is None or influence.through_weights is None:
            return ready([])
        return check_weights(influence, counts, self._weights(influence.risk_sets, counts, context))

    def _baseline_notes(self, layout: CohortLayout) -> list[Note]:
        notes = step_baseline_notes(layout.grid, layout.summary) + late_start_notes(self._scale, layout.summary)
        if self._scale == "age":
            youngest_entry, _ = layout.summary.span
            template = "on age, a Fine-Gray model gives risk only from its youngest age at entry, {age:g}"
            notes.append(Note("risk_from_youngest_age", template, age=youngest_entry))
        return notes
