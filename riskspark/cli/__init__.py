"""The command line, and its entry points."""

import gc
import sys
from collections.abc import Sequence

from riskspark.cli.commands import app
from riskspark.core.errors import RiskSparkError

__all__ = ["app", "invoke", "main", "task"]


def invoke(arguments: Sequence[str]) -> None:
    """Run a command for a scheduler: return on success, and raise on failure.

    Databricks fails a task that calls `sys.exit`, whatever its code.
    """
    app(list(arguments), prog_name="riskspark", standalone_mode=False)


def task() -> None:
    """Run the command of a Databricks wheel task."""
    invoke(sys.argv[1:])


def main() -> None:
    """Run the command in `sys.argv`, and exit with the code of any error that the user can mend."""
    # By default, searching the libraries' objects for garbage is a tenth of a small job.
    gc.set_threshold(50_000)
    try:
        app(prog_name="riskspark")
    except RiskSparkError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
