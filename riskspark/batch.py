"""What a statistic sees: a batch of accepted people, with each model's prediction for them."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from riskspark.arrays import CENSORED, TIE, Floats, Ints, Mask
from riskspark.horizons import Horizon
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

    def __len__(self) -> int:
        return len(self.entry_age)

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

    def followed(self, model: str) -> tuple[Floats, Ints]:
        """Follow-up and event, censored at the model's last age."""
        limit = self.years_in_range(model)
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


@dataclass(frozen=True)
class Census:
    """What became of the input's rows."""

    rows: int = 0
    faults: Counter[tuple[str | None, str]] = field(default_factory=Counter)
    """Rejected rows by column and reason."""
    examples: dict[tuple[str | None, str], str] = field(default_factory=dict)
    """For each fault, the offending value that sorts first."""
    remarks: Counter[str] = field(default_factory=Counter)
    """Scored rows by what there is to say about them."""

    @property
    def rejected(self) -> int:
        return self.faults.total()

    def __add__(self, other: "Census") -> "Census":
        examples = self.examples | other.examples
        for fault in self.examples.keys() & other.examples.keys():
            examples[fault] = min(self.examples[fault], other.examples[fault])
        return Census(
            self.rows + other.rows, self.faults + other.faults, examples, self.remarks + other.remarks
        )
