"""Later horizons at which some people have no risk, because a model's ages end before them.

Such a horizon is measured on those who have a risk there from every model that is judged there, exactly as if
the others were not in the cohort: the censoring weights, the sampling design, the subgroups and the deciles are
all theirs. The first pass summarises them beside everyone, so they take no pass of their own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from riskspark.core.arrays import Mask
from riskspark.core.horizons import Horizon
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Several, Statistic, Through, in_step
from riskspark.inputs.values import Labels
from riskspark.statistics.analyses.cohort import ValidatedCohort
from riskspark.statistics.analyses.running import run_at_horizons
from riskspark.statistics.batch import Batch
from riskspark.statistics.few_cases import with_sound_intervals
from riskspark.statistics.first_pass import CohortSummary, SummariseCohort
from riskspark.statistics.sampling import OneCluster

_NOBODY_LEFT = Note("nobody_has_a_risk", "nobody has a risk there from every model")
_ONE_CLUSTER_LEFT = Note(
    "one_cluster_has_a_risk", "all who have a risk there are in one cluster, and a variance needs several"
)


@dataclass(frozen=True)
class LaterHorizon:
    """A horizon in years other than the first, and the models that are judged there."""

    horizon: Horizon
    models: Sequence[str]

    def lacks_risk(self, batch: Batch) -> Mask:
        """Return whether each person has no risk here from one of the models."""
        lacking = np.zeros(len(batch), dtype=bool)
        for model in self.models:
            lacking |= np.isnan(batch.predictions[model].later[self.horizon])
        return lacking

    def people_with_risk(self, batch: Batch) -> Batch:
        """Return the outline of those who have a risk here from every model."""
        people = batch.outline(~self.lacks_risk(batch))
        if people.units is None:
            return people
        # A cluster that has nobody left must not count as one that was drawn.
        present, codes = np.unique(people.units.codes, return_inverse=True)
        return replace(people, units=Labels(codes, [people.units.levels[code] for code in present]))


class Remainder(NamedTuple):
    """Those who are left at a horizon where some people have no risk."""

    at: LaterHorizon
    left_out: int
    summary: CohortSummary | Note
    """It is a note that says why, if they cannot be measured."""


class _PartialRemainder(NamedTuple):
    """The same for some batches, with a summary that is not yet finished."""

    left_out: int
    summary: list[Any] | None


class _Summaries(NamedTuple):
    """The summary of everyone in some batches, and those of the horizons at which they are not all left."""

    everyone: list[Any]
    remainders: dict[Horizon, _PartialRemainder]

    def at(self, horizon: Horizon) -> _PartialRemainder:
        return self.remainders.get(horizon, _PartialRemainder(0, self.everyone))


class FirstPassSummaries(NamedTuple):
    """The summary of the whole cohort, and those of the later horizons at which some people have no risk."""

    everyone: CohortSummary
    remainders: list[Remainder]


@dataclass(frozen=True)
class SummariseWithRemainders(Statistic[Batch, _Summaries, FirstPassSummaries]):
    """Summarises the cohort, and those who are left at each later horizon.

    Batches in which nobody lacks a risk are summarised once, and that summary serves every horizon.
    """

    summarise_cohort: SummariseCohort
    later_horizons: Sequence[LaterHorizon]

    def summarise(self, batch: Batch) -> _Summaries:
        """Summarise everyone, and again at each horizon where someone has no risk."""
        remainders = {}
        for later in self.later_horizons:
            left_out = int(later.lacks_risk(batch).sum())
            if left_out:
                people = later.people_with_risk(batch)
                summary = self.summarise_cohort.summarise(people) if len(people) else None
                remainders[later.horizon] = _PartialRemainder(left_out, summary)
        return _Summaries(self.summarise_cohort.summarise(batch), remainders)

    def merge(self, left: _Summaries, right: _Summaries) -> _Summaries:
        """Merge the summaries of everyone, and those of each horizon that either side keeps apart."""
        remainders = {}
        for horizon in left.remainders.keys() | right.remainders.keys():
            remainders[horizon] = self._merge_remainders(left.at(horizon), right.at(horizon))
        return _Summaries(self.summarise_cohort.merge(left.everyone, right.everyone), remainders)

    def _merge_remainders(self, left: _PartialRemainder, right: _PartialRemainder) -> _PartialRemainder:
        left_out = left.left_out + right.left_out
        if left.summary is None or right.summary is None:
            return _PartialRemainder(left_out, left.summary or right.summary)
        return _PartialRemainder(left_out, self.summarise_cohort.merge(left.summary, right.summary))

    def finish(self, summary: _Summaries) -> FirstPassSummaries:
        """Finish every summary."""
        everyone = self.summarise_cohort.finish(summary.everyone)
        remainders = []
        for later in self.later_horizons:
            left_out, unfinished = summary.at(later.horizon)
            if left_out:
                remainders.append(Remainder(later, left_out, self._finish_remainder(unfinished)))
        return FirstPassSummaries(everyone, remainders)

    def _finish_remainder(self, summary: list[Any] | None) -> CohortSummary | Note:
        if summary is None:
            return _NOBODY_LEFT
        try:
            return self.summarise_cohort.finish(summary)
        except OneCluster:
            return _ONE_CLUSTER_LEFT


def measure_remainder(everyone: ValidatedCohort, remainder: Remainder) -> Computation[ResultRows]:
    """Run the analyses at one later horizon on those who have a risk there, and note how many are left out."""
    later = remainder.at
    horizon = str(later.horizon)
    rows = ResultRows()
    if isinstance(remainder.summary, Note):
        why = remainder.summary
        rows.notes.append(
            Note(why.code, "Nothing was measured at {horizon} years: {why}.", horizon=horizon, why=why)
        )
        return rows

    template = (
        "The measures at {horizon} years leave out {people:,} people who have no risk there, "
        "because a model's ages end before it."
    )
    rows.notes.append(
        Note("left_out_at_horizon", template, horizon=horizon, people=PeopleCount(remainder.left_out))
    )
    for note in remainder.summary.design.notes:
        if note not in everyone.design.notes:
            rows.notes.append(
                Note("design_at_horizon", "At {horizon} years: {note}", horizon=horizon, note=note)
            )

    cohort = replace(
        everyone,
        horizons={later.horizon: list(later.models)},
        summary=remainder.summary,
        events=[later.people_with_risk(outline) for outline in everyone.events],
    )
    (measured,) = yield from in_step(
        [with_sound_intervals(cohort, run_at_horizons(cohort))],
        lambda asked: Through(Several([asked[0]]), later.people_with_risk),
    )
    return rows.include(measured)
