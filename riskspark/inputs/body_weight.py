"""Telling body weight from a sampling weight, by its values and by how it rises with height and BMI."""

from collections import Counter

import numpy as np
import pandas as pd

from riskspark.core.arrays import Floats
from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.inputs import values
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.header import loosely

LIGHTEST_BODY = 30
HEAVIEST_BODY = 500
"""Nearly all adults weigh between these, in kilograms and in pounds."""
SHARE_IN_RANGE = 0.95
MEDIAN_BODY = (45, 260)
QUARTILE_RATIO = (1.08, 1.7)
"""The bounds of the upper quartile of body weight over the lower. It is about 1.3 in most cohorts."""
FEWEST_DISTINCT_WEIGHTS = 15
"""A design of a few strata has a few weights."""

LEAST_CORRELATION = {"bmi": 0.5, "height": 0.25}
"""The rank correlations with these that show body weight. They are about 0.85 and 0.45 in adults."""
LEAST_Z = 4.0
_BODY_SIZE_OF_COLUMN = {
    **dict.fromkeys(("bmi", "body_mass_index"), "bmi"),
    **dict.fromkeys(("height", "height_cm", "height_m", "height_in", "ht"), "height"),
}

WEIGHT_IS_NOT_A_SAMPLING_WEIGHT = define_check(
    CheckSpec(
        name="weight_is_not_a_sampling_weight",
        fires_when=(
            "A column `weight` that the job does not name looks like kilograms or pounds: "
            f"{SHARE_IN_RANGE:.0%} of it is from {LIGHTEST_BODY} to {HEAVIEST_BODY}, its median is from "
            f"{MEDIAN_BODY[0]} to {MEDIAN_BODY[1]}, its quartiles differ by a factor of "
            f"{QUARTILE_RATIO[0]:g} to {QUARTILE_RATIO[1]:g}, and it has {FEWEST_DISTINCT_WEIGHTS} or more "
            "whole values. It is still used, unless in the first rows its rank correlation is "
            f"{LEAST_CORRELATION['bmi']:g} or more with a column `bmi`, or {LEAST_CORRELATION['height']:g} or "
            f"more with `height`, and z is at least {LEAST_Z:g}."
        ),
        puts_in_doubt="Where body weight is used as a sampling weight, every count and estimate is wrong.",
        remedy=(
            "Write `input.columns: {weight: null}` if it is body weight, "
            "and `{weight: weight}` if it is a sampling weight."
        ),
    )
)


def reference_weight_warnings(weight: Floats) -> list[CheckWarning]:
    """Return a warning if the weights of a model's reference population look like body weights."""
    if not looks_like_body_weight(by_whole_part(weight)):
        return []
    template = (
        "The column weight of `reference` was used as a sampling weight, but its values look like kilograms or "
        "pounds. If it is body weight, the baseline and every risk are biased: rename it in that table. "
        "If it is a sampling weight, divide it by its mean, which changes no risk."
    )
    return [WEIGHT_IS_NOT_A_SAMPLING_WEIGHT.warning(template)]


def by_whole_part(weight: Floats) -> Counter[int]:
    """Count the positive weights by their whole part. Those that are too heavy for a body share one count."""
    whole_part = np.minimum(weight[weight > 0], HEAVIEST_BODY + 1).astype(np.int64)
    rows = np.bincount(whole_part)
    return Counter({int(value): int(rows[value]) for value in np.flatnonzero(rows)})


def looks_like_body_weight(rows_by_weight: Counter[int]) -> bool:
    """Say whether weights, counted by `by_whole_part`, are spread as adults' kilograms or pounds are."""
    if len(rows_by_weight) < FEWEST_DISTINCT_WEIGHTS:
        return False
    weights, rows = np.array(sorted(rows_by_weight.items())).T
    share_in_range = rows[(weights >= LIGHTEST_BODY) & (weights <= HEAVIEST_BODY)].sum() / rows.sum()
    lower, median, upper = weights[np.searchsorted(np.cumsum(rows) / rows.sum(), [0.25, 0.5, 0.75])]
    return bool(
        share_in_range >= SHARE_IN_RANGE
        and MEDIAN_BODY[0] <= median <= MEDIAN_BODY[1]
        and QUARTILE_RATIO[0] <= upper / lower <= QUARTILE_RATIO[1]
    )


def column_that_shows_body_weight(column_map: ColumnMap) -> str | None:
    """Return the input's column of BMI or height with which, in the first rows, `weight` rises as bodies do."""
    body_sizes = [name for name in column_map.names if loosely(name) in _BODY_SIZE_OF_COLUMN]
    if not body_sizes or column_map.lacks("weight"):
        return None
    first_rows = column_map.first_rows(["weight", *body_sizes])
    weight = values.numbers(first_rows["weight"]).values
    if not looks_like_body_weight(by_whole_part(weight)):
        return None
    for name in body_sizes:
        size = values.numbers(first_rows[name]).values
        if _rise_together(weight, size, LEAST_CORRELATION[_BODY_SIZE_OF_COLUMN[loosely(name)]]):
            return column_map.theirs(name)
    return None


def _rise_together(weight: Floats, size: Floats, least_correlation: float) -> bool:
    """Say whether Spearman's correlation r is large enough, and so is its z = r sqrt(n - 1)."""
    has_both = (weight > 0) & (size > 0)
    weight = weight[has_both]
    size = size[has_both]
    if not (len(weight) and np.ptp(weight) and np.ptp(size)):
        return False
    correlation = pd.Series(weight).rank().corr(pd.Series(size).rank())
    return bool(correlation >= least_correlation and correlation * np.sqrt(len(weight) - 1) >= LEAST_Z)
