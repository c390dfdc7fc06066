"""From the arguments of a Python call to the request for a job."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

from riskspark.core.errors import JobError, listing, suggest
from riskspark.core.locations import input_keys
from riskspark.engine import is_spark_frame
from riskspark.inputs.settings import Input
from riskspark.pipelines.kinds import KINDS, parse_job
from riskspark.pipelines.request import Request

Data: TypeAlias = Any
"""A Spark or pandas DataFrame, a path, or a catalog table's name."""
RelatedTable: TypeAlias = Any
"""A table in any form that `Data` takes, or its keys as in a job file, with a DataFrame under "data"."""
Horizons: TypeAlias = float | str | Sequence[float | str]
Columns: TypeAlias = Mapping[str, str | None]
Keys: TypeAlias = Mapping[str, Any]
Function = TypeVar("Function", bound=Callable[..., Any])


def request_from_call(
    kind: str, data: Data, arguments: Keys, engine: str | None = None, run_id: str | None = None
) -> Request:
    """Return the request that a call makes. An argument of None is one that was not given."""
    keys = {name: value for name, value in arguments.items() if value is not None}
    source = _take_input_keys(keys)
    if isinstance(data, str | Path):
        other_place = source.get("path") or source.get("table")
        if other_place and input_keys(other_place) != input_keys(data):
            raise JobError(f"input: it is given both as {data} and as {other_place}: keep one.")
        source = input_keys(data) | source
        data = None

    frames = {}
    for name in KINDS[kind].settings.related_table_keys():
        if name in keys:
            keys[name], frames[name] = _keys_and_frame(keys[name])
    if engine is None and any(map(is_spark_frame, frames.values())):
        engine = "spark"
    settings = parse_job({"job": kind, "input": source, **keys})
    return Request(settings, Path.cwd(), engine, data, run_id, frames=frames)


def takes_any_job_key(kind: str) -> Callable[[Function], Function]:
    """Return a decorator by which a job's function treats a keyword that it lacks as a job file would.

    Programs may pass `job`, or another kind's keyword as None, and those ask for nothing. Any other is an error
    that suggests the nearest key, or names the kind of job that takes it.
    """

    def decorate(function: Function) -> Function:
        parameters = inspect.signature(function).parameters

        @wraps(function)
        def with_known_keywords(*arguments: Any, **keywords: Any) -> Any:
            others = {name: keywords.pop(name) for name in list(keywords) if name not in parameters}
            for name, value in others.items():
                if value is not None and not (name == "job" and value == kind):
                    raise JobError(_why_not_a_keyword(name, kind, parameters))
            return function(*arguments, **keywords)

        return cast(Function, with_known_keywords)

    return decorate


def _why_not_a_keyword(name: str, kind: str, parameters: Iterable[str]) -> str:
    job_keys = {key for other in KINDS.values() for key in other.settings.model_fields}
    if name in job_keys or name in Input.model_fields:
        return f"a {kind} job cannot use {name}: remove it."
    return f"riskspark.{kind} has no keyword {name!r}.{suggest(name, parameters)}"


def _take_input_keys(keys: dict[str, Any]) -> dict[str, Any]:
    """Take out of a call's keys those that a job file has under `input`, and return them.

    They may be keywords of their own, or stand under `reading` or `input`. Each may be given once, and an
    empty one such as `columns={}` is not given.
    """
    source = {name: keys.pop(name) for name in Input.model_fields if name in keys}
    for group, example in (("reading", "{encoding: cp1252}"), ("input", "{path: cohort.csv}")):
        if group not in keys:
            continue
        grouped_keys = keys.pop(group)
        is_empty_input = group == "input" and not grouped_keys
        if not isinstance(grouped_keys, Mapping) or is_empty_input:
            raise JobError(f"Write `{group}` as keys with values, as in {example}, not {grouped_keys!r}.")
        repeated = [name for name in grouped_keys if source.get(name, {}) not in ({}, grouped_keys[name])]
        if repeated:
            raise JobError(f"{listing(repeated)} is given twice, once under `{group}`: keep one.")
        source |= grouped_keys
    return source


def _keys_and_frame(table: RelatedTable) -> tuple[Keys, Any]:
    """Return a related table's keys as a job file has them, and its DataFrame if it is one."""
    if isinstance(table, Mapping):
        keys = dict(table)
        frame = keys.pop("data", None)
        return keys, frame
    if isinstance(table, str | Path):
        return input_keys(table), None
    return {}, table
