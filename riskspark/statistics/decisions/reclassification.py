"""How a later model moves people from where the first one put them. Pfeiffer & Gail 7.4.4 and 7.6.

Every share is weighted for censoring. Risk groups are closed on the left.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Mask
from riskspark.core.horizons import Horizon
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, together
from riskspark.statistics.estimates import Estimate
from riskspark.statistics.groups import risk_groups
from riskspark.statistics.inference import NEEDS_BOTH, proportion, wald
from riskspark.statistics.outcomes import CASE, CASES_AND_NON_CASES, NON_CASE, AtHorizon, Block, Blocks, Means
from riskspark.statistics.samples import Sample

WARNING = "can favour a miscalibrated model, or one with a useless marker: judge calibration first"
_RISK_STAYS = 1
"""A person's risk falls, stays or rises. Those are the directions 0, 1 and 2."""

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


@dataclass(frozen=True)
class _ModelPair:
    """A model and the reference that it is compared with."""

    reference: str
    model: str
    horizon: Horizon
    risk_cuts: Sequence[float]

    @property
    def groups(self) -> int:
        return len(self.risk_cuts) + 1

    def blocks(self, sample: Sample, is_case: Mask) -> Blocks:
        """Return each person's pair of risk groups, and the direction and the size of her change in risk."""
        old_risk = sample.values[self.reference, self.horizon]
        new_risk = sample.values[self.model, self.horizon]
        old_group = np.searchsorted(self.risk_cuts, old_risk, side="right")
        new_group = np.searchsorted(self.risk_cuts, new_risk, side="right")
        change = new_risk - old_risk
        direction = _RISK_STAYS + np.sign(change).astype(np.int64)
        return {
            "table": Block.by_outcome(
                is_case, group=old_group * self.groups + new_group, groups=self.groups**2
            ),
            "direction": Block.by_outcome(is_case, group=direction, groups=3),
            "change": Block.by_outcome(is_case, change),
        }

    def add_index(self, means: Means, spec: MetricSpec, index: Estimate, cells: Sequence[int] = ()) -> None:
        """Add one index, with its Wald test of zero."""
        by_model = {self.model: index}
        means.add_metric(spec, by_model, wald, NEEDS_BOTH, reference=self.reference, note=WARNING, cells=cells)


def _add_categorical_nri(means: Means, pair: _ModelPair) -> None:
    """Add NRI = P(up | case) - P(down | case) - P(up | non-case) + P(down | non-case), equation 7.9."""
    shares = means["table"].reshape(pair.groups, pair.groups, 2)
    people = means.people("table").reshape(shares.shape)
    up = np.triu_indices(pair.groups, 1)
    down = np.tril_indices(pair.groups, -1)
    net_up = shares[up].sum(axis=0) - shares[down].sum(axis=0)
    net_up_of_cases = net_up[CASE] / means.cases
    net_up_of_non_cases = net_up[NON_CASE] / means.non_cases
    people_moved = (people[up].sum(axis=0) + people[down].sum(axis=0)).tolist()
    pair.add_index(means, NRI, net_up_of_cases - net_up_of_non_cases, people_moved)
    pair.add_index(means, NRI_CASES, net_up_of_cases, people_moved)
    pair.add_index(means, NRI_NON_CASES, -net_up_of_non_cases, people_moved)


def _add_continuous_indices(means: Means, pair: _ModelPair) -> None:
    """Add the indices that need no risk groups: equation 7.10, Pencina's NRI, and the IDI."""
    falls, _, rises = means.given_outcome("direction")
    (mean_change,) = means.given_outcome("change")
    pair.add_index(means, CONTINUOUS_NRI, rises[CASE] - rises[NON_CASE])
    pair.add_index(means, CATEGORY_FREE_NRI, rises[CASE] - falls[CASE] - rises[NON_CASE] + falls[NON_CASE])
    pair.add_index(means, IDI, mean_change[CASE] - mean_change[NON_CASE])


def _add_table(means: Means, pair: _ModelPair, population_size: float) -> None:
    """Add the cases, the non-cases and the observed risk in each pair of risk groups."""
    labels = risk_groups(pair.model, pair.risk_cuts).labels
    shares = means["table"].reshape(pair.groups, pair.groups, 2)
    people = means.people("table").reshape(shares.shape)
    for old_group, new_group in np.ndindex(pair.groups, pair.groups):
        non_cases, cases = shares[old_group, new_group]
        columns: Row = {
            "reference": pair.reference,
            "from_group": labels[old_group],
            "to_group": labels[new_group],
            "cells": people[old_group, new_group].tolist(),
        }
        for spec, share in ((RECLASSIFIED_CASES, cases), (RECLASSIFIED_NON_CASES, non_cases)):
            number = share.value * population_size
            means.add("metrics", model=pair.model, metric=spec.name, estimate=number, **columns)
        means.add_metric(RECLASSIFIED_RISK, {pair.model: cases / (cases + non_cases)}, proportion, **columns)


def reclassification(outcomes: AtHorizon, risk_cuts: Sequence[float]) -> Computation[ResultRows]:
    """Compare each later model with the first: by the indices, and by the table of their risk groups."""
    reference, *later_models = outcomes.models

    def compare(model: str) -> Computation[ResultRows]:
        pair = _ModelPair(reference, model, outcomes.horizon, risk_cuts)
        means = yield from outcomes.means(pair.blocks)
        _add_categorical_nri(means, pair)
        _add_continuous_indices(means, pair)
        _add_table(means, pair, outcomes.weights.population_size)
        return means

    comparisons = yield from together(*map(compare, later_models))
    return ResultRows().include(*comparisons)
