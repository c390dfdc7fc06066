"""The two kinds of model. No statistic knows more of a model than what these return."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from riskspark.arrays import Floats
from riskspark.horizons import Horizon
from riskspark.inputs.people import People
from riskspark.models.hazards import Hazards


class _Named:
    name: str = ""
    """Goes in the `model` column of every table. The class's name by default."""

    columns: Sequence[str | tuple[str, ...]] = ()
    """The input columns that it reads. A tuple lists other names for one column; `people.has` tells which."""

    optional_columns: Sequence[str] = ()
    """Columns that it reads when the input has them."""

    notes: Sequence[str] = ()
    """What every run with this model should tell its reader."""

    reads_pedigrees = False

    def describe(self) -> dict[str, Any]:
        """What the `runs` table records of this model. Must convert to JSON."""
        return {"type": f"{type(self).__module__}.{type(self).__qualname__}"}


class Model(_Named, ABC):
    """A model that gives cause-specific hazards. Subclass it, and pass an instance in `models`.

    The instance is pickled and sent to the executors, where `hazards` is called on each batch. A person's
    hazards must not depend on who else is in the batch.
    """

    @abstractmethod
    def hazards(self, people: People) -> Hazards:
        """The hazards of each person in the batch."""

    def average_hazards(self, people: People) -> Hazards | None:
        """Optionally, the hazards of an average person like each of these, for `scores.average_risk`."""
        return None


class RiskModel(_Named, ABC):
    """A model that gives only absolute risks, and so gets the statistics that need only risks."""

    @abstractmethod
    def covers(self, horizon: Horizon) -> bool: ...

    @abstractmethod
    def risk(self, people: People, horizon: Horizon) -> Floats: ...


AnyModel = Model | RiskModel
