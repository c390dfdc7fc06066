"""The column `weight`: whether it is a sampling weight or body weight, and the reading of it."""

from riskspark.core.arrays import Floats
from riskspark.core.checks import CheckWarning
from riskspark.core.errors import InputError
from riskspark.core.notes import Note
from riskspark.core.signs import Signs
from riskspark.inputs.body_weight import (
    WEIGHT_IS_NOT_A_SAMPLING_WEIGHT,
    by_whole_part,
    column_that_shows_body_weight,
    looks_like_body_weight,
)
from riskspark.inputs.cohort import ID_ROUTES
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.people import People
from riskspark.inputs.settings import Input
from riskspark.statistics.settings import Sampling

LARGEST_WEIGHT = 1e15


class WeightColumn:
    """Decides on the driver whether the rows have sampling weights, and reads them on the executors."""

    def __init__(self, column_map: ColumnMap, source: Input, sampling: Sampling | None) -> None:
        """Choose the column, if the input has one and it is a sampling weight."""
        self._sampling = sampling
        is_named = bool(source.columns.get("weight")) or "weight" in source.constants
        is_required = sampling is not None and sampling.design != "survey"
        self.is_used = is_required or _may_be_sampling_weight(column_map, source, sampling)
        """Whether the rows have sampling weights."""

        body_size = column_that_shows_body_weight(column_map) if self.is_used and not is_named else None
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
            people.rejections.signs.weights = by_whole_part(weight)
        return weight


def weight_warnings(signs: Signs) -> list[CheckWarning]:
    """Return a warning if the sampling weights, which the job does not name, look like body weights."""
    if not looks_like_body_weight(signs.weights):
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
