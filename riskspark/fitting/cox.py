"""The fit `cox`: Cox's regression for each cause."""

from riskspark.core.notes import Note
from riskspark.fitting.baselines import late_start_notes, step_baseline_notes
from riskspark.fitting.cause_specific import CauseSpecificFitter, CauseSpecificKeys
from riskspark.fitting.cox_likelihood import CoxLikelihood
from riskspark.fitting.data_summary import DataSummary
from riskspark.fitting.fitter import WHOLE, FitContext, FitterSetup
from riskspark.fitting.partial_likelihood import PartialLikelihood, RiskSetCounts, Ties
from riskspark.fitting.proportional_hazards import CohortLayout
from riskspark.fitting.risk_sets import EventTimeRiskSets, RiskSets
from riskspark.fitting.row_source import RowSource
from riskspark.formulas.formula import Formula
from riskspark.formulas.time_scale import TimeScale


class CoxKeys(CauseSpecificKeys):
    """Cox's regression for each cause, with late entry on the scale of age."""

    ties: Ties = "efron"
    """Tied event times follow the rule of `efron` or that of `breslow`."""


class CoxFitter(CauseSpecificFitter):
    """Cox's model: each cause's hazard is h0(t) exp(beta x), with h0 left unspecified. Pfeiffer & Gail 4.6.

    The coefficients maximise the product, over the cause's events, of

        exp(beta x of the case) / sum of exp(beta x) over those at risk then

    A row is at risk at t if start < t <= stop, so one that is censored at an event time is at risk for it. Tied
    events follow Efron's rule or Breslow's. The cumulative baseline hazard has a step at each event time: the
    cases over that same denominator, with the same rule for ties.
    """

    type_name = "cox"

    def __init__(self, keys: CoxKeys, setup: FitterSetup) -> None:
        super().__init__(keys, setup)
        self._ties = keys.ties

    def _risk_sets(self, summary: DataSummary, formula: Formula, time_scale: TimeScale, event: int) -> RiskSets:
        event_times = [stratum.event_times[event - 1] for stratum in summary.follow_up]
        return EventTimeRiskSets.at(event_times, formula, time_scale, summary.strata, event)

    def _likelihood(
        self, source: RowSource, counts: RiskSetCounts, context: FitContext, left_out: int
    ) -> PartialLikelihood:
        if left_out == WHOLE and source.risk_sets.terms:
            return CoxLikelihood(source, counts, left_out, self._ties)
        return PartialLikelihood(source, counts, left_out, self._ties)

    def _baseline_notes(self, layout: CohortLayout) -> list[Note]:
        if not self._has_own_baseline:
            return []
        return step_baseline_notes(layout.grid, layout.summary) + late_start_notes(self._scale, layout.summary)
