"""Which methods of computing E are biased: some always (Brentnall & Cuzick 4.5), some in this cohort."""

from collections import Counter
from dataclasses import dataclass

from riskspark.core.arrays import CENSORED, COMPETING, TIE
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Statistic
from riskspark.inputs.cohort import ROUNDING
from riskspark.statistics.batch import Batch
from riskspark.statistics.inference import TOO_LATE

ALWAYS = {
    "absolute_risk_to_exit": "E is too low, because a case's risk stops at diagnosis",
    "net_risk_to_exit": "E is too low, because 1 - exp(-H) is less than H",
    "complete_follow_up": "E is too low, because those who leave early count only if they are cases",
}
_NEED_COMPETING_HAZARD = ("potential_follow_up", "censoring_weighted", "aalen_johansen")


@dataclass(frozen=True)
class Biases:
    model: str
    counts: Counter[str]

    def reasons(self) -> dict[str, str]:
        reasons = dict(ALWAYS)
        if left := self.counts["left early"]:
            reasons["potential_follow_up"] = f"E is too high, because {left:,} people left before the end"
        if self.counts["competing"] and self.counts["no competing hazard"]:
            why = "E is too high, because the cohort has competing events and the model no hazard for them"
            reasons |= dict.fromkeys(_NEED_COMPETING_HAZARD, why)
        return reasons

    def label(self, found: ResultRows) -> ResultRows:
        """Set `biased` on every row that names a method, with the reason unless it has a note."""
        reasons = self.reasons()
        for row in [*found.rows["calibration"], *found.rows["metrics"]]:
            if method := row.get("method"):
                row["biased"] = method in reasons
                if method == "complete_follow_up" and not self.counts["reached horizon"]:
                    for column in ("oe", "oe_lower", "oe_upper", "estimate", "p_value"):
                        row.pop(column, None)
                    row["note"] = TOO_LATE
                if method in reasons and not row.get("note"):
                    row["note"] = f"biased: {reasons[method]}"
        if self.counts["competing hazard"] and not self.counts["competing"]:
            found.notes.append(
                f"{self.model} expects competing events, and the cohort has none. If deaths are coded as "
                "censored, use the method cumulative_hazard for the disease: the others assume they are not."
            )
        return found


@dataclass(frozen=True)
class FindBiases(Statistic[Batch, Counter[str], Biases]):
    model: str

    def summarise(self, batch: Batch) -> Counter[str]:
        counts = Counter(competing=int((batch.event == COMPETING).sum()))
        counts["reached horizon"] = int((batch.follow_up >= batch.horizon - TIE).sum())
        if hazards := batch.predictions[self.model].hazards:
            counts["competing hazard" if hazards.has_competing else "no competing hazard"] = len(batch)
            if batch.potential_follow_up is not None:
                potential = batch.potential_follow_up.clip(max=batch.years_in_range(self.model))
                early = (batch.event == CENSORED) & (batch.follow_up < potential - ROUNDING)
                counts["left early"] = int(early.sum())
        return counts

    def finish(self, summary: Counter[str]) -> Biases:
        return Biases(self.model, summary)
