"""The means at a horizon, with the weights 1 / G(t | x) in the place of those of `censoring_weights`.

With strata alone, the weights w / (n G) add up to 1. With a formula they do so only on average, and they are
scaled to add up to 1. The Brier and log scores undo that scaling, since Score divides by n.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from riskspark.core.arrays import CENSORED, DISEASE, Floats, Ints, Mask
from riskspark.core.horizons import Horizon
from riskspark.core.statistic import Computation, Total, once, together
from riskspark.statistics.censoring_model.model import CensoringModel
from riskspark.statistics.censoring_model.totals import weighted_totals
from riskspark.statistics.outcomes import AtHorizon, BlockMaker, Means, Survivors, TermMeans, term_matrix
from riskspark.statistics.population import Population
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import Terms


@dataclass(frozen=True)
class WeightedSurvivors(Survivors):
    """Picks the survivors stratum by stratum, and divides each one's sampling weight by her G."""

    model: CensoringModel
    by_stratum: Ints
    """Each stratum's `followed_from`."""

    def mask(self, sample: Sample) -> Mask:
        """Return whether each person is a survivor."""
        followed_from = self.by_stratum[self.model.stratum(sample)]
        return ((sample.time >= followed_from) & (sample.event == CENSORED)) | (
            sample.time > self.horizon_ticks
        )

    def chance_of_being_known(self, sample: Sample) -> Floats:
        """Return each person's G just before her outcome became known, under the cap on the weights."""
        followed_from = self.by_stratum[self.model.stratum(sample)]
        return self.model.capped_survival_before(sample, np.minimum(sample.time, followed_from))

    def __call__(self, sample: Sample) -> Sample:
        """Return the survivors, with the weights w / G."""
        survivors = sample[self.mask(sample)]
        return replace(survivors, weight=survivors.weight / self.chance_of_being_known(survivors))


def _count_survivors(survivors: Survivors, sample: Sample) -> Floats:
    """Return the survivors' number, and the sum of their weights."""
    weight = survivors(sample).weight
    return np.array([len(weight), weight.sum()])


def _terms_of_known(make_blocks: BlockMaker, horizon_ticks: int, sample: Sample) -> Terms:
    is_case = (sample.event == DISEASE) & (sample.time <= horizon_ticks)
    return term_matrix(make_blocks, sample, is_case).values


class AtHorizonGivenCovariates(AtHorizon):
    """A population's outcomes by a horizon, where censoring depends on covariates."""

    survivors: WeightedSurvivors

    def __init__(self, population: Population, horizon: Horizon, models: list[str]) -> None:
        super().__init__(population, horizon, models)
        assert population.censoring
        self.censoring = population.censoring.at[horizon]
        by_stratum = self.censoring.followed_from
        self.survivors = WeightedSurvivors(
            horizon.ticks, population.followed_from(horizon), self.censoring.fitted.model, by_stratum
        )

    def weigh(self) -> Computation[None]:
        """Find the censoring weights, in one pass."""
        _, (survivors, weight_of_survivors) = yield from together(
            super().weigh(), once(Total(partial(_count_survivors, self.survivors)))
        )
        of_events = self.events.weight / self.survivors.chance_of_being_known(self.events)
        total = float(of_events.sum() + weight_of_survivors) or 1.0
        self.weights.replace(of_events / total, 1 / total, round(survivors))

    def means(self, make_blocks: BlockMaker) -> Computation[Means]:
        """Find the weighted means of some terms, in one pass."""
        make_terms = partial(_terms_of_known, make_blocks, self.horizon.ticks)
        totals = yield from weighted_totals(self.censoring, self.population.design, make_terms)
        non_cases, cases = totals.weighted[:2]
        (everyone,) = totals.plain
        means = TermMeans(
            columns=term_matrix(make_blocks, self.events[:0], self.is_case[:0]).columns,
            means=totals.weighted / (non_cases + cases),
            people=totals.people,
            variance=totals.variance,
            sum_of_weights=(non_cases + cases) / everyone,
        )
        return Means(means, self.population.paired)
