"""The ROC curve and its area, overall and within bands of entry age. Pfeiffer & Gail 6.4.3 and 7.4.3."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Mask, over
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation
from riskspark.statistics.discrimination.ranking import (
    Corners,
    Ranking,
    RiskDistribution,
    curve_rows,
    entry_age_band,
)
from riskspark.statistics.estimates import Estimate
from riskspark.statistics.groups import age_labels
from riskspark.statistics.inference import NEEDS_BOTH, probability
from riskspark.statistics.outcomes import CASE, CASES_AND_NON_CASES, NON_CASE, AtHorizon, Block, Blocks, Means
from riskspark.statistics.samples import Sample

AUC = define_metric(
    MetricSpec(
        name="auc",
        label="AUC",
        definition=(
            "The chance that a case by the horizon has a higher risk than a non-case. A tie counts a half. "
            "It is the cumulative/dynamic AUC, weighted for censoring, and a competing event makes a non-case."
        ),
        lowest=0.0,
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)
AGE_SPECIFIC_AUC = define_metric(
    MetricSpec(
        name="age_specific_auc",
        label="age-specific AUC",
        definition="The AUC among the people in one band of entry age.",
        lowest=0.0,
        highest=1.0,
        reveals=f"{CASES_AND_NON_CASES}, and those in the band",
    )
)
AGE_STRATIFIED_AUC = define_metric(
    MetricSpec(
        name="age_stratified_auc",
        label="age-stratified AUC",
        definition="The mean of the AUCs in the bands of entry age, each weighted by its share of the cases.",
        lowest=0.0,
        highest=1.0,
        reveals=CASES_AND_NON_CASES,
    )
)
ROC_CURVE = define_metric(
    MetricSpec(
        name="roc",
        label="ROC curve",
        definition="The share of cases (y) against the share of non-cases (x) at or above each risk.",
        table="curves",
        lowest=0.0,
        highest=1.0,
        reveals="the cases and the non-cases on each side of the point",
    )
)


class _Placements(NamedTuple):
    """DeLong's placement values by one model, as [outcome, place].

    That of a non-case is the share of cases with a higher risk. That of a case is the share of non-cases with
    a lower risk. Only people in the same stratum are counted, and a tie counts a half.
    """

    ranking: Ranking
    values: Floats
    has_pairs: Mask
    """Whether each band of entry age has a case and a non-case in one stratum."""

    @classmethod
    def of(cls, distribution: RiskDistribution) -> "_Placements":
        ranking = distribution.ranking
        values = np.stack([1 - distribution.share_below(CASE), distribution.share_below(NON_CASE)])
        # These are indexed [outcome, band, fold].
        shares = np.stack([ranking.by_stratum(of_outcome) for of_outcome in distribution.shares])
        shares = shares.reshape(2, -1, ranking.folds)
        pairs_in_band = (shares[CASE] * shares[NON_CASE]).sum(axis=1)
        if ranking.folds > 1:
            values = _scaled_by_pairs(distribution, values, shares)
        return cls(ranking, values, pairs_in_band > 0)


def _scaled_by_pairs(distribution: RiskDistribution, placements: Floats, shares: Floats) -> Floats:
    """Return the placements within folds in a form whose mean is the AUC of the pairs that share a fold.

    A person counts by the number of her pairs, so her value is

        AUC + (her placement - AUC) * her pairs / the mean pairs of those with her outcome.

    `shares` are the population's, as [outcome, band, fold].
    """
    ranking = distribution.ranking
    pairs = (shares[CASE] * shares[NON_CASE]).sum(axis=1, keepdims=True)
    placed_cases = ranking.by_stratum(distribution.shares[CASE] * placements[CASE]).reshape(-1, ranking.folds)
    auc_by_band = over((placed_cases * shares[NON_CASE]).sum(axis=1, keepdims=True), pairs)
    auc_at_place = ranking.at_places(np.repeat(auc_by_band, ranking.folds))

    scaled = np.empty_like(placements)
    for outcome, other in ((NON_CASE, CASE), (CASE, NON_CASE)):
        relative_pairs = over(shares[other] * shares[outcome].sum(axis=1, keepdims=True), pairs)
        deviation = placements[outcome] - auc_at_place
        scaled[outcome] = auc_at_place + deviation * ranking.at_places(relative_pairs.ravel())
    return scaled


def _placement_blocks(by_model: Mapping[str, _Placements], sample: Sample, is_case: Mask) -> Blocks:
    """Return each person's band of entry age, and her placement value by each model."""
    age_cuts = next(iter(by_model.values())).ranking.age_cuts
    in_band = Block.by_outcome(is_case, group=entry_age_band(age_cuts, sample), groups=len(age_cuts) + 1)
    blocks: dict[Any, Block] = {"band": in_band}
    for model, placements in by_model.items():
        placement = placements.values[is_case.astype(np.int64), placements.ranking.places(sample)]
        blocks[model, "placement"] = Block(placement, in_band.index, in_band.size)
    return blocks


def _placements_by_model(distributions: Mapping[str, RiskDistribution]) -> dict[str, _Placements]:
    return {model: _Placements.of(distribution) for model, distribution in distributions.items()}


def _auc_by_band(means: Means, model: str, has_pairs: Mask) -> list[Estimate]:
    """Return the model's AUC in each band of entry age (Pfeiffer & Gail, equation 6.21).

    With the censoring weights v, and sums over the cases i and the non-cases j of the band,

        AUC = sum v_i v_j [1(r_i > r_j) + 1(r_i = r_j) / 2] / (sum v_i * sum v_j).

    That is the mean placement of the cases, and equally that of the non-cases. A person's weight enters the
    double sum on one side only, so the AUC's gradient is the sum of the gradients of those two means.
    `censoring_weights` defines v and the standard error. The interval is the AUC plus or minus 1.96 of those,
    kept within 0 and 1.
    """
    mean_placements = means.by_outcome((model, "placement")) / means.by_outcome("band")
    # The two means are equal, so this keeps one value and adds both gradients.
    areas = [of_non_cases + of_cases - of_cases.value for of_non_cases, of_cases in mean_placements]
    return [area if known else area.with_value(math.nan) for area, known in zip(areas, has_pairs, strict=True)]


def _why_missing(placements: Mapping[str, _Placements]) -> str:
    has_folds = any(of_model.ranking.folds > 1 for of_model in placements.values())
    return f"{NEEDS_BOTH} in one fold" if has_folds else NEEDS_BOTH


def _roc_corners(distribution: RiskDistribution) -> Corners:
    """Return the ROC curve. Each fold counts by its pairs, so that the area under the curve is the AUC."""
    non_cases = distribution.shares[NON_CASE]
    return distribution.corners(
        non_cases, distribution.shares[CASE] * distribution.ranking.in_stratum(non_cases)
    )


def auc(outcomes: AtHorizon, distributions: Mapping[str, RiskDistribution]) -> Computation[ResultRows]:
    """Estimate each model's AUC and ROC curve, from distributions that have no bands of age."""
    placements = _placements_by_model(distributions)
    means = yield from outcomes.means(partial(_placement_blocks, placements))
    areas = {model: _auc_by_band(means, model, placements[model].has_pairs)[0] for model in outcomes.models}
    means.add_metric(AUC, areas, probability, _why_missing(placements))
    for model, distribution in distributions.items():
        if outcomes.population.with_curves and placements[model].has_pairs.all():
            means.include(curve_rows(ROC_CURVE, _roc_corners(distribution)), model=model)
    return means


def age_stratified_auc(
    outcomes: AtHorizon, distributions: Mapping[str, RiskDistribution]
) -> Computation[ResultRows]:
    """Estimate the AUC in each band of entry age, and the mean of those weighted by the bands' cases.

    The mean leaves out a band that has no case or no non-case.
    """
    placements = _placements_by_model(distributions)
    means = yield from outcomes.means(partial(_placement_blocks, placements))
    areas = {model: _auc_by_band(means, model, placements[model].has_pairs) for model in outcomes.models}
    why_missing = _why_missing(placements)
    labels = age_labels(distributions[outcomes.models[0]].ranking.age_cuts)
    people = means.people_by_outcome("band")
    for band in np.flatnonzero(people.any(axis=1)):
        in_band = {model: by_band[band] for model, by_band in areas.items()}
        cells = people[band].tolist()
        means.add_metric(AGE_SPECIFIC_AUC, in_band, probability, why_missing, term=labels[band], cells=cells)

    cases = means.by_outcome("band")[:, CASE]
    zero = means.cases * 0.0
    stratified = {}
    for model, by_band in areas.items():
        bands_with_both = np.flatnonzero(placements[model].has_pairs)
        weighted_sum = sum((cases[band] * by_band[band] for band in bands_with_both), zero)
        stratified[model] = weighted_sum / sum(cases[bands_with_both], zero)
    means.add_metric(AGE_STRATIFIED_AUC, stratified, probability, why_missing)
    return means
