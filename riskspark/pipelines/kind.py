"""What a kind of job is: its settings, its steps, its tables and its part of the report.

A kind is a folder beside this file, and one line in `kinds.py`. No shared code names one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.settings import Settings
from riskspark.models.fitted.saved import Saved
from riskspark.pipelines.passes import Passes, Steps
from riskspark.pipelines.request import Inputs
from riskspark.pipelines.settings import JobSettings
from riskspark.report.kind import KindReport


@dataclass
class JobResults:
    """What a job's steps return. Its rows for each person stay with the engine, and are not here."""

    rows: ResultRows = field(default_factory=ResultRows)
    saved_models: Sequence[Saved] = ()


class PreparedJob(ABC):
    """A job that has passed every check that needs no rows, and is ready to make its passes."""

    task: ClassVar[str | None] = None
    """What it does with the accepted rows, such as "fit". Without a task, it can run with no row accepted."""

    notes: list[Note]
    """What there is to say about the job, whatever its results. Its steps may add to them."""

    @abstractmethod
    def execute(self, passes: Passes, run_id: str) -> Steps[JobResults]:
        """Make the job's passes and return its results.

        `riskspark check` runs this too, and stops it when it asks for a second pass.
        """

    @abstractmethod
    def recorded_settings(self) -> dict[str, Any]:
        """Return what `runs.settings` holds beyond the job's keys: its models, and what it chose itself."""

    def closing_notes(self) -> Sequence[Note]:
        """Return notes that can be written only once every row has been seen."""
        return ()


@dataclass(frozen=True, kw_only=True)
class Kind:
    """One kind of job."""

    name: str
    """The value of the key `job`."""
    settings: type[JobSettings]
    """Its keys. The first sentence of this class's docstring describes the kind in the manual."""
    prepare: Callable[[Any, Inputs], PreparedJob]
    """Takes its settings, builds its models, opens its tables and makes every check that needs no rows."""
    tables: tuple[str, ...]
    """The tables that it writes. Every kind has `rejected`, `warnings` and `runs`."""
    report: KindReport
    """Its part of the HTML page and of the terminal's summary."""
    fits_models: bool = False
    """Whether its `models` may be of the types in `fitting.registry`, beside those of the catalogue."""
    model_keys: type[Settings] | None = None
    """The keys of each of its `models`, if it takes only a type of its own. That type has the kind's name."""


class _Describable(Protocol):
    name: str

    def describe(self) -> Mapping[str, Any]: ...


def described(models: Sequence[_Describable]) -> list[dict[str, Any]]:
    """Return a job's models as `runs.settings` records them."""
    return [{"name": model.name, **model.describe()} for model in models]
