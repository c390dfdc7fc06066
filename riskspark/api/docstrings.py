"""The descriptions of a job function's parameters, which are those of the job file's keys."""

import inspect
import textwrap
from collections.abc import Callable

from riskspark.api.arguments import Function
from riskspark.inputs.settings import Input, Reading
from riskspark.pipelines.kinds import KINDS

_WIDTH = 100
_PYTHON_ONLY = {
    "data": "A Spark or pandas DataFrame, a path, or a catalog table's name. Ids go in `person_id`.",
    "reading": f"How a file is written, with any of the keys {', '.join(Reading.model_fields)}.",
    "input": "A job file's `input`, as one dict. If it has `path` or `table`, then `data` must be None.",
    "run_id": "A name for the run, by default made from the time. Running a name again replaces that run.",
    "engine": (
        'Either "spark" or "local". By default a DataFrame runs where it lives, and a path on Spark if that is '
        "installed."
    ),
}
_RELATED_TABLE = 'Give it in any form that `data` takes, or as its keys, with any DataFrame under "data".'


def description_of(parameter: str, kind: str) -> str:
    """Return the description of a parameter of the function that runs this kind of job."""
    if parameter in _PYTHON_ONLY:
        return _PYTHON_ONLY[parameter]
    settings = KINDS[kind].settings
    field = settings.model_fields.get(parameter) or Input.model_fields[parameter]
    description = " ".join((field.description or "").split())
    if parameter in settings.related_table_keys():
        description += f" {_RELATED_TABLE}"
    return description


def describes_keys_of(kind: str) -> Callable[[Function], Function]:
    """Return a decorator that adds each parameter's description to the docstring of a job's function."""

    def add_descriptions(function: Function) -> Function:
        lines = ["Args:"]
        for parameter in inspect.signature(function).parameters:
            text = f"{parameter}: {description_of(parameter, kind)}"
            lines.append(textwrap.fill(text, _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8))
        opening, returns, closing = (inspect.getdoc(function) or "").partition("Returns:")
        function.__doc__ = opening + "\n".join(lines) + "\n\n" + returns + closing
        return function

    return add_descriptions
