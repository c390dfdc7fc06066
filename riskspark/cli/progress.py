"""Showing on stderr what a command is doing."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

from riskspark.core.checks import RiskSparkWarning
from riskspark.core.errors import LimitError


class _StepPrinter(logging.Handler):
    """Prints each step on a line. On a terminal it shows a spinner while the step runs, and then its time."""

    def __init__(self) -> None:
        super().__init__()
        self._console = Console(stderr=True, highlight=False, soft_wrap=True)
        self._spinner = self._console.status("")
        self._step = ""
        self._started = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self.end_step()
        self._step = record.getMessage()
        self._started = time.monotonic()
        if self._console.is_terminal:
            self._spinner.update(Text(self._step))
            self._spinner.start()
        else:
            print(f"{self._step} ...", file=sys.stderr, flush=True)

    def end_step(self) -> None:
        if self._step and self._console.is_terminal:
            seconds = time.monotonic() - self._started
            self._console.print(Text(f"{self._step} ({seconds:.1f} s)", style="dim"))

    def stop_spinner(self) -> None:
        self._spinner.stop()


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the steps of the work inside this block. A run that fails a limit has its summary printed first."""
    logger = logging.getLogger("riskspark")
    earlier_level = logger.level
    printer = _StepPrinter()
    logger.addHandler(printer)
    logger.setLevel(logging.INFO)
    try:
        # The summary gives the warnings, so Python need not.
        with warnings.catch_warnings(action="ignore", category=RiskSparkWarning):
            yield
        printer.end_step()
    except LimitError as error:
        printer.stop_spinner()
        print(error.results)
        raise
    finally:
        printer.stop_spinner()
        logger.removeHandler(printer)
        logger.setLevel(earlier_level)
