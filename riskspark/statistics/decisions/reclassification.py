"""How a later model moves people from where the first put them. Pfeiffer & Gail 7.4.4 and 7.6."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import Mask
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, together
from riskspark.statistics.groups import risk_groups
from riskspark.statistics.inference import NEEDS_BOTH, proportion, wald
from riskspark.statistics.outcomes import CASES_AND_NON_CASES, AtHorizon, Block
from riskspark.statistics.samples import Sample

WARNING = "can favour a miscalibrated model, or one with a useless marker: judge calibration first"
_DOWN, _SAME, _UP = range(3)

_MOVED = f"{CASES_AND_NON_CASES}, and those who change risk group"
_IN_THE_CELL = f"{CASES_AND_NON_CASES}, and those in this pair of risk groups"

NRI = define_metric(
    MetricSpec(
        name="nri",
        label="NRI",
        definition="The net reclassification improvement over `risk_groups`: `nri_cases` plus `nri_non_cases`.",
        lowest=-2.0,
        highest=2.0,
        reveals=_MOVED,
    )
)
NRI_CASES = define_metric(
    MetricSpec(
        name="nri_cases",
        label="NRI among cases",
        definition=(
            "The share of cases whom the model moves to a higher risk group, less the share moved lower."
        ),
        lowest=-1.0,
        highest=1.0,
        reveals=_MOVED,
    )
)
NRI_NON_CASES = define_metric(
    MetricSpec(
        name="nri_non_cases",
        label="NRI among non-cases",
        definition="The share of non-cases who are moved to a lower risk group, less the share moved higher.",
        lowest=-1.0,
        highest=1.0,
        reveals=_MOVED,
    )
)
CONTINUOUS_NRI = define_metric(
    MetricSpec(
        name="continuous_nri",
        label="continuous NRI (Pfeiffer & Gail 7.10)",
        definition="The share of cases whose risk rises, less the share of non-cases whose risk rises.",
        lowest=-1.0,
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)
CATEGORY_FREE_NRI = define_metric(
    MetricSpec(
        name="category_free_nri",
        label="category-free NRI (Pencina)",
        definition=(
            "The share whose risk rises less the share whose risk falls, in cases less that in non-cases."
        ),
        lowest=-2.0,
        highest=2.0,
        reveals=CASES_AND_NON_CASES,
    )
)
IDI = define_metric(
    MetricSpec(
        name="idi",
        label="IDI",
        definition="The integrated discrimination improvement: the mean rise in risk of cases less non-cases.",
        lowest=-2.0,
        highest=2.0,
        reveals=CASES_AND_NON_CASES,
    )
)
RECLASSIFIED_CASES = define_metric(
    MetricSpec(
        name="reclassified_cases",
        label="cases",
        definition=(
            "The estimated number of cases in `from_group` by the reference and `to_group` by this model."
        ),
        lowest=0.0,
        reveals=_IN_THE_CELL,
    )
)
RECLASSIFIED_NON_CASES = define_metric(
    MetricSpec(
        name="reclassified_non_cases",
        label="non-cases",
        definition="The estimated number of non-cases who are moved from `from_group` to `to_group`.",
        lowest=0.0,
        reveals=_IN_THE_CELL,
    )
)
RECLASSIFIED_RISK = define_metric(
    MetricSpec(
        name="reclassified_risk",
        label="observed risk",
        definition="The observed risk of those in `from_group` by the reference and `to_group` by this model.",
        lowest=0.0,
        highest=1.0,
        reveals=_IN_THE_CELL,
        as_percentage=True,
    )
)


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
