"""The times at which a population's G(t | x) steps down, stratum by stratum, and who leaves at each.

A person is at risk of censoring at every step before her exit, and at her own if she is censored. At a tie,
events therefore come before censorings. If there are too many times to keep apart, each censoring is put at the
end of a narrow bin. No bin reaches across a horizon.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import CENSORED, Floats, Ints, Mask
from riskspark.core.horizons import Horizon
from riskspark.core.statistic import Computation, Statistic, Total
from riskspark.kernels.partial_likelihood import running_sums
from riskspark.kernels.sums import Tally, sum_by
from riskspark.statistics.censoring_model.covariates import STRATUM, TERMS
from riskspark.statistics.horizon_cuts import start_of_last_days
from riskspark.statistics.samples import Sample

_TIME_BITS = 35
"""The longest follow-up, in ticks, fits in this many bits."""
LATEST = (1 << _TIME_BITS) - 2
"""A time, in ticks, that is later than any follow-up."""


def _key(stratum: Ints, time: Ints | int) -> Ints:
    """Return numbers that sort by stratum and then by time. The time -1 stands for the stratum's start."""
    return (stratum.astype(np.int64) << _TIME_BITS) + time + 1


@dataclass(frozen=True)
class CensoringSteps:
    """The steps of all strata, one stratum after another. Each opens with a step at which nobody is censored.

    People who leave in the same way share an exit class: 2j for those with an event between the steps j and
    j + 1, and 2j + 1 for those who are censored at step j.
    """

    keys: Ints
    longest: Ints
    """Each stratum's longest follow-up, in ticks."""
    bin_width: int
    """The width of the bins in ticks, or 0 if the times are exact."""

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def stratum(self) -> Ints:
        """Each step's stratum."""
        return self.keys >> _TIME_BITS

    @property
    def time(self) -> Ints:
        """Each step's time, in ticks."""
        return self.keys - _key(self.stratum, 0)

    @cached_property
    def _opens_stratum(self) -> Mask:
        return self.time < 0

    def last_before(self, stratum: Ints, time: Ints | int) -> Ints:
        """Return the last step of each person's stratum that comes before her time."""
        return np.searchsorted(self.keys, _key(stratum, time)) - 1

    def exit_class(self, sample: Sample) -> Ints:
        """Return each person's exit class."""
        is_censored = sample.event == CENSORED
        last_at_risk = self.last_before(sample.values[STRATUM], sample.time) + is_censored
        return 2 * last_at_risk + is_censored

    def so_far(self, values: Floats) -> Floats:
        """Return the sums of values [step, ...] over each step and the earlier ones of its stratum."""
        return self._running(values, backwards=False)

    def from_here_on(self, values: Floats) -> Floats:
        """Return the sums of values [step, ...] over each step and the later ones of its stratum."""
        return self._running(values, backwards=True)

    def _running(self, values: Floats, backwards: bool) -> Floats:
        as_table = np.ascontiguousarray(values.reshape(len(self), values.size // len(self)))
        return running_sums(as_table, self._opens_stratum, backwards).reshape(values.shape)

    def by_exit_class(self, while_at_risk: Floats, if_censored: Floats) -> Floats:
        """Return what each exit class gathers at its steps at risk, and once more at its step of censoring."""
        gathered = np.repeat(self.so_far(while_at_risk), 2, axis=0)
        gathered[1::2] += if_censored
        return gathered


class _Times(NamedTuple):
    censored: Tally
    longest: Ints


@dataclass(frozen=True)
class FindSteps(Statistic[Sample, _Times, CensoringSteps]):
    """Finds the censoring times of each stratum, in at most about `most` steps."""

    strata: int
    horizons: Sequence[Horizon]
    most: int

    def summarise(self, batch: Sample) -> _Times:
        """Return the sample's censoring times, and each stratum's longest follow-up."""
        keys = _key(batch.values[STRATUM], batch.time)[batch.event == CENSORED]
        longest = np.zeros(self.strata, dtype=np.int64)
        np.maximum.at(longest, batch.values[STRATUM], batch.time)
        return _Times(Tally.of(keys, np.empty((len(keys), 0)), max(self.most, self.strata)), longest)

    def merge(self, left: _Times, right: _Times) -> _Times:
        """Return the times of both."""
        return _Times(left.censored + right.censored, np.maximum(left.longest, right.longest))

    def finish(self, summary: _Times) -> CensoringSteps:
        """Add each stratum's opening step, and cut any bins wherever the rule for a horizon may look."""
        tally = summary.censored
        bin_ends = ((tally.keys + 1) << tally.shift) - 1
        further_times = [-1]
        for horizon in self.horizons if tally.shift else ():
            further_times += [start_of_last_days(horizon) - 1, horizon.ticks - 1, horizon.ticks]
        further_keys = [_key(np.arange(self.strata), time) for time in further_times]
        keys = np.unique(np.concatenate([bin_ends, *further_keys]))
        return CensoringSteps(keys, summary.longest, bin_width=1 << tally.shift if tally.shift else 0)


@dataclass(frozen=True)
class StepCounts:
    """Sums over the people at each step, of which all but the rows are weighted."""

    rows: int
    """The rows of the whole population."""
    at_risk: Floats
    staying: Floats
    """Those at risk who are not censored. It is added up apart, so it is exactly zero when nobody stays."""
    censored: Floats
    censored_rows: Ints
    censored_squared_weights: Floats
    censored_terms: Floats
    """The sum of each term over the censored, as [step, term]."""
    mean_terms: Floats
    """The mean of each term in the whole population."""


def _sum_by_exit_class(steps: CensoringSteps, sample: Sample) -> Floats:
    weight = sample.weight
    measures = np.vstack([np.ones(len(sample)), weight, weight**2, weight * sample.values[TERMS]])
    return sum_by(steps.exit_class(sample), 2 * len(steps), np.ascontiguousarray(measures))


def count_at_steps(steps: CensoringSteps) -> Computation[StepCounts]:
    """Count who is at risk and who is censored at each step, in one pass."""
    sums = yield Total(partial(_sum_by_exit_class, steps))
    rows, weight, squared_weights = sums.T[:3]
    terms = sums[:, 3:]
    with_event, censored = weight[0::2], weight[1::2]
    at_risk = steps.from_here_on(with_event + censored)
    next_is_same_stratum = np.append(np.diff(steps.stratum) == 0, False)
    return StepCounts(
        rows=round(rows.sum()),
        at_risk=at_risk,
        staying=with_event + np.append(at_risk[1:], 0.0) * next_is_same_stratum,
        censored=np.ascontiguousarray(censored),
        censored_rows=rows[1::2].astype(np.int64),
        censored_squared_weights=squared_weights[1::2],
        censored_terms=terms[1::2],
        mean_terms=terms.sum(axis=0) / (weight.sum() or 1),
    )
