"""From the named checks that fired to the table `warnings`, and from there to Python's warnings."""

import inspect
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from riskspark.core.checks import CheckWarning, RiskSparkWarning, split_notes
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows

_PACKAGE_FOLDER = Path(__file__).parents[1]


def move_warnings_to_table(results: ResultRows) -> None:
    """Take the warnings out of a run's notes, and give each check one row for each model that it is about."""
    results.notes, fired = split_notes(results.notes)
    by_check_and_model: dict[tuple[str, str | None], list[CheckWarning]] = defaultdict(list)
    for warning in dict.fromkeys(fired):
        by_check_and_model[warning.code, warning.model].append(warning)
    for (check, model), messages in by_check_and_model.items():
        results.add("warnings", check=check, model=model, message=_joined(check, messages))


def _joined(check: str, messages: Sequence[Note]) -> Note:
    """Return one note with all of these, in which `min_cell_count` can still find their counts."""
    fields = {f"message_{position}": message for position, message in enumerate(messages)}
    template = " ".join(f"{{{name}}}" for name in fields)
    return Note(check, template, **fields)


def warn_in_python(lines: Sequence[str]) -> None:
    """Issue each line as a `RiskSparkWarning`, which points at the user's call."""
    for line in lines:
        warnings.warn(line, RiskSparkWarning, stacklevel=_frames_in_package())


def _frames_in_package() -> int:
    """Return how many of the innermost calls, this one included, are of the package's own code."""
    frame = inspect.currentframe()
    frames = 0
    while frame and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE_FOLDER):
        frames += 1
        frame = frame.f_back
    return frames
