"""`min_cell_count`: hide what would reveal a count of people above zero and below the limit.

A row says which counts it reveals in `cells`. Beyond hiding those that are small, this stops the plain ways of
getting one back: subtracting the other groups from their total, a decile from its quintile, a point of a curve
from its neighbour, or one landmark's row from another's. It is a threshold rule, and no proof of privacy.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence

from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows, Row
from riskspark.output.landmark_disclosure import counts_events_by_time, protect_between_landmarks
from riskspark.output.suppression import Suppression, lines_along, name_of
from riskspark.statistics.settings import BUILT_IN_GROUPINGS

_NUMBERS = (
    *("n", "person_years", "observed", "expected", "oe", "oe_lower", "oe_upper"),
    *("estimate", "se", "lower", "upper", "p_value"),
)
_CURVES_OF_GROUPS = ("observed_in_year", "calibration_by_decile")
"""The points of these curves are groups in order, and not running totals."""


def hide_small_counts(results: ResultRows, min_cell_count: int) -> None:
    """Hide the rows that could reveal a small count, and mask the small counts in notes.

    A hidden row keeps its name, loses its numbers and says so in `note`. A hidden point of a curve is left out.
    """
    all_rows = [row for table in results.rows.values() for row in table]
    suppression = _choose_rows_to_hide([row for row in all_rows if row.get("cells")], min_cell_count)

    results.rows["curves"] = [row for row in results.rows["curves"] if not suppression.is_hidden(row)]
    why_hidden = Note("hidden_row", "hidden: it could reveal a count below {limit}", limit=min_cell_count)
    for row in filter(suppression.is_hidden, all_rows):
        row.update({column: None for column in _NUMBERS if column in row}, note=why_hidden)
    if len(suppression):
        results.notes.append(
            Note(
                "hidden_rows",
                "Rows, and points of curves, that could reveal a count below {limit} are hidden.",
                limit=min_cell_count,
            )
        )
    word_notes(results, min_cell_count)


def word_notes(results: ResultRows, min_cell_count: int | None) -> None:
    """Mask the small counts of people in the run's notes, and in each row's note or message.

    A row's note may be plain text, if it holds no count.
    """
    results.notes = [note.masked(min_cell_count) for note in results.notes]
    for table in results.rows.values():
        for row in table:
            for column in ("note", "message"):
                if isinstance(row.get(column), Note):
                    row[column] = row[column].masked(min_cell_count)


def _choose_rows_to_hide(rows: list[Row], min_cell_count: int) -> Suppression:
    suppression = Suppression(min_cell_count)
    linked_by_landmarks = protect_between_landmarks(rows, suppression)
    suppression.hide_small_rows(rows)
    for line in lines_along((row for row in rows if "running" in row), "x", "threshold"):
        suppression.hide_small_steps(line)

    # A subgroup's curve, less the cohort's, would show a few events in the other subgroups at each step.
    through_time = [row for row in rows if "curve" in row and "cause" in row]
    suppression.hide(row for row in through_time if row["grouping"] not in BUILT_IN_GROUPINGS)

    years = _rows_by_year(rows)
    linked = [*years.values(), *_linked_by_quintiles(rows), *linked_by_landmarks]
    _hide_complements(rows, linked, suppression)
    _hide_points_in_hidden_years(through_time, years, suppression)
    _hide_curves_of_hidden_deciles(rows, through_time, suppression)
    return suppression


def _hide_complements(rows: list[Row], linked: list[list[Row]], suppression: Suppression) -> None:
    """Hide further rows until no hidden count is a total less the shown groups.

    Each list in `linked` is hidden whole or not at all. A row that is hidden for one line may leave another
    line unsafe, so the rules are repeated until they hide nothing more.
    """
    ordered, unordered = _lines_with_totals(rows)
    hidden_before = -1
    while len(suppression) > hidden_before:
        hidden_before = len(suppression)
        for line in ordered:
            suppression.hide_neighbours(line)
        for line in unordered:
            suppression.hide_smallest_groups(line)
        for same_people in linked:
            suppression.hide_all_or_none(same_people)
        _hide_deciles_of_hidden_quintiles(rows, suppression)


def _lines_with_totals(rows: list[Row]) -> tuple[list[list[Row]], list[list[Row]]]:
    """Return the lines of groups that add up to a total: those that have an order, and those that have none."""
    # Only the lowest and the highest decile have curves, so those add up to no total.
    in_groups = (row for row in rows if not ("curve" in row and row["grouping"] == "decile"))
    ordered = []
    unordered = []
    for line in lines_along(in_groups, "group"):
        if line[0]["grouping"] in BUILT_IN_GROUPINGS or _is_quintile(line[0]):
            ordered.append(line)
        else:
            unordered.append(line)
    ordered += lines_along((row for row in rows if row.get("curve") in _CURVES_OF_GROUPS), "x")
    for side in ("from_group", "to_group"):
        unordered += lines_along((row for row in rows if side in row), side)
    return ordered, unordered


def _is_quintile(row: Row) -> bool:
    """Say whether a row is about a quintile of risk. A user's column of that name has no bounds."""
    return row.get("grouping") == "quintile" and "group_lower" in row


def _is_decile(row: Row) -> bool:
    return row.get("grouping") == "decile" and "observed" in row


def _quintile_of(row: Row) -> Hashable:
    """Return the name of the quintile that this row of `calibration`, a decile or a quintile, lies in."""
    quintile = (row["group_order"] + 1) // 2 if _is_decile(row) else row["group_order"]
    return name_of(row, "grouping", "group"), quintile


def _linked_by_quintiles(rows: list[Row]) -> list[list[Row]]:
    """Return the rows that a quintile ties together, if the run has quintiles.

    A quintile less one of its deciles is the other, so the two are hidden together. So is every other row that
    gives the same decile's counts, such as its observed risk.
    """
    if not any(map(_is_quintile, rows)):
        return []
    pairs = defaultdict(list)
    same_counts = defaultdict(list)
    for row in rows:
        if _is_decile(row):
            pairs[_quintile_of(row)].append(row)
        is_decile_row = row.get("grouping") == "decile" and "curve" not in row
        if is_decile_row or row.get("curve") == "calibration_by_decile":
            same_counts[row.get("landmark"), row["model"], row.get("horizon"), *row["cells"]].append(row)
    return [*pairs.values(), *same_counts.values()]


def _hide_deciles_of_hidden_quintiles(rows: list[Row], suppression: Suppression) -> None:
    """Hide the deciles that would add up to a hidden quintile."""
    hidden = {_quintile_of(row) for row in rows if _is_quintile(row) and suppression.is_hidden(row)}
    if hidden:
        suppression.hide(row for row in rows if _is_decile(row) and _quintile_of(row) in hidden)


def _hide_curves_of_hidden_deciles(rows: list[Row], points: list[Row], suppression: Suppression) -> None:
    """Hide a hidden decile's events through time, if their total would give a small count away.

    It does where the other hidden deciles add up to one, or where a quintile less it is another decile.
    """

    def decile(row: Row) -> Hashable:
        return row.get("landmark"), row["model"], row["cause"], row["grouping"], row["group"]

    points = list(filter(counts_events_by_time, points))
    deciles_with_curves = set(map(decile, points))
    has_quintiles = any(map(_is_quintile, rows))
    unsafe: set[Hashable] = set()
    for line in lines_along((row for row in rows if _is_decile(row) and row.get("horizon") is None), "group"):
        hidden = list(filter(suppression.is_hidden, line))
        without_curves = [row for row in hidden if decile(row) not in deciles_with_curves]
        if has_quintiles or suppression.add_up_to_a_small_count(without_curves):
            unsafe.update(map(decile, hidden))
    suppression.hide(point for point in points if decile(point) in unsafe)


def _year_key(row: Row, year: int) -> Hashable:
    group = row["group"] if "curve" in row else "all"
    return row.get("landmark"), row["model"], row["cause"], group, year


def _rows_by_year(rows: list[Row]) -> dict[Hashable, list[Row]]:
    """Return the rows that give the events of each year of follow-up, in `calibration` and in `curves`."""
    years = defaultdict(list)
    for row in rows:
        if row.get("curve") == "observed_in_year" and row["grouping"] in BUILT_IN_GROUPINGS:
            years[_year_key(row, int(row["x"]))].append(row)
        elif "observed" in row and row["grouping"] == "follow_up_year":
            years[_year_key(row, int(row["group"]))].append(row)
    return dict(years)


def _hide_points_in_hidden_years(
    points: Sequence[Row], years: dict[Hashable, list[Row]], suppression: Suppression
) -> None:
    """Hide the running counts that would split a run of hidden years."""

    def is_hidden_year(point: Row, year: int) -> bool:
        rows = years.get(_year_key(point, year), [])
        return any(map(suppression.is_hidden, rows))

    for point in points:
        year_before = math.ceil(point["x"])
        year_after = math.floor(point["x"]) + 1
        if "running" in point and is_hidden_year(point, year_before) and is_hidden_year(point, year_after):
            suppression.hide([point])
