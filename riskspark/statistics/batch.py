"""What a statistic sees: a batch of accepted people, with each model's prediction for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from riskspark.core.arrays import CENSORED, TIE, Floats, Ints, Mask
from riskspark.core.horizons import Horizon
from riskspark.formulas.expressions import Variables
from riskspark.inputs.values import Labels
from riskspark.models.hazards import CohortHazards


@dataclass(frozen=True)
class Prediction:
    """One model's view of a batch. Risks run from entry over the job's first horizon."""

    risks: Floats
    """[cause, person]; NaN for a cause that the model does not predict."""
    cumulative_hazard: Floats | None = None
    hazards: CohortHazards | None = None
    later: dict[Horizon, Floats] = field(default_factory=dict)
    """The disease's risk at those of the job's other horizons that are in years."""
    last_age: Floats | None = None
    """In an outline, what is left of the hazards."""

    @property
    def risk(self) -> Floats:
        return self.risks[0]


@dataclass(frozen=True)
class Study:
    """What only a fit sees of a batch."""

    variables: Variables
    start: Floats
    """Years from the person's entry to this row's."""
    person: Ints
    """A number that the rows of one person, or of one matched set, share. They are all in this batch."""
    fold: Ints

    def __getitem__(self, rows: Mask) -> "Study":
        return Study(self.variables[rows], self.start[rows], self.person[rows], self.fold[rows])


@dataclass(frozen=True)
class Batch:
    entry_age: Floats
    follow_up: Floats
    event: Ints
    horizon: Floats
    """Years from entry to the first horizon."""
    potential_follow_up: Floats | None = None
    labels: dict[str, Labels] = field(default_factory=dict)
    numbers: dict[str, Floats] = field(default_factory=dict)
    predictions: dict[str, Prediction] = field(default_factory=dict)
    sampling_weight: Floats | None = None
    units: Labels | None = None
    """Each person's sampling stratum and cluster."""
    study: Study | None = None

    def __len__(self) -> int:
        return len(self.entry_age)

    def __getitem__(self, rows: Mask) -> "Batch":
        return _rebuilt([self], lambda parts: parts[0][rows], lambda parts: parts[0][:, rows])

    @staticmethod
    def joined(batches: Sequence["Batch"]) -> "Batch":
        def join(parts: list[Any]) -> Any:
            return np.concatenate(parts, -1) if isinstance(parts[0], np.ndarray) else parts[0].joined(parts)

        return _rebuilt(batches, join, join)

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """For work that the statistics of one pass share."""
        return {}

    @property
    def weight(self) -> Floats:
        return np.ones(len(self)) if self.sampling_weight is None else self.sampling_weight

    def hazards(self, model: str) -> CohortHazards:
        hazards = self.predictions[model].hazards
        assert hazards is not None
        return hazards

    def years_in_range(self, model: str) -> Floats:
        """Years from entry to the last age for which the model has a hazard; infinite if it has only risks."""
        found = self.predictions[model]
        last_age = found.hazards.last_age if found.hazards else found.last_age
        return (np.inf if last_age is None else last_age) - self.entry_age

    def followed(self, *models: str) -> tuple[Floats, Ints]:
        """Follow-up and event, censored where the first of these models runs out of ages."""
        limit = np.min([self.years_in_range(model) for model in models], axis=0)
        event = np.where(self.follow_up > limit + TIE, CENSORED, self.event).astype(self.event.dtype)
        return np.minimum(self.follow_up, limit), event

    def outline(self, rows: Mask) -> "Batch":
        """Some of the people without their hazards: small enough to collect, and enough to group them."""
        predictions = {
            name: Prediction(
                found.risks[:, rows],
                last_age=found.hazards.last_age[rows] if found.hazards else None,
                later={horizon: risk[rows] for horizon, risk in found.later.items()},
            )
            for name, found in self.predictions.items()
        }
        return Batch(
            self.entry_age[rows],
            self.follow_up[rows],
            self.event[rows],
            self.horizon[rows],
            labels={name: labels[rows] for name, labels in self.labels.items()},
            predictions=predictions,
            sampling_weight=None if self.sampling_weight is None else self.sampling_weight[rows],
            units=self.units and self.units[rows],
        )


def _rebuilt(parts: Sequence[Any], by_person: Callable[[Any], Any], by_cause: Callable[[Any], Any]) -> Any:
    """A batch, or a part of one, with a function applied to the like arrays of several."""
    first = parts[0]
    if isinstance(first, dict):
        return {key: _rebuilt([part[key] for part in parts], by_person, by_cause) for key in first}
    if isinstance(first, Batch | Prediction | Study):
        each = ([getattr(part, it.name) for part in parts] for it in fields(first))
        return type(first)(*(_rebuilt(like, by_person, by_cause) for like in each))
    return None if first is None else (by_cause if getattr(first, "ndim", 1) == 2 else by_person)(parts)
