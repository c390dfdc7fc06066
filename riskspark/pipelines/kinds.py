"""The registry of the kinds of job."""

import re
from collections.abc import Mapping
from typing import Any

from riskspark.core.errors import JobError, listing, suggest
from riskspark.core.settings import as_list
from riskspark.pipelines.fit.steps import FIT
from riskspark.pipelines.kind import Kind
from riskspark.pipelines.plan.steps import PLAN
from riskspark.pipelines.score.steps import SCORE
from riskspark.pipelines.screening.steps import SCREENING
from riskspark.pipelines.settings import JobSettings
from riskspark.pipelines.validate.steps import VALIDATE

KINDS: dict[str, Kind] = {kind.name: kind for kind in (SCORE, VALIDATE, FIT, PLAN, SCREENING)}

_HALF_A_CHARACTER = re.compile("[\ud800-\udfff]")


def tables_by_kind() -> dict[str, tuple[str, ...]]:
    """Return the tables that each kind of job writes."""
    return {name: kind.tables for name, kind in KINDS.items()}


def parse_job(keys: Mapping[str, Any]) -> JobSettings:
    """Check a job's keys against the settings of its kind, and return those settings."""
    kind = _kind_of(keys)
    _refuse_keys_of_other_kinds(keys, kind)
    _refuse_broken_names(keys)
    return kind.settings.parse(keys)


def _kind_of(keys: Mapping[str, Any]) -> Kind:
    if "job" not in keys:
        raise JobError(f"job: this key is required. It is one of {listing(KINDS)}.")
    name = keys["job"]
    if not isinstance(name, str) or name not in KINDS:
        raise JobError(f"job: should be one of {listing(KINDS)}, not {name!r:.80}.{suggest(str(name), KINDS)}")
    return KINDS[name]


def _refuse_broken_names(keys: Mapping[str, Any]) -> None:
    """Refuse a job's or a model's name that holds half of a character, as no table can store that."""
    for entry in [keys, *as_list(keys.get("models"))]:
        name = entry.get("name") if isinstance(entry, Mapping) else getattr(entry, "name", None)
        if isinstance(name, str) and _HALF_A_CHARACTER.search(name):
            raise JobError(f"The name {name!r:.80} has an escape that is no whole character: remove it.")


def _refuse_keys_of_other_kinds(keys: Mapping[str, Any], kind: Kind) -> None:
    """Name the kind that takes a key which this kind does not. A key that none takes is left to `parse`."""
    owners: dict[str, str] = {}
    for key in keys:
        takers = [other.name for other in KINDS.values() if key in other.settings.model_fields]
        if takers and kind.name not in takers:
            owners[key] = takers[0]
    if owners:
        other_kind = next(iter(owners.values()))
        raise JobError(f"a {kind.name} job cannot use {listing(owners)}: remove it, or run job: {other_kind}.")
