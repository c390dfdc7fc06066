"""A slim view of a batch, and the two ways to hand it to a computation: in large chunks, and split into groups.

A statistic of ranks or risk sets is therefore written for one population, with no thought of groups.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskspark.core.arrays import Floats, Ints, Mask, ticks
from riskspark.core.horizons import Horizon
from riskspark.core.statistic import Computation, R, Statistic, in_step
from riskspark.kernels.sums import ordering
from riskspark.models.hazards import CohortHazards
from riskspark.statistics.batch import Batch
from riskspark.statistics.censoring_model.covariates import CensoringCovariates
from riskspark.statistics.groups import Grouping
from riskspark.statistics.sampling import SamplingDesign

EVERY_BATCH = 0
"""The size of chunk at which each batch is summarised as it comes. Only then does a sample keep its hazards."""

RiskKey = tuple[str, Horizon]
"""A model's name and a horizon: the key of those risks in `Sample.values`."""
_FOLD = "fold"
_COLUMNS = ("time", "event", "weight", "unit", "entry_age")


@dataclass(frozen=True)
class Sample:
    """People in the order of their follow-up time. Unlike a batch, a sample may be empty."""

    time: Ints
    """Follow-up, in ticks."""
    event: Ints
    weight: Floats
    """The sampling weight."""
    unit: Ints
    """The sampling unit, as the sampling design numbers it."""
    entry_age: Floats
    values: dict[Any, NDArray[Any]] = field(default_factory=dict)
    """Further arrays, with people on the last axis: risks by `RiskKey`, and groups by their grouping's key."""
    hazards: CohortHazards | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Mask | Ints | slice) -> "Sample":
        # Positions are found once, which is faster than masking each array.
        chosen: Any = np.flatnonzero(rows) if isinstance(rows, np.ndarray) and rows.dtype == np.bool_ else rows
        columns = {name: _take(getattr(self, name), chosen) for name in _COLUMNS}
        values = {key: _take(array, chosen) for key, array in self.values.items()}
        return Sample(**columns, values=values, hazards=self.hazards[chosen] if self.hazards else None)

    def fold(self, model: str) -> Ints | None:
        """Return each person's fold if the model was fitted anew without each fold, or else None."""
        return self.values.get((model, _FOLD))

    def slices(self, rows: int) -> Iterator["Sample"]:
        """Yield the sample in parts of at most so many people. An empty sample gives one empty part."""
        for start in range(0, max(len(self), 1), rows):
            yield self[start : start + rows]

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        """Return all the people in time order. Hazards cannot be joined, so only a single part keeps them."""
        whole = parts[0]
        if len(parts) > 1:
            columns = {}
            for name in _COLUMNS:
                columns[name] = np.concatenate([getattr(part, name) for part in parts])
            values = {}
            for key in whole.values:
                values[key] = _side_by_side([part.values[key] for part in parts])
            whole = cls(**columns, values=values, hazards=None)
        return whole[ordering(whole.time)]


def _take(array: NDArray[Any], rows: Ints | slice) -> NDArray[Any]:
    """Select people on the last axis."""
    return array[..., rows] if isinstance(rows, slice) else array.take(rows, axis=-1)


def _side_by_side(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Join arrays that have people on the last axis. Those with fewer rows than the rest get rows of zeros."""
    if parts[0].ndim > 1:
        rows = max(map(len, parts))
        parts = [np.pad(part, [(0, rows - len(part)), (0, 0)]) for part in parts]
    return np.concatenate(parts, axis=-1)


@dataclass(frozen=True)
class View:
    """Turns a batch into a sample with these groupings' codes, and each model's risk at each of its horizons.

    A subclass overrides `outcomes` or `values` to give its statistics something else. The sample is put in
    time order when it is joined.
    """

    design: SamplingDesign
    groupings: Sequence[Grouping]
    first_horizon: Horizon
    models: Sequence[str]
    censoring: CensoringCovariates | None = field(default=None, kw_only=True)
    """With these, a sample also holds what G(t | x) is computed from."""

    def outcomes(self, batch: Batch) -> tuple[Floats, Ints]:
        """Return each person's years of follow-up, and her event."""
        return batch.follow_up, batch.event

    def values(self, batch: Batch) -> dict[Any, NDArray[Any]]:
        """Return the arrays that go in `Sample.values` beside the groups."""
        risks: dict[RiskKey, Floats] = {}
        for model in self.models:
            prediction = batch.predictions[model]
            risks[model, self.first_horizon] = prediction.risk
            for horizon, risk in prediction.later.items():
                risks[model, horizon] = risk
        return risks

    def __call__(self, batch: Batch) -> Sample:
        """Return the batch's people, still in its order."""
        years, event = self.outcomes(batch)
        groups = {grouping.key: grouping.codes(batch).astype(np.int16) for grouping in self.groupings}
        values = {**self.values(batch), **groups}
        for model in self.models:
            fold = batch.predictions[model].fold
            if fold is not None:
                values[model, _FOLD] = fold
        if self.censoring:
            values |= self.censoring.values(batch)
        return Sample(ticks(years), event, batch.weight, self.design.unit_of(batch), batch.entry_age, values)

    def of_all(self, batches: Sequence[Batch]) -> Sample:
        """Return one sample, in time order, of the people in all of these batches."""
        return Sample.joined([self(batch) for batch in batches])


class _PartlySummarised(NamedTuple):
    """The summary of the chunks that are done, if any is, and the samples that wait to fill the next."""

    done: Any
    waiting: list[Sample]


@dataclass(frozen=True)
class _InChunks(Statistic[Batch, _PartlySummarised, list[Any]]):
    """Gathers batches into chunks of `rows` people before the inner statistic sees them.

    Summarising takes a look at every case. To do that for each batch would be quadratic in the cohort's size.
    """

    view: Callable[[Batch], Sample]
    inner: Statistic[Sample, Any, Any]
    rows: int

    def summarise(self, batch: Batch) -> _PartlySummarised:
        return self._settled_if_full(_PartlySummarised(None, [self.view(batch)]))

    def merge(self, left: _PartlySummarised, right: _PartlySummarised) -> _PartlySummarised:
        done = self._merge_done(left.done, right.done)
        return self._settled_if_full(_PartlySummarised(done, left.waiting + right.waiting))

    def _merge_done(self, left: Any, right: Any) -> Any:
        if left is None:
            return right
        if right is None:
            return left
        return self.inner.merge(left, right)

    def _settled_if_full(self, summary: _PartlySummarised) -> _PartlySummarised:
        return self.settle(summary) if sum(map(len, summary.waiting)) >= self.rows else summary

    def settle(self, summary: _PartlySummarised) -> _PartlySummarised:
        if not summary.waiting:
            return summary
        of_chunk = self.inner.summarise(Sample.joined(summary.waiting))
        return _PartlySummarised(self._merge_done(summary.done, of_chunk), [])

    def finish(self, summary: _PartlySummarised) -> list[Any]:
        return [self.inner.finish(self.settle(summary).done)]


def viewed(view: Callable[[Batch], Sample], computation: Computation[R], rows: int) -> Computation[R]:
    """Run a computation on samples of at least `rows` people, where a partition has that many."""
    (result,) = yield from in_step([computation], lambda asked: _InChunks(view, asked[0], rows))
    return result


def _split(sample: Sample, grouping_key: Any, groups: Sequence[int]) -> list[Sample]:
    """Return the people of each of these groups, still in time order."""
    codes = sample.values[grouping_key]
    if list(groups) == [0] and not codes.any():
        return [sample]
    order = np.argsort(codes, kind="stable")
    sorted_codes = codes[order]
    starts = np.searchsorted(sorted_codes, groups, side="left")
    ends = np.searchsorted(sorted_codes, groups, side="right")
    return [sample[order[start:end]] for start, end in zip(starts, ends, strict=True)]


@dataclass(frozen=True)
class _ByGroup(Statistic[Sample, list[Any], list[Any]]):
    """Gives each group's statistic the people of that group."""

    grouping_key: Any
    statistics: Mapping[int, Statistic[Sample, Any, Any]]

    def summarise(self, batch: Sample) -> list[Any]:
        samples = _split(batch, self.grouping_key, list(self.statistics))
        pairs = zip(self.statistics.values(), samples, strict=True)
        return [statistic.summarise(sample) for statistic, sample in pairs]

    def merge(self, left: list[Any], right: list[Any]) -> list[Any]:
        triples = zip(self.statistics.values(), left, right, strict=True)
        return [statistic.merge(of_left, of_right) for statistic, of_left, of_right in triples]

    def finish(self, summary: list[Any]) -> list[Any]:
        pairs = zip(self.statistics.values(), summary, strict=True)
        return [statistic.finish(total) for statistic, total in pairs]


def in_groups(
    grouping: Grouping, events: Sample, measure: Callable[[int, Sample], Computation[R]]
) -> Computation[list[R]]:
    """Run `measure(group, its events)` for every group. Each computation sees only its group's people."""
    events_by_group = _split(events, grouping.key, range(len(grouping)))
    computations = [measure(group, its_events) for group, its_events in enumerate(events_by_group)]
    return in_each_group(grouping, computations)


def in_each_group(grouping: Grouping, computations: Sequence[Computation[R]]) -> Computation[list[R]]:
    """Run one computation for each group, in order. Each sees only its group's people."""
    return in_step(computations, lambda asked: _ByGroup(grouping.key, asked))
