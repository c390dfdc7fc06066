"""Named checks: signs in the data that an assumption behind some numbers does not hold.

A `CheckSpec` stands beside the code that looks for its sign. When it fires, it makes a `CheckWarning`:

    FEW_CASES.warning("{site} has only {cases:,} cases, so ...", model=name, site=site,
    cases=PeopleCount(cases))

A warning is a `Note`, so it can be put in any list of a run's notes. The runner moves it from there to the
table `warnings`. Its message says what was seen, which numbers that puts in doubt, and the key that mends it.

No check stops a job, since each sign also has an innocent reading. A check needs both evidence and a size that
matters, or the millions of a registry would always fire it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from riskspark.core.notes import Note


class RiskSparkWarning(UserWarning):
    """A named check fired, so some of a run's numbers are in doubt. The run's `warnings` table has the same."""


class CheckWarning(Note):
    """The message of a check that fired. Its code is the check's name, and its field `model` may be None."""

    @property
    def model(self) -> str | None:
        """The model that it is about, or None if it is about the cohort."""
        model: str | None = self.fields["model"]
        return model

    def about(self, model: str | None) -> Self:
        """Return the same warning about a model, for code that learns the model's name only later."""
        return type(self)(self.code, self.template, **(self.fields | {"model": model}))

    def __eq__(self, other: object) -> bool:
        """Tell apart two models' warnings that have the same words, so that neither is dropped as a repeat."""
        is_same_model = not isinstance(other, CheckWarning) or other.model == self.model
        return is_same_model and super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return super().__hash__()


@dataclass(frozen=True, kw_only=True)
class CheckSpec:
    """One named check: a value of `warnings.check`."""

    name: str
    fires_when: str
    """Whole sentences for the manual: the sign, with the evidence and the size that it needs."""
    puts_in_doubt: str
    """A whole sentence that names the numbers that may then be wrong."""
    remedy: str
    """A whole sentence that names the key or the step that mends it."""

    def warning(self, template: str, /, model: str | None = None, **fields: Any) -> CheckWarning:
        """Return the warning that this check fired. The template and the fields are those of a `Note`."""
        return CheckWarning(self.name, template, model=model, **fields)


_REGISTRY: dict[str, CheckSpec] = {}


def define_check(spec: CheckSpec) -> CheckSpec:
    """Enter a check in the registry, and return it."""
    registered = _REGISTRY.setdefault(spec.name, spec)
    assert registered == spec, f"The check {spec.name} is defined twice."
    return spec


def all_checks() -> list[CheckSpec]:
    """Return every check that is defined, in alphabetical order."""
    return sorted(_REGISTRY.values(), key=lambda spec: spec.name)


def split_notes(notes: Sequence[Note]) -> tuple[list[Note], list[CheckWarning]]:
    """Return the plain notes and the warnings among these, each in their order."""
    plain = [note for note in notes if not isinstance(note, CheckWarning)]
    warnings = [note for note in notes if isinstance(note, CheckWarning)]
    return plain, warnings
