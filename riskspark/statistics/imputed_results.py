"""One validation from those of several imputed sets."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from riskspark.core.result_rows import ResultRows, Row
from riskspark.statistics.inference import TAIL

_MEANS = ("n", "person_years", "observed", "expected", "oe", "estimate", "y", "cells", "running")
_LIMITS = {"oe": ("oe_lower", "oe_upper"), "estimate": ("lower", "upper"), "y": ("lower", "upper")}
_NOT_NAMES = {*_MEANS, "oe_lower", "oe_upper", "lower", "upper", "se", "p_value", "df", "note", "x"}
_RISKS = (
    "observed_risk",
    "reclassified_risk",
    "sensitivity",
    "specificity",
    "ppv",
    "npv",
    "auc",
    "c_index",
    "brier",
)


def _values(rows: Sequence[Row], name: str) -> Any:
    return np.array([math.nan if row.get(name) is None else row[name] for row in rows], dtype=np.float64)


def _pooled_p(p_values: Any, df: int) -> float:
    """D2 of Li, Meng, Raghunathan and Rubin (1991)."""
    sets, statistics = len(p_values), special.chdtri(df, np.maximum(p_values, 1e-300))
    increase = max((1 + 1 / sets) * np.sqrt(statistics).var(ddof=1), 1e-12)
    pooled = (statistics.mean() / df - (sets + 1) / (sets - 1) * increase) / (1 + increase)
    return float(
        special.fdtrc(df, min(df ** (-3 / sets) * (sets - 1) * (1 + 1 / increase) ** 2, 1e9), max(pooled, 0))
    )


def _pooled_row(rows: Sequence[Row]) -> Row:
    """Each limit's distance from the estimate adds, in squares, to that which the spread between sets gives."""
    sets, found = len(rows), dict(max(rows, key=lambda row: bool(row.get("note"))))
    for name in _MEANS:
        if name in ("cells", "running"):
            same = [row[name] for row in rows if len(row.get(name, ())) == len(found.get(name, ())) > 0]
            found |= {name: tuple(np.mean(same, axis=0))} if same else {}
        elif any(row.get(name) is not None for row in rows):
            mean = float(_values(rows, name).mean())
            found[name] = round(mean) if name == "n" and math.isfinite(mean) else mean
    for name, (lower, upper) in ((name, it) for name, it in _LIMITS.items() if found.get(name) is not None):
        between = (1 + 1 / sets) * _values(rows, name).var(ddof=1)
        margin, risk = special.stdtrit(sets - 1, 1 - TAIL) * math.sqrt(between), found.get("metric") in _RISKS
        below, above = (math.hypot(_values(rows, it).mean() - found[name], margin) for it in (lower, upper))
        found[lower] = max(found[name] - below, 0.0 if risk or name == "oe" else -math.inf)
        found[upper] = min(found[name] + above, 1.0 if risk else math.inf)
        found |= {"se": math.sqrt((_values(rows, "se") ** 2).mean() + between)} if "se" in found else {}
    if "p_value" in found:
        found["p_value"] = _pooled_p(_values(rows, "p_value"), found.get("df") or 1)
    return found


def _by_name(rows: Sequence[Row], whole_curves: bool) -> dict[Any, list[Row]]:
    found: dict[Any, list[Row]] = defaultdict(list)
    seen: Counter[Any] = Counter()
    for row in rows:
        name = frozenset((key, str(value)) for key, value in row.items() if key not in _NOT_NAMES)
        seen[name] += not whole_curves
        found[name, seen[name]].append(row)
    return found


def pooled_results(sets: Sequence[ResultRows]) -> ResultRows:
    found, unpooled = ResultRows(), set()
    for table in list(sets[0].rows):
        each = [_by_name(it.rows[table], table == "curves") for it in sets]
        for name, first in {name: rows for it in each[::-1] for name, rows in it.items()}.items():
            lines = [it.get(name, [{}]) for it in each]
            if all([row.get("x") for row in line] == [row.get("x") for row in first] for line in lines):
                found.rows[table] += [
                    _pooled_row([row or _unestimated(own) for row in same])
                    for own, *same in zip(first, *lines, strict=True)
                ]
            else:
                unpooled.add(first[0]["curve"])
                found.rows[table] += [row | {"lower": None, "upper": None} for row in first]
    found.notes = list(dict.fromkeys(sets[0].notes))
    if unpooled:
        found.notes.append(
            "A curve whose points differ between imputed sets, such as ROC, is that of one set, without its "
            "band."
        )
    return found


def _unestimated(row: Row) -> Row:
    names = {key: value for key, value in row.items() if key not in _NOT_NAMES}
    return names | ({} if "curve" in row else {"note": "not estimated: some imputed sets do not have it"})
