"""Means over the cases and the non-cases at a horizon, weighted for censoring.

A case has the disease at or before the horizon. Everyone else is a non-case, also after a competing event.
Each measure at a horizon is a function of a few means, such as the share of people who are true positives. Its
estimator says which terms to average, as `Block`s, and gets their means as estimates that carry a gradient.
The weights and the variance are those of `censoring_weights`.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from riskspark.core.arrays import CENSORED, DISEASE, Floats, Ints, Mask
from riskspark.core.horizons import Horizon
from riskspark.core.statistic import Computation, Total
from riskspark.statistics.censoring_weights import CensoringWeights, SurvivorSums
from riskspark.statistics.estimates import Estimate, EstimateArray, EstimateRows, as_estimates
from riskspark.statistics.population import Population
from riskspark.statistics.risk_sets import FindRiskSets, RiskSets
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign, Terms

NON_CASE = 0
CASE = 1
"""The positions on an axis of outcomes."""
CASES_AND_NON_CASES = "the people, the cases and the non-cases"
"""The counts that every measure at a horizon reveals."""
_OUTCOME = "outcome"
_FEWEST_SLICE_ROWS = 1 << 14
"""The survivors' terms are built for a slice of people at a time, which bounds their memory."""


@dataclass(frozen=True)
class Block:
    """`size` terms, of which each person has one: `value` in the term numbered `index`, and 0 in the others.

    The means of `Block(index=group, size=groups)` are therefore the shares of people in each group.
    """

    value: Floats | float = 1.0
    index: Ints | Mask | int = 0
    size: int = 1

    @classmethod
    def by_outcome(
        cls, is_case: Mask, value: Floats | float = 1.0, group: Ints | int = 0, groups: int = 1
    ) -> "Block":
        """Return a block with a term for each group's non-cases and one for its cases."""
        return cls(value, 2 * group + is_case, 2 * groups)


Blocks = Mapping[Any, Block]
"""Blocks by name."""
BlockMaker = Callable[[Sample, Mask], Blocks]
"""Gives the blocks of some people, of whom the mask tells the cases. It is sent to the executors."""


class TermMatrix(NamedTuple):
    """Some people's terms as a sparse matrix [person, term], and the columns of each block."""

    values: Terms
    columns: dict[Hashable, slice]

    def people(self) -> Ints:
        """Return the number of people who have each term."""
        return np.bincount(self.values.indices, minlength=self.values.shape[1])


def term_matrix(make_blocks: BlockMaker, sample: Sample, is_case: Mask) -> TermMatrix:
    """Put the blocks side by side. The first term is 1 for a non-case, and the second is 1 for a case."""
    blocks = {_OUTCOME: Block(index=is_case, size=2), **make_blocks(sample, is_case)}
    values = np.empty((len(sample), len(blocks)))
    term_numbers = np.empty((len(sample), len(blocks)), dtype=np.int64)
    columns: dict[Hashable, slice] = {}
    terms = 0
    for position, (name, block) in enumerate(blocks.items()):
        values[:, position] = block.value
        term_numbers[:, position] = block.index + terms
        columns[name] = slice(terms, terms + block.size)
        terms += block.size
    row_starts = np.arange(len(sample) + 1) * len(blocks)
    matrix = sparse.csr_array((values.ravel(), term_numbers.ravel(), row_starts), shape=(len(sample), terms))
    return TermMatrix(matrix, columns)


@dataclass(frozen=True)
class Survivors:
    """Picks those followed beyond the horizon, and those who count as followed to it: see `horizon_cuts`."""

    horizon_ticks: int
    followed_from: int
    """The least follow-up, in ticks, that makes a censored person a survivor."""

    def mask(self, sample: Sample) -> Mask:
        """Return whether each person is a survivor."""
        is_censored_late = (sample.time >= self.followed_from) & (sample.event == CENSORED)
        return is_censored_late | (sample.time > self.horizon_ticks)

    def __call__(self, sample: Sample) -> Sample:
        """Return the survivors of a sample that is in time order."""
        if self.followed_from <= self.horizon_ticks:
            return sample[self.mask(sample)]
        first_survivor = np.searchsorted(sample.time, self.horizon_ticks, side="right")
        return sample[first_survivor:]


@dataclass(frozen=True)
class _SumSurvivors:
    """Adds up the terms of a sample's survivors, who are all non-cases."""

    survivors: Survivors
    make_blocks: BlockMaker
    design: SamplingDesign
    slice_rows: int

    def __call__(self, sample: Sample) -> SurvivorSums:
        return reduce(add, map(self._sum_slice, self.survivors(sample).slices(self.slice_rows)))

    def _sum_slice(self, sample: Sample) -> SurvivorSums:
        terms = term_matrix(self.make_blocks, sample, is_case=np.zeros(len(sample), dtype=bool))
        return SurvivorSums(
            total=terms.values.T @ sample.weight,
            people=terms.people().astype(np.float64),
            variance_sums=self.design.variance_sums(sample.weight, sample.unit, terms.values),
        )


class AtHorizon:
    """One population's outcomes by one horizon, and the models that are judged there.

    `weigh` takes a pass, and must come before anything reads `weights` or asks for `means`.
    """

    weights: CensoringWeights

    def __init__(self, population: Population, horizon: Horizon, models: list[str]) -> None:
        self.population = population
        self.horizon = horizon
        self.models = models
        self.events = population.events[population.events.time <= horizon.ticks]
        """Those with an event of either cause by the horizon."""
        self.is_case: Mask = self.events.event == DISEASE
        self.case_count = int(self.is_case.sum())
        self.survivors = Survivors(horizon.ticks, population.followed_from(horizon))

    def event_risks(self, model: str) -> Floats:
        """Return the model's risks of those with an event by the horizon."""
        return self.events.values[model, self.horizon]

    def weigh(self) -> Computation[None]:
        """Find the censoring weights, in one pass."""
        population = self.population
        end = self.horizon.ticks
        followed_from = self.survivors.followed_from
        sets: RiskSets = yield FindRiskSets(
            self.events, population.design, population.limits, end, followed_from
        )
        self.weights = CensoringWeights(sets, self.events, is_cut=followed_from <= end)

    def means(self, make_blocks: BlockMaker) -> Computation["Means"]:
        """Find the weighted means of some terms, in one pass."""
        # Ranking a slice takes a look at every case, so the slices grow with the number of cases.
        slice_rows = max(_FEWEST_SLICE_ROWS, self.case_count // 4)
        sums = yield Total(_SumSurvivors(self.survivors, make_blocks, self.population.design, slice_rows))
        terms = term_matrix(make_blocks, self.events, self.is_case)
        means = TermMeans(
            columns=terms.columns,
            means=as_estimates(self.weights.means(terms.values, sums)),
            people=terms.people() + sums.people,
            variance=partial(self.weights.variance, terms.values, sums),
        )
        return Means(means, self.population.paired)


class TermMeans(NamedTuple):
    """The weighted mean of every term, and the number of rows behind it."""

    columns: dict[Hashable, slice]
    means: EstimateArray
    people: Floats
    variance: Callable[[Floats], float]
    """It turns a gradient of the means into a variance."""
    sum_of_weights: Estimate | float = 1.0
    """The sum of w / (n G) before the weights were scaled to add up to 1. Only a Cox model of G moves it."""


class Means(EstimateRows):
    """The weighted means of some blocks of terms, and the result rows of what is computed from them."""

    def __init__(self, terms: TermMeans, paired: bool) -> None:
        super().__init__(terms.variance, paired)
        self._columns = terms.columns
        self._means = terms.means
        self._people = terms.people
        self.sum_of_weights = terms.sum_of_weights
        self.non_cases: Estimate = self[_OUTCOME][NON_CASE]
        self.cases: Estimate = self[_OUTCOME][CASE]
        """These two are shares of the population, and add up to 1."""

    def __getitem__(self, name: Hashable) -> EstimateArray:
        """Return the mean of each term of a block."""
        return self._means[self._columns[name]]

    def by_outcome(self, name: Hashable) -> EstimateArray:
        """Return the means of a block that `Block.by_outcome` made, as [group, outcome]."""
        return self[name].reshape(-1, 2)

    def given_outcome(self, name: Hashable) -> EstimateArray:
        """Return such a block's means among the non-cases and among the cases, as [group, outcome]."""
        return self.by_outcome(name) / self[_OUTCOME]

    def people(self, name: Hashable) -> Ints:
        """Return the number of rows behind each term of a block."""
        return self._people[self._columns[name]].astype(np.int64)

    def people_by_outcome(self, name: Hashable) -> Ints:
        """Return the numbers of rows behind a block that `Block.by_outcome` made, as [group, outcome]."""
        return self.people(name).reshape(-1, 2)
