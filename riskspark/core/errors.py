"""Errors that a user can mend. The command line prints them without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


class RiskSparkError(Exception):
    """Something is wrong with the job, its input or the machine; the message says how to mend it."""

    exit_code = 1


class JobError(RiskSparkError):
    """The job's settings are wrong."""

    exit_code = 2


class InputError(RiskSparkError):
    """An input is missing, unreadable or has too many bad rows."""

    exit_code = 3


class SetupError(RiskSparkError):
    """The machine, the Spark session or the output cannot do what the job needs."""

    exit_code = 4


class LimitError(RiskSparkError):
    """The run is complete, and a number of it is outside the job's limits.

    Args:
        message: The limits that it is outside.
        results: The run's `Results`, which the error keeps under this name.
    """

    exit_code = 5

    def __init__(self, message: str, results: Any = None) -> None:
        super().__init__(message)
        self.results = results


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that names the nearest known word, with a leading space, or "" if none is near."""
    spellings = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def listing(words: Iterable[object], most: int = 30) -> str:
    """Return words joined by commas, cut short when there are many."""
    texts = [str(word)[:80] for word in words]
    shown = ", ".join(texts[:most])
    return f"{shown} and {len(texts) - most:,} more" if len(texts) > most else shown
