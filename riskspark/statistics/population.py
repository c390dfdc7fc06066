"""The whole cohort or one subgroup, as the driver knows it after the first pass."""

from dataclasses import dataclass

from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign


@dataclass(frozen=True)
class Population:
    events: Sample
    """Everyone in it with an event of either cause."""
    longest: int
    """Its longest follow-up, in ticks."""
    design: SamplingDesign
    with_curves: bool
    paired: bool
    """Whether later models get their differences from the first."""
