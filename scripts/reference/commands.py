"""The page about the command line.

It reads the commands' own signatures. Typer's rendering of them changes with its version and with the terminal.
"""

import inspect
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple, get_args

import typer
from typer.models import ArgumentInfo

from reference.markup import code, fenced, joined, link, paragraph, prose, table
from riskspark.cli import app
from riskspark.core.errors import RiskSparkError

_VALUE_NAMES = {"int": "N", "float": "NUMBER", "Path": "PATH"}


class Parameter(NamedTuple):
    """An argument or an option of a command."""

    usage: str
    """How it is written, such as `--rows N`."""
    is_required: bool
    default: str
    description: str


def page() -> list[str]:
    """Return commands.md."""
    overview = []
    sections = []
    for name, function in _commands(app, "riskspark").items():
        description = prose(inspect.getdoc(function) or "")
        overview.append([link(code(name), name), description])
        sections += [f"## `{name}`", paragraph(description), *_usage_and_options(name, function)]
    return [
        "# Commands",
        paragraph(
            """`riskspark COMMAND --help` prints a command's options, and `riskspark --version` the version.
            Results go to standard output, and progress and errors to standard error."""
        ),
        table(["Command", "What it does"], overview),
        "## Exit codes",
        table(["Code", "Meaning"], _exit_codes()),
        *sections,
    ]


def _commands(group: typer.Typer, prefix: str) -> dict[str, Callable[..., Any]]:
    """Return the function of each command, under the words that call it."""
    commands = {}
    for command in group.registered_commands:
        assert command.callback
        commands[f"{prefix} {command.name or command.callback.__name__.replace('_', '-')}"] = command.callback
    for subgroup in group.registered_groups:
        assert subgroup.typer_instance
        commands |= _commands(subgroup.typer_instance, f"{prefix} {subgroup.name}")
    return commands


def _usage_and_options(name: str, function: Callable[..., Any]) -> list[str]:
    parameters = [_parameter(parameter) for parameter in inspect.signature(function).parameters.values()]
    words = [name, *(parameter.usage for parameter in parameters if parameter.is_required)]
    if not all(parameter.is_required for parameter in parameters):
        words.append("[OPTIONS]")
    rows = [[code(parameter.usage), parameter.default, parameter.description] for parameter in parameters]
    return [fenced(" ".join(words), "text"), table(["Argument or option", "Default", "Description"], rows)]


def _parameter(parameter: inspect.Parameter) -> Parameter:
    value_type, declared = get_args(parameter.annotation)
    while get_args(value_type):  # It is optional, or repeatable.
        value_type = get_args(value_type)[0]
    description = prose(declared.help)

    flag = "--" + parameter.name.replace("_", "-")
    if isinstance(declared.default, str):  # Inside `Annotated`, Typer keeps an option's own name there.
        flag = declared.default
    if isinstance(declared, ArgumentInfo):
        usage = declared.metavar or parameter.name.upper()
    elif value_type is bool:
        usage = flag
    elif issubclass(value_type, Enum):
        usage = f"{flag} NAME"
        description = f"{joined([code(choice.value) for choice in value_type], 'or')}. {description}"
    else:
        usage = f"{flag} {declared.metavar or _VALUE_NAMES.get(value_type.__name__, 'TEXT')}"

    if parameter.default is parameter.empty:
        return Parameter(usage, True, "**required**", description)
    has_default = parameter.default is not None and parameter.default is not False
    return Parameter(usage, False, code(parameter.default) if has_default else "", description)


def _exit_codes() -> list[list[str]]:
    meanings = {0: "The command succeeded.", 1: "An unexpected fault, which is printed with its traceback."}
    for error in RiskSparkError.__subclasses__():
        if error.__module__ == RiskSparkError.__module__:
            meanings[error.exit_code] = prose((inspect.getdoc(error) or "").partition("\n\n")[0])
    meanings[2] += " An unknown command or option gives this code too."
    return [[str(exit_code), meaning] for exit_code, meaning in sorted(meanings.items())]
