"""Means over cases and non-cases at a horizon, weighted by the inverse chance of staying uncensored.

A case has the disease by the horizon; a competing event makes a non-case. With events before censorings at a
tie, G(t-) S(t-) is the share still at risk, so 1 / (n G(t-)) = S(t-) / Y(t). The weights therefore need only
the risk sets at the event times, and are exact however many censoring times there are. The influence of G is
the influence of S and Y.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from riskspark.core.arrays import CENSORED, COMPETING, DISEASE, Floats, Ints, Mask
from riskspark.core.horizons import Horizon
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total
from riskspark.kernels.sums import accumulated, from_the_end
from riskspark.statistics.estimates import Sheet, estimates, quadratic
from riskspark.statistics.population import Population
from riskspark.statistics.risk_sets import AT_END, BEYOND, FindRiskSets, RiskSets, inverse
from riskspark.statistics.samples import Sample
from riskspark.statistics.sampling import SamplingDesign, Spread, Terms

CASES_AND_NON_CASES = "the people, the cases and the non-cases"
SLICE_ROWS = 1 << 14
FEWEST_FOLLOWED = 10
TOO_FEW = "unreliable: a handful who were followed beyond the horizon stand for many; choose an earlier one"


@dataclass(frozen=True)
class Block:
    """`size` terms, of which each person has one: `value` in that numbered `index`, and 0 in the others."""

    value: Floats | float = 1.0
    index: Ints | Mask | int = 0
    size: int = 1


Blocks = Callable[[Sample, Mask], Mapping[Any, Block]]
"""Named terms for these people, of whom the mask tells the cases. It is sent to the executors."""


def _terms(blocks: Blocks, sample: Sample, case: Mask) -> tuple[Terms, dict[Any, slice]]:
    named = {"outcome": Block(index=case, size=2), **blocks(sample, case)}
    starts = np.cumsum([0, *(block.size for block in named.values())]).tolist()
    shape = len(sample), len(named)
    values, columns = np.empty(shape), np.empty(shape, dtype=np.int64)
    for k, block in enumerate(named.values()):
        values[:, k], columns[:, k] = block.value, block.index + starts[k]
    rows = np.arange(len(sample) + 1) * len(named)
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), rows), shape=(len(sample), starts[-1]))
    return matrix, {name: slice(starts[k], starts[k + 1]) for k, name in enumerate(named)}


@dataclass(frozen=True)
class Survivors:
    """Picks those followed beyond the horizon; or, if there are none, those censored exactly at it."""

    end: int
    at_end: bool

    def __call__(self, sample: Sample) -> Sample:
        if self.at_end:
            return sample[(sample.time == self.end) & (sample.event == CENSORED)]
        return sample[np.searchsorted(sample.time, self.end, side="right") :]


@dataclass(frozen=True)
class _Sums:
    total: Floats
    people: Floats
    spread: Spread

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(self.total + other.total, self.people + other.people, self.spread + other.spread)


def _sum_survivors(
    survivors: Survivors, blocks: Blocks, design: SamplingDesign, rows: int, sample: Sample
) -> _Sums:
    return reduce(add, (_sum(blocks, design, some) for some in survivors(sample).slices(rows)))


def _sum(blocks: Blocks, design: SamplingDesign, sample: Sample) -> _Sums:
    terms = _terms(blocks, sample, np.zeros(len(sample), dtype=bool))[0]
    people = np.bincount(terms.indices, minlength=terms.shape[1]).astype(np.float64)
    return _Sums(terms.T @ sample.weight, people, design.spread(sample.weight, sample.unit, terms))


class AtHorizon:
    """One population's outcomes by one horizon. `weigh` takes a pass, and must come before `means`."""

    def __init__(self, population: Population, horizon: Horizon, models: list[str]) -> None:
        self.population, self.horizon, self.models = population, horizon, models
        self.events = population.events[population.events.time <= horizon.ticks]
        self.is_case: Mask = self.events.event == DISEASE
        self.survivors = Survivors(horizon.ticks, at_end=population.longest <= horizon.ticks)

    def risks(self, model: str) -> Floats:
        """Of those with an event by the horizon."""
        return self.events.values[model, self.horizon]

    def weigh(self) -> Computation[None]:
        sets: RiskSets = yield FindRiskSets(self.events, self.population.design, self.horizon.ticks)
        survival, is_survivor = (
            sets.survival(DISEASE, COMPETING),
            sets.state == (AT_END if self.survivors.at_end else BEYOND),
        )
        self.known = sets.reaches_end() and (survival[-1] == 0 or bool(is_survivor.any()))
        """Whether anyone stands for those who were censored."""
        self.people = round(sets.people.sum())
        self.weight = float(sets.weight.sum())
        self.censored_at_end = round(sets.people[(sets.state == AT_END) & ~is_survivor].sum())
        self.followed = round(sets.people[is_survivor].sum())
        self._survivor_weight = float(sets.weight[is_survivor].sum())
        self.per_survivor = float(survival[-1] / (self._survivor_weight or 1))
        self.too_few = 0 < self.followed < FEWEST_FOLLOWED and self.per_survivor * self.weight > 2
        """Whether a handful stand for more than as many again. The jackknife cannot see how much they vary."""
        self._time = np.searchsorted(sets.times, self.events.time)
        self._per_event = survival[:-1] / sets.at_risk
        self.event_weights: Floats = self._per_event[self._time] * self.events.weight
        """With `per_survivor` times the survivors' sampling weights, these add up to 1."""

        self._at_risk, self._per_stayer = sets.at_risk, inverse(sets.staying(DISEASE, COMPETING))
        self._greenwood = sets.events(DISEASE, COMPETING) / sets.at_risk * self._per_stayer
        censored = np.isin(sets.state, (CENSORED, AT_END)) & ~is_survivor
        self._censored_slot = sets.slot[censored]
        own, shared = sets.design.coefficients(self.events.weight, self.events.unit)
        self._own = np.concatenate([own, sets.own[censored]])
        self._shared = np.concatenate([shared, sets.shared[censored]])
        self._unit = np.concatenate([self.events.unit, sets.unit[censored]])

    def means(self, blocks: Blocks) -> Computation["Means"]:
        rows = max(SLICE_ROWS, int(self.is_case.sum()) // 4)  # ranking a slice takes a look at every case
        sums: _Sums = yield Total(partial(_sum_survivors, self.survivors, blocks, self.population.design, rows))
        return Means(self, sums, blocks)

    def variance(self, event_terms: Terms, sums: _Sums, gradient: Floats) -> float:
        """Of the weighted mean of `terms @ gradient`."""
        design, f = self.population.design, event_terms @ gradient
        steps = np.bincount(self._time, self.event_weights * f, len(self._at_risk))
        of_survivors = sums.total @ gradient
        later = from_the_end(np.append(steps, self.per_survivor * of_survivors))[1:]
        at_risk = accumulated(later * self._greenwood - steps / self._at_risk)
        at_event = (at_risk[1:] - later * self._per_stayer)[self._time] + self._per_event[self._time] * f
        influence = np.concatenate([at_event, at_risk[self._censored_slot]])
        # A survivor's influence is linear in the terms, the first being 1.
        coefficients = self.per_survivor * gradient
        coefficients[0] += at_risk[-1] - self.per_survivor * of_survivors / (self._survivor_weight or 1)
        variance = self._own @ influence**2 + quadratic(sums.spread.own, coefficients)
        if design.units:
            shared = design.by_unit(self._shared, self._unit, influence) + sums.spread.shared @ coefficients
            variance += design.between(shared)
        return float(variance)

    def label(self, found: ResultRows) -> ResultRows:
        cases = int(self.is_case.sum())
        for rows in found.rows.values():
            for row in rows:
                row["horizon"] = str(self.horizon)
                if self.too_few and row.keys() & {"estimate", "y"} and row.get("metric") != "best_threshold":
                    row.update({name: None for name in ("lower", "upper", "p_value") if name in row})
                    row.update({"note": TOO_FEW} if "metric" in row else {})
                row["cells"] = (self.people, cases, self.people - cases, *row.get("cells", ()))
        return found


class Means(Sheet):
    """The weighted means of some terms as estimates, by name; and a sheet for what is computed from them."""

    def __init__(self, at: AtHorizon, sums: _Sums, blocks: Blocks) -> None:
        terms, self._slices = _terms(blocks, at.events, at.is_case)
        super().__init__(partial(at.variance, terms, sums), at.population.paired)
        self._means = estimates(terms.T @ at.event_weights + at.per_survivor * sums.total)
        self._people = np.bincount(terms.indices, minlength=terms.shape[1]) + sums.people
        self.non_cases, self.cases = self["outcome"]
        """The shares of the population, which add up to 1."""

    def __getitem__(self, name: Any) -> Any:
        return self._means[self._slices[name]]

    def people(self, name: Any) -> Ints:
        """How many rows are behind each term of a block."""
        return self._people[self._slices[name]].astype(np.int64)
