"""The whole cohort or one subgroup, as the driver knows it after the first pass."""

from dataclasses import dataclass, field

from riskspark.core.horizons import Horizon
from riskspark.core.limits import Limits
from riskspark.core.result_rows import Row
from riskspark.statistics.censoring_model.model import PopulationCensoring
from riskspark.statistics.events import WHOLE_COHORT, GroupName
from riskspark.statistics.horizon_cuts import FollowedFrom
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign


@dataclass(frozen=True)
class Population:
    """The people whom one set of result rows is about. Only those with an event are on the driver."""

    events: Sample
    """Everyone in it with an event of either cause."""
    longest: int
    """Its longest follow-up, in ticks."""
    design: SamplingDesign
    with_curves: bool
    """Whether it gets curves. The groups of a column with very many values do not."""
    paired: bool
    """Whether later models get their differences from the first."""
    name: GroupName = WHOLE_COHORT
    limits: Limits = field(default_factory=Limits)
    cuts: FollowedFrom = field(default_factory=dict)
    """What `horizon_cuts` found at each horizon."""
    censoring: PopulationCensoring | None = None
    """Its G(t | x), if the job has the key `censoring`."""

    def followed_from(self, horizon: Horizon) -> int:
        """Return the least follow-up, in ticks, with which a censored person has reached a horizon."""
        return self.cuts.get(horizon, horizon.ticks + (self.longest > horizon.ticks))

    @property
    def is_whole_cohort(self) -> bool:
        """Whether it is everyone, and not a subgroup."""
        return self.name == WHOLE_COHORT

    @property
    def columns(self) -> Row:
        """The columns that name it in the result tables."""
        grouping, group = self.name
        return {"grouping": grouping, "group": group}
