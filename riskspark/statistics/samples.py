"""A slim view of a batch, and the two ways to hand it to plans: in large chunks, and split into groups.

So a statistic of ranks or risk sets is written for one population, with no thought of groups.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats, Ints, ticks
from riskspark.core.horizons import Horizon
from riskspark.core.statistic import Computation, R, Statistic, in_step
from riskspark.kernels.sums import ordering
from riskspark.models.hazards import CohortHazards
from riskspark.statistics.batch import Batch
from riskspark.statistics.groups import Grouping
from riskspark.statistics.sampling import SamplingDesign

CHUNK_ROWS = 200_000
_COLUMNS = ("time", "event", "weight", "unit", "entry_age")


@dataclass(frozen=True)
class Sample:
    """People in the order of `time`. Unlike a batch, a sample may be empty."""

    time: Ints
    """Follow-up, in ticks."""
    event: Ints
    weight: Floats
    unit: Ints
    entry_age: Floats
    values: dict[Any, Any] = field(default_factory=dict)
    """Whatever else a plan needs, with people on the last axis: risks by (model, horizon), groups by name."""
    hazards: CohortHazards | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> "Sample":
        rows = np.flatnonzero(rows) if getattr(rows, "dtype", None) == np.bool_ else rows
        values = {key: _take(value, rows) for key, value in self.values.items()}
        hazards = self.hazards[rows] if self.hazards else None
        return Sample(
            **{name: _take(getattr(self, name), rows) for name in _COLUMNS}, values=values, hazards=hazards
        )

    def slices(self, rows: int) -> Iterator["Sample"]:
        """At least one, though it be empty."""
        return (self[start : start + rows] for start in range(0, len(self) or 1, rows))

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        """In time order. Hazards cannot be joined, so only a single part keeps them."""
        whole = parts[0]
        if len(parts) > 1:
            columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS}
            values = {key: _side_by_side([part.values[key] for part in parts]) for key in whole.values}
            whole = cls(**columns, values=values, hazards=None)
        return whole[ordering(whole.time)]


def _take(array: Any, rows: Any) -> Any:
    return array[..., rows] if isinstance(rows, slice) else array.take(rows, axis=-1)


def _side_by_side(parts: list[Any]) -> Any:
    """Arrays with people on the last axis. Those with fewer rows than the rest are filled up with zeros."""
    if parts[0].ndim > 1:
        rows = max(map(len, parts))
        parts = [np.pad(part, [(0, rows - len(part)), (0, 0)]) for part in parts]
    return np.concatenate(parts, axis=-1)


@dataclass(frozen=True)
class View:
    """Makes samples with these groupings' codes, and each model's risk at each horizon that it has."""

    design: SamplingDesign
    groupings: Sequence[Grouping]
    first_horizon: Horizon
    models: Sequence[str]

    def outcomes(self, batch: Batch) -> tuple[Floats, Ints]:
        return batch.follow_up, batch.event

    def risks(self, batch: Batch) -> dict[Any, Floats]:
        return {
            (model, horizon): risk
            for model in self.models
            for found in [batch.predictions[model]]
            for horizon, risk in {self.first_horizon: found.risk, **found.later}.items()
        }

    def __call__(self, batch: Batch) -> Sample:
        years, event = self.outcomes(batch)
        codes = {by.key: by.codes(batch).astype(np.int16) for by in self.groupings}
        values = {**self.risks(batch), **codes}
        return Sample(ticks(years), event, batch.weight, self.design.unit_of(batch), batch.entry_age, values)


_Waiting = tuple[Any, list[Sample]]


@dataclass(frozen=True)
class _Chunked(Statistic[Batch, _Waiting, list[Any]]):
    """Work that takes as long as there are cases, if done for every batch, would be quadratic in the cohort."""

    view: Callable[[Batch], Sample]
    inner: Statistic[Sample, Any, Any]
    rows: int

    def summarise(self, batch: Batch) -> _Waiting:
        return self.merge((None, [self.view(batch)]), (None, []))

    def merge(self, left: _Waiting, right: _Waiting) -> _Waiting:
        both = self._sum(left[0], right[0]), left[1] + right[1]
        return self.settle(both) if sum(map(len, both[1])) >= self.rows else both

    def _sum(self, left: Any, right: Any) -> Any:
        return right if left is None else left if right is None else self.inner.merge(left, right)

    def settle(self, summary: _Waiting) -> _Waiting:
        total, waiting = summary
        return self._sum(total, self.inner.summarise(Sample.joined(waiting)) if waiting else None), []

    def finish(self, summary: _Waiting) -> list[Any]:
        return [self.inner.finish(self.settle(summary)[0])]


def viewed(view: Callable[[Batch], Sample], plan: Computation[R], rows: int) -> Computation[R]:
    """Run a plan on samples of at least `rows` people, where a partition has that many."""
    (result,) = yield from in_step([plan], lambda asked: _Chunked(view, asked[0], rows))
    return result


def split(sample: Sample, key: Any, groups: Sequence[int]) -> list[Sample]:
    """The people of each of these groups, still in time order."""
    codes = sample.values[key]
    if len(groups) == 1 and not codes.any() and not groups[0]:
        return [sample]
    order = np.argsort(codes, kind="stable")
    starts, ends = (np.searchsorted(codes[order], groups, side) for side in ("left", "right"))
    return [sample[order[start:end]] for start, end in zip(starts, ends, strict=True)]


@dataclass(frozen=True)
class _Split(Statistic[Sample, list[Any], list[Any]]):
    key: Any
    parts: Mapping[int, Statistic[Sample, Any, Any]]

    def summarise(self, batch: Sample) -> list[Any]:
        samples = split(batch, self.key, list(self.parts))
        return [part.summarise(some) for part, some in zip(self.parts.values(), samples, strict=True)]

    def merge(self, left: list[Any], right: list[Any]) -> list[Any]:
        return [part.merge(a, b) for part, a, b in zip(self.parts.values(), left, right, strict=True)]

    def finish(self, summary: list[Any]) -> list[Any]:
        return [part.finish(total) for part, total in zip(self.parts.values(), summary, strict=True)]


def in_groups(
    by: Grouping, events: Sample, plan: Callable[[int, Sample], Computation[R]]
) -> Computation[list[R]]:
    """Run `plan(group, its events)` for every group, each on its own people."""
    plans = [plan(group, own) for group, own in enumerate(split(events, by.key, range(len(by))))]
    return in_step(plans, lambda asked: _Split(by.key, asked))
