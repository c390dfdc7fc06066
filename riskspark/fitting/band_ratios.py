"""The ratios that recalibrate a model's hazards: one measure of follow-up over another, in each band."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from riskspark.core.arrays import DISEASE, MOMENT, Floats, Mask
from riskspark.fitting.episodes import Episodes, split_follow_up
from riskspark.fitting.ratios import Contributions, Ratio
from riskspark.kernels.hazards import Factored, integrate
from riskspark.kernels.sums import accumulated
from riskspark.models.fitted.registry import Registry
from riskspark.statistics.batch import Batch

Measure = Literal["events", "years", "model_hazard", "registry_hazard", "relative_years", "case_over_relative"]
"""What an episode adds to a sum. With rr the base model's relative risk, these are

    events               1 if it ends with the cause's event
    years                its length
    model_hazard         the base model's cumulative hazard of the cause over it
    registry_hazard      the registry's cumulative rate of the disease over it
    relative_years       the integral of rr over it
    case_over_relative   1 / rr at its end, if it ends with the event
"""

POPULATION_YEARS = 1.0
"""People who stand for a population are taken as followed for this long from entry, without events."""


@dataclass(frozen=True)
class BandRatio(Ratio):
    """One measure over another in each band (edges[k], edges[k + 1]], within the base model's ages."""

    model: str
    """The name of the base model."""
    edges: Floats
    numerator: Measure
    denominator: Measure
    cause: int
    """It is 0 for the disease, and 1 for the competing event."""
    is_population: bool
    registry: Registry | None

    @property
    def groups(self) -> int:
        """The number of bands."""
        return len(self.edges) - 1

    def contributions(self, batch: Batch) -> Contributions:
        """Split follow-up at the edges, and measure each episode that is in a band."""
        hazards = batch.hazards(self.model)
        years, event = batch.followed(self.model)
        if self.is_population:
            years = np.minimum(batch.years_in_range(self.model), POPULATION_YEARS)
            event = np.zeros_like(event)
        start = hazards.factored.start(batch.entry_age)
        episodes = split_follow_up(start, start + years, self.edges)
        episodes = episodes.only((episodes.band > 0) & (episodes.band < len(self.edges)))

        # The episodes' times are already on the model's own scale.
        of_episodes = hazards[episodes.row].factored._replace(from_entry=False)
        has_event = episodes.is_last & (event[episodes.row] == DISEASE + self.cause)
        numerator = self._measure(self.numerator, episodes, of_episodes, has_event)
        denominator = self._measure(self.denominator, episodes, of_episodes, has_event)
        return Contributions(episodes.row, episodes.band - 1, np.stack([numerator, denominator, has_event]))

    def _measure(self, measure: Measure, episodes: Episodes, hazards: Factored, has_event: Mask) -> Floats:
        years = episodes.stop - episodes.start
        match measure:
            case "events":
                return has_event.astype(np.float64)
            case "years":
                return years
            case "model_hazard":
                return integrate(hazards, episodes.start, years).cumulative_hazard[self.cause]
            case "registry_hazard":
                assert self.registry is not None
                return _registry_hazard(self.registry, episodes)
            case "relative_years":
                return _relative_years(hazards, episodes.start, years)
            case "case_over_relative":
                last_moment = np.minimum(years, MOMENT)
                relative_years = _relative_years(hazards, episodes.stop - last_moment, last_moment)
                return np.divide(last_moment, relative_years, out=np.zeros(len(years)), where=has_event)


def _relative_years(hazards: Factored, start: Floats, years: Floats) -> Floats:
    """Integrate the disease's relative risk: that is its hazard on a baseline of 1."""
    on_unit_baseline = hazards.with_baseline(0, np.ones_like(hazards.baselines[0]))
    return integrate(on_unit_baseline, start, years).cumulative_hazard[0]


def _registry_hazard(registry: Registry, episodes: Episodes) -> Floats:
    disease_rates = np.nan_to_num(registry.rates[0, 0])
    cumulative = accumulated(disease_rates * np.diff(registry.edges))
    at_stop = np.interp(episodes.stop, registry.edges, cumulative)
    at_start = np.interp(episodes.start, registry.edges, cumulative)
    return at_stop - at_start
