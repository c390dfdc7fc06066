"""The biased methods of computing E: some always are (Brentnall & Cuzick 4.5), and some in this cohort."""

from dataclasses import astuple, dataclass

from riskspark.core.arrays import CENSORED, COMPETING
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Statistic
from riskspark.inputs.cohort import ROUNDING
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.expected import reached_horizon
from riskspark.statistics.calibration.group_tests import AS_SCORE_TEST, BY_SCORE_TEST
from riskspark.statistics.inference import TOO_LATE

ALWAYS_BIASED = {
    "absolute_risk_to_exit": "E is too low, because a case's risk stops at diagnosis",
    "net_risk_to_exit": "E is too low, because 1 - exp(-H) is less than H",
    "complete_follow_up": "E is too low, because those who leave early count only if they are cases",
}
_NEED_COMPETING_HAZARD = ("potential_follow_up", "censoring_weighted", "aalen_johansen")
_JUDGEMENTS = ("oe", "oe_lower", "oe_upper", "estimate", "p_value")


@dataclass(frozen=True)
class BiasCounts:
    """The numbers of rows that decide whether a method's assumptions hold."""

    competing_events: int
    reached_horizon: int
    left_early: int
    """Those who were censored before the end of their potential follow-up."""
    with_competing_hazard: int
    without_competing_hazard: int
    """Both are zero for a model that has only risks."""

    def __add__(self, other: "BiasCounts") -> "BiasCounts":
        return BiasCounts(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True)
class Biases:
    """What is wrong with each method, for one model in this cohort."""

    model: str
    counts: BiasCounts

    def notes_by_method(self) -> dict[str, Note]:
        """Return the note that says why, for each method that is biased."""
        notes = {
            method: Note("biased_method", "biased: {reason}", reason=reason)
            for method, reason in ALWAYS_BIASED.items()
        }
        if self.counts.left_early:
            notes["potential_follow_up"] = Note(
                "biased_by_drop_outs",
                "biased: E is too high, because {people:,} people left before the end",
                people=PeopleCount(self.counts.left_early),
            )
        if self.counts.competing_events and self.counts.without_competing_hazard:
            ignores_deaths = Note(
                "biased_by_competing_events",
                "biased: E is too high, "
                "because the cohort has competing events and the model no hazard for them",
            )
            notes |= dict.fromkeys(_NEED_COMPETING_HAZARD, ignores_deaths)
        return notes

    def label(self, results: ResultRows) -> ResultRows:
        """Set `biased` on every row that names a method, and give the reason unless the row has a note."""
        notes = self.notes_by_method()
        for row in [*results.rows["calibration"], *results.rows["metrics"]]:
            if row.get("method"):
                self._label_row(row, notes.get(row["method"]))
        if self.counts.with_competing_hazard and not self.counts.competing_events:
            results.notes.append(
                Note(
                    "no_competing_events",
                    "{model} expects competing events, and the cohort has none. "
                    "If deaths are coded as censored, use the method cumulative_hazard for the disease: "
                    "the others assume they are not.",
                    model=self.model,
                )
            )
        return results

    def _label_row(self, row: Row, why_biased: Note | None) -> None:
        row["biased"] = why_biased is not None
        if row["method"] == "complete_follow_up" and not self.counts.reached_horizon:
            # Only the cases are counted, so their ratio says nothing of the model.
            for column in _JUDGEMENTS:
                row.pop(column, None)
            row["note"] = TOO_LATE
        if why_biased and not row.get("note"):
            row["note"] = why_biased
        elif why_biased and row["note"] in (BY_SCORE_TEST, AS_SCORE_TEST):
            row["note"] = Note(why_biased.code, "{why}; {test}", why=why_biased, test=row["note"])


@dataclass(frozen=True)
class FindBiases(Statistic[Batch, BiasCounts, Biases]):
    """Count the people who break an assumption of some method."""

    model: str
    cut: float
    """The years from which a censored person counts as followed to the first horizon."""

    def summarise(self, batch: Batch) -> BiasCounts:
        """Count them in one batch."""
        hazards = batch.predictions[self.model].hazards
        return BiasCounts(
            competing_events=int((batch.event == COMPETING).sum()),
            reached_horizon=int(reached_horizon(batch, self.cut).sum()),
            left_early=self._left_early(batch) if hazards else 0,
            with_competing_hazard=len(batch) if hazards and hazards.has_competing else 0,
            without_competing_hazard=len(batch) if hazards and not hazards.has_competing else 0,
        )

    def _left_early(self, batch: Batch) -> int:
        if batch.potential_follow_up is None:
            return 0
        potential = batch.potential_follow_up.clip(max=batch.years_in_range(self.model))
        return int(((batch.event == CENSORED) & (batch.follow_up < potential - ROUNDING)).sum())

    def finish(self, summary: BiasCounts) -> Biases:
        """Return what labels the model's rows."""
        return Biases(self.model, summary)
