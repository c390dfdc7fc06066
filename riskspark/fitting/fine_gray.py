"""The fit `fine_gray`: Fine and Gray's regression of the subdistribution hazard of the disease."""

import numpy as np

from riskspark.core.errors import JobError
from riskspark.core.features import Feature
from riskspark.core.notes import Note
from riskspark.core.refusals import refuse_pairs
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.fitting.baselines import late_start_notes, step_baseline_notes
from riskspark.fitting.data_summary import DataSummary
from riskspark.fitting.fitter import FitContext, FitterSetup, study_of
from riskspark.fitting.partial_likelihood import PartialLikelihood, RiskSetCounts
from riskspark.fitting.proportional_hazards import CohortKeys, CohortLayout, ProportionalHazardsFitter
from riskspark.fitting.risk_sets import EventTimeRiskSets, RiskSets
from riskspark.fitting.row_source import RowSource
from riskspark.fitting.subdistribution import SubdistributionWeights
from riskspark.formulas.formula import Formula
from riskspark.formulas.time_scale import TimeScale
from riskspark.models.fitted.proportional import Subdistribution
from riskspark.statistics.batch import Batch


class FineGrayKeys(CohortKeys):
    """Fine and Gray's regression of the cumulative incidence. Its terms cannot change with time."""


def _repeated_rows(batch: Batch) -> int:
    """Count the rows beyond each person's first."""
    return len(batch) - len(np.unique(study_of(batch).person))


class FineGrayFitter(ProportionalHazardsFitter):
    """Fine and Gray's model: the risk by t is 1 - exp(-H0(t) exp(beta x)). Pfeiffer & Gail 4.24 and 4.27.

    It is Cox's regression of the disease, except that someone who had the competing event at T stays in each
    later risk set with the weight W(t) / W(T) of `SubdistributionWeights`. Tied events follow Breslow's rule.

    H0 is Breslow's sum, over the event times up to and including t, of the events over the risk set's sum of
    exp(beta x), with x centred on its mean. With very many event times its steps are pooled into bands.

    The standard errors are always sandwich errors. Those of the coefficients include the effect of estimating
    W. The baseline's influence takes W as known, so a risk's standard error omits that small part.
    """

    type_name = "fine_gray"
    model_class = Subdistribution
    gives_hazards = False

    def __init__(self, keys: FineGrayKeys, setup: FitterSetup) -> None:
        super().__init__(keys, setup, [keys.formula], robust=True)
        is_constant_in_time = self.formulas[0].steps(TimeScale(keys.time_scale).variable) == []
        if not is_constant_in_time:
            raise JobError("A fine_gray model's terms cannot change with time: use cox or piecewise.")

    def first_pass(self) -> Computation[CohortLayout]:
        """Lay out the risk sets, and refuse a person who has several rows."""
        _, layout = yield from together(self._require_one_row_each(), super().first_pass())
        return layout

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
        events_first = self._scale == "age" or context.start_stop
        at_risk = counts.at_risk(risk_sets.restarts)
        weights = SubdistributionWeights(at_risk, counts.ending, risk_sets.restarts, events_first)
        if len(weights.emptied_sets):
            years = risk_sets.years(weights.emptied_sets[-1])
            raise self.refusal(
                f"at {years:.6g} years everyone at risk had an event, and others enter later, "
                "so the cumulative incidence is not defined: start everyone's follow-up after then.",
                left_out,
            )
        return PartialLikelihood(source, counts, left_out, "breslow", weights)

    def _baseline_notes(self, layout: CohortLayout) -> list[Note]:
        notes = step_baseline_notes(layout.grid, layout.summary) + late_start_notes(self._scale, layout.summary)
        if self._scale == "age":
            youngest_entry, _ = layout.summary.span
            template = "on age, a Fine-Gray model gives risk only from its youngest age at entry, {age:g}"
            notes.append(Note("risk_from_youngest_age", template, age=youngest_entry))
        return notes
