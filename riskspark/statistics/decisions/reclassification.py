"""How a later model moves people from where the first put them. Pfeiffer & Gail 7.4.4 and 7.6."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import Mask
from riskspark.core.horizons import Horizon
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, together
from riskspark.statistics.groups import risk_groups
from riskspark.statistics.inference import NEEDS_BOTH, proportion, wald
from riskspark.statistics.outcomes import AtHorizon, Block
from riskspark.statistics.samples import Sample

WARNING = "can favour a miscalibrated model, or one with a useless marker: judge calibration first"
_DOWN, _SAME, _UP = range(3)


def _blocks(
    pair: tuple[str, str], horizon: Horizon, cuts: Sequence[float], sample: Sample, case: Mask
) -> dict[Any, Block]:
    old, new = (sample.values[model, horizon] for model in pair)
    before, after = (np.searchsorted(cuts, risk, side="right") for risk in (old, new))
    groups = len(cuts) + 1
    return {
        "table": Block(index=2 * (before * groups + after) + case, size=2 * groups**2),
        "move": Block(index=2 * (np.sign(new - old).astype(np.int64) + _SAME) + case, size=6),
        "change": Block(new - old, case, 2),
    }


def _one_pair(at: AtHorizon, first: str, model: str, cuts: Sequence[float]) -> Computation[ResultRows]:
    means = yield from at.means(partial(_blocks, (first, model), at.horizon, cuts))
    labels, shares = risk_groups(model, cuts).labels, means["outcome"]
    table, people = (
        part.reshape(len(labels), len(labels), 2) for part in (means["table"], means.people("table"))
    )
    above, below = np.triu_indices(len(labels), 1), np.tril_indices(len(labels), -1)
    net_non_cases, net_cases = (table[above].sum(axis=0) - table[below].sum(axis=0)) / shares
    moved = means["move"].reshape(3, 2) / shares
    non_cases_change, cases_change = means["change"] / shares
    indices = {
        "nri": net_cases - net_non_cases,  # equation 7.9
        "nri_cases": net_cases,
        "nri_non_cases": net_non_cases * -1.0,
        "continuous_nri": moved[_UP, 1] - moved[_UP, 0],  # 7.10
        "category_free_nri": moved[_UP, 1] - moved[_DOWN, 1] - moved[_UP, 0] + moved[_DOWN, 0],
        "idi": cases_change - non_cases_change,
    }
    crossed: Row = {"cells": (people[above].sum(axis=0) + people[below].sum(axis=0)).tolist()}
    for name, index in indices.items():
        cells = crossed if name.startswith("nri") else {}
        means.metric(name, {model: index}, wald, NEEDS_BOTH, reference=first, note=WARNING, **cells)
    for before, after in np.ndindex(table.shape[:2]):
        non_cases, cases = table[before, after]
        about: Row = {"reference": first, "from_group": labels[before], "to_group": labels[after]}
        about["cells"] = people[before, after].tolist()
        for name, share in (("cases", cases), ("non_cases", non_cases)):
            means.add(
                "metrics", model=model, metric=f"reclassified_{name}", estimate=share.value * at.weight, **about
            )
        means.metric("reclassified_risk", {model: cases / (cases + non_cases)}, proportion, **about)
    return means


def reclassification(at: AtHorizon, cuts: Sequence[float]) -> Computation[ResultRows]:
    first, *later = at.models
    return ResultRows().include(*(yield from together(*(_one_pair(at, first, model, cuts) for model in later))))
