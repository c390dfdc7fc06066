"""What a statistic sees: a batch of accepted people, with each model's prediction for them."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from riskspark.arrays import CENSORED, TIE, Floats, Ints, Mask
from riskspark.inputs.values import Labels
from riskspark.models.hazards import CohortHazards


@dataclass(frozen=True)
class Prediction:
    """One model's view of a batch. Risks run from entry over the job's first horizon."""

    risks: Floats
    """[cause, person]; NaN for a cause that the model does not predict."""
    cumulative_hazard: Floats | None = None
    hazards: CohortHazards | None = None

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

    def __len__(self) -> int:
        return len(self.entry_age)

    def hazards(self, model: str) -> CohortHazards:
        hazards = self.predictions[model].hazards
        assert hazards is not None
        return hazards

    def years_in_range(self, model: str) -> Floats:
        """Years from entry to the last age for which the model has a hazard."""
        return self.hazards(model).last_age - self.entry_age

    def followed(self, model: str) -> tuple[Floats, Ints]:
        """Follow-up and event, censored at the model's last age."""
        limit = self.years_in_range(model)
        event = np.where(self.follow_up > limit + TIE, CENSORED, self.event).astype(self.event.dtype)
        return np.minimum(self.follow_up, limit), event

    def outline(self, rows: Mask) -> "Batch":
        """Some of the people without their hazards: small enough to collect, and enough to group them."""
        return Batch(
            self.entry_age[rows],
            self.follow_up[rows],
            self.event[rows],
            self.horizon[rows],
            labels={name: labels[rows] for name, labels in self.labels.items()},
            predictions={name: Prediction(found.risks[:, rows]) for name, found in self.predictions.items()},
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
