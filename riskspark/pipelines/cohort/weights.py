"""The column `weight`: whether it is a sampling weight or body weight, and the reading of it."""

from collections import Counter

import numpy as np
import pandas as pd

from riskspark.core.arrays import Floats
from riskspark.core.checks import CheckSpec, CheckWarning, define_check
from riskspark.core.errors import InputError
from riskspark.core.notes import Note
from riskspark.core.signs import Signs
from riskspark.inputs import values
from riskspark.inputs.cohort import ID_ROUTES
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.header import loosely
from riskspark.inputs.people import People
from riskspark.inputs.settings import Input
from riskspark.statistics.settings import Sampling

LARGEST_WEIGHT = 1e15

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


class WeightColumn:
    """Decides on the driver whether the rows have sampling weights, and reads them on the executors."""

    def __init__(self, column_map: ColumnMap, source: Input, sampling: Sampling | None) -> None:
        """Choose the column, if the input has one and it is a sampling weight."""
        self._sampling = sampling
        is_named = bool(source.columns.get("weight")) or "weight" in source.constants
        is_required = sampling is not None and sampling.design != "survey"
        self.is_used = is_required or _may_be_sampling_weight(column_map, source, sampling)
        """Whether the rows have sampling weights."""

        body_size = _column_that_shows_body_weight(column_map) if self.is_used and not is_named else None
        if body_size:
            self.is_used = is_required
            column_map.notes.append(
                _shown_to_be_body_weight(column_map.theirs("weight"), body_size, is_required)
            )
        if self.is_used:
            column_map.choose(f"a {sampling.design} design" if sampling else "validation", ("weight",))
            column_map.notes.append(_taken_as_sampling_weight(column_map.theirs("weight"), sampling))

        # A job that gives a design vouches for its weights, unless it may have given it for the clusters alone.
        is_vouched_for = is_named or (sampling is not None and not sampling.cluster)
        self._is_in_doubt = not (is_vouched_for or body_size)

    def read(self, people: People) -> Floats:
        """Return the sampling weights, and reject the rows whose weight the design rules out."""
        weight = people.number("weight", high=LARGEST_WEIGHT)
        people.reject(weight < 1 / LARGEST_WEIGHT, "weight", "not above 0: give a weight, or drop the row")
        if self._sampling and self._sampling.design != "survey":
            people.reject(weight < 1 - 1e-9, "weight", "below 1: give 1 over the chance of being sampled")
        if self._is_in_doubt:
            people.rejections.signs.weights = _by_whole_part(weight)
        return weight


def weight_warnings(signs: Signs) -> list[CheckWarning]:
    """Return a warning if the sampling weights, which the job does not name, look like body weights."""
    if not _looks_like_body_weight(signs.weights):
        return []
    template = (
        "The column {column} was used as a sampling weight, but its values look like kilograms or pounds. "
        "If it is body weight, every count and estimate is wrong: hide it with input.columns: "
        "{{weight: null}}, or rename it with {{body_weight: {column}}}. "
        "If it is a sampling weight, {{weight: {column}}} says so."
    )
    return [WEIGHT_IS_NOT_A_SAMPLING_WEIGHT.warning(template, column=signs.names["weight"])]


def _may_be_sampling_weight(column_map: ColumnMap, source: Input, sampling: Sampling | None) -> bool:
    """Say whether the input has a column `weight` that, by its name, is a sampling weight.

    It is not if the job maps it to another name, or if it is in another letter case. If the ids' column shows
    that case to be the file's habit, the job must say which it is.
    """
    if not column_map.has("weight"):
        return False
    if not (column_map.is_exact("weight") or sampling):
        theirs = column_map.theirs("weight")
        mend = f"If it is one, map it with input.columns: {{weight: {theirs}}}"
        id_columns = [name for (name,) in ID_ROUTES if name in column_map.chosen]
        if not any(map(column_map.is_exact, id_columns)):
            raise InputError(f"Is {theirs} a sampling weight? {mend}; if not, with {{weight: null}}.")
        template = "The column {column} was not taken as a sampling weight. {mend}."
        column_map.notes.append(Note("weight_not_taken", template, column=theirs, mend=mend))
        return False
    is_mapped_to_another_name = "weight" in source.columns.values() and not source.columns.get("weight")
    return not is_mapped_to_another_name


def _taken_as_sampling_weight(column: str, sampling: Sampling | None) -> Note:
    template = (
        "The column {column} was taken as a sampling weight. "
        "If it is something else, such as body weight, hide it with input.columns: {{weight: null}}."
    )
    if not sampling:
        template += " Variances take people as drawn independently: give `sampling` if not."
    return Note("weight_taken", template, column=column)


def _shown_to_be_body_weight(column: str, body_size: str, is_used: bool) -> CheckWarning:
    template = "The column {column} looks like body weight, and rises with {body_size} as that does. "
    if is_used:
        template += (
            "The sampling design needs weights, so it was used, and every count and estimate may be wrong. "
            "Name the sampling weight with input.columns: {{weight: YOUR_COLUMN}}."
        )
    else:
        template += (
            "It was not used as a sampling weight, so no number is weighted. To confirm that, write "
            "input.columns: {{weight: null}}; to weight by it, {{weight: {column}}}."
        )
    return WEIGHT_IS_NOT_A_SAMPLING_WEIGHT.warning(template, column=column, body_size=body_size)


def _by_whole_part(weight: Floats) -> Counter[int]:
    """Count the positive weights by their whole part. Those that are too heavy for a body share one count."""
    whole_part = np.minimum(weight[weight > 0], HEAVIEST_BODY + 1).astype(np.int64)
    rows = np.bincount(whole_part)
    return Counter({int(value): int(rows[value]) for value in np.flatnonzero(rows)})


def _looks_like_body_weight(rows_by_weight: Counter[int]) -> bool:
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


def _column_that_shows_body_weight(column_map: ColumnMap) -> str | None:
    """Return the input's column of BMI or height with which, in the first rows, `weight` rises as bodies do."""
    body_sizes = [name for name in column_map.names if loosely(name) in _BODY_SIZE_OF_COLUMN]
    if not body_sizes or column_map.lacks("weight"):
        return None
    first_rows = column_map.first_rows(["weight", *body_sizes])
    weight = values.numbers(first_rows["weight"]).values
    if not _looks_like_body_weight(_by_whole_part(weight)):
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
