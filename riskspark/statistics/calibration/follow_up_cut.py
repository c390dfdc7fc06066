"""The follow-up that lies beyond a model's last age, and so is in neither O nor E."""

from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import CAUSES, TIE, Floats
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Statistic
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.expected import by_cause

CUT_PEOPLE = define_metric(
    MetricSpec(
        name="cut_people",
        label="people cut at the last age",
        definition="The number of people who were followed beyond the last age at which the model has hazards.",
        lowest=0.0,
        reveals="the people whose follow-up was cut",
    )
)
CUT_PERSON_YEARS = define_metric(
    MetricSpec(
        name="cut_person_years",
        label="person-years beyond the last age",
        definition="The years of follow-up beyond the model's last age, which add nothing to E.",
        lowest=0.0,
        reveals="the people whose follow-up was cut",
    )
)
CUT_EVENTS = define_metric(
    MetricSpec(
        name="cut_events",
        label="events beyond the last age",
        definition="The number of events of one cause beyond the model's last age, which are not in O.",
        lowest=0.0,
        reveals="the events beyond the last age",
    )
)


@dataclass(frozen=True)
class FollowUpCut(Statistic[Batch, Floats, ResultRows]):
    """The people, person-years and events beyond the model's last age. These counts are not weighted."""

    model: str

    def summarise(self, batch: Batch) -> Floats:
        """Return the people who were cut, their years beyond the last age, and their events of each cause."""
        years_counted, _ = batch.followed(self.model)
        years_beyond = batch.follow_up - years_counted
        is_cut = years_beyond > TIE
        events = by_cause(batch.event[is_cut]).sum(axis=1)
        return np.array([is_cut.sum(), years_beyond[is_cut].sum(), *events])

    def finish(self, summary: Floats) -> ResultRows:
        """Return the counts as rows of `metrics`, with a note if anyone was cut."""
        people, years, cases, competing = summary.tolist()
        results = ResultRows()
        overall = {"grouping": "overall", "group": "all"}
        results.add("metrics", metric=CUT_PEOPLE.name, estimate=people, cells=(people,), **overall)
        results.add("metrics", metric=CUT_PERSON_YEARS.name, estimate=years, cells=(people,), **overall)
        for cause, events in zip(CAUSES, (cases, competing), strict=True):
            results.add(
                "metrics", metric=CUT_EVENTS.name, cause=cause, estimate=events, cells=(events,), **overall
            )
        if people:
            results.notes.append(
                Note(
                    "follow_up_cut",
                    "{model}: the follow-up of {people:,.0f} people was cut at the model's last age, "
                    "leaving out {years:,.1f} person-years, "
                    "{cases:,.0f} cases and {competing:,.0f} competing events.",
                    model=self.model,
                    people=PeopleCount(people),
                    years=years,
                    cases=PeopleCount(cases),
                    competing=PeopleCount(competing),
                )
            )
        return results
