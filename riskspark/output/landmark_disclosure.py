"""What `min_cell_count` hides so that no small count is the difference between two landmarks' rows.

The people at a later landmark are those at an earlier one, less those who left in between. So a count at the
earlier landmark, less the like count at the later one, is a count of people too. There are four rules:

1. A landmark whose totals are within a small count of an earlier landmark's is hidden, since its groups would
   add up to those totals.
2. Any other row reveals its differences from the like rows of other landmarks, as it reveals its own counts.
3. Only the first landmark gives events by time of follow-up. A later one would give the same events again, in
   steps that are cut at other times.
4. A later landmark's totals fix how many events the first landmark had by that time. The first landmark's
   years and curves keep clear of those numbers.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence

from riskspark.core.result_rows import Row
from riskspark.output.suppression import Counts, Suppression, name_of

_PEOPLE = 0
_EVENTS = 1
"""The places of these two counts in the `cells` of a row of `calibration`."""


class _Landmark:
    """The rows of one landmark."""

    def __init__(self, name: str, rows: list[Row]) -> None:
        self.name = name
        self.rows = rows
        self.totals = [row for row in rows if _is_calibration(row) and row["grouping"] == "overall"]
        self._by_name: dict[Hashable, dict[str, Row]] = defaultdict(dict)
        for row in rows:
            self._by_name[name_of(row, "model", "landmark")][row.get("model", "")] = row

    def like(self, row: Row) -> Row | None:
        """Return this landmark's row of the same name.

        Models that were fitted at each landmark may have different names, so another model's row will do.
        """
        by_model = self._by_name.get(name_of(row, "model", "landmark"), {})
        return by_model.get(row.get("model", "")) or next(iter(by_model.values()), None)


def protect_between_landmarks(rows: Sequence[Row], suppression: Suppression) -> list[list[Row]]:
    """Apply the four rules, and return the sets of rows that must be hidden all together or not at all."""
    by_landmark = defaultdict(list)
    for row in rows:
        if row.get("landmark") is not None:
            by_landmark[row["landmark"]].append(row)
    if len(by_landmark) < 2:
        return []

    landmarks: list[_Landmark] = []
    for name, its_rows in by_landmark.items():
        landmark = _Landmark(name, its_rows)
        for earlier in landmarks:
            _hide_if_totals_are_close(landmark, earlier, suppression)
        if landmarks:
            suppression.hide(row for row in its_rows if counts_events_by_time(row))
        landmarks.append(_Landmark(name, [row for row in its_rows if not suppression.is_hidden(row)]))

    for position, landmark in enumerate(landmarks):
        _add_differences(landmark, landmarks[:position], landmarks[position + 1 :], suppression)
    _keep_clear_of_later_totals(landmarks, suppression)
    return _same_events_in_an_age_band(landmarks)


def _is_calibration(row: Row) -> bool:
    return "observed" in row


def _is_year(row: Row) -> bool:
    return _is_calibration(row) and row["grouping"] == "follow_up_year"


def counts_events_by_time(row: Row) -> bool:
    """Say whether a row gives the events of one year of follow-up, or those up to a time."""
    is_point_in_time = "curve" in row and "cause" in row and "running" in row
    return is_point_in_time or _is_year(row) or row.get("curve") == "observed_in_year"


def _hide_if_totals_are_close(landmark: _Landmark, earlier: _Landmark, suppression: Suppression) -> None:
    """Apply rule 1."""
    for total in landmark.totals:
        earlier_total = earlier.like(total)
        if suppression.is_hidden(total) or earlier_total is None:
            continue
        if suppression.any_small_gap(total["cells"], earlier_total["cells"]):
            suppression.hide(_rows_that_depend_on(total, landmark))


def _rows_that_depend_on(total: Row, landmark: _Landmark) -> list[Row]:
    """Return the rows that rest on the same people and events as this total of `calibration`."""
    if total["horizon"] is not None:
        shared = ["cause", "method", "horizon"]
    elif total["cause"] == "competing":
        shared = ["cause"]
    else:
        return landmark.rows
    return [row for row in landmark.rows if all(row.get(column) == total[column] for column in shared)]


def _add_differences(
    landmark: _Landmark, earlier: list[_Landmark], later: list[_Landmark], suppression: Suppression
) -> None:
    """Apply rule 2.

    The groups of `calibration` add up to totals, so a small difference hides a group at both landmarks. For any
    other row it is enough to hide the later one.
    """
    for row in landmark.rows:
        if counts_events_by_time(row):
            continue
        others = earlier + later if _is_calibration(row) else earlier
        for other in others:
            suppression.add_counts(row, _differences(row, other))


def _differences(row: Row, other: _Landmark) -> Counts:
    """Return the counts that a row reveals beside the other landmark's like row."""
    cells = row["cells"]
    if row.get("horizon") is not None and not _is_calibration(row):
        # A horizon moves with its landmark, so the cases by one are not among the cases by the other. Only the
        # first count, of those that the measure rests on, is a part of the other landmark's.
        cells = cells[:1]
    like_row = other.like(row)
    other_cells = like_row["cells"] if like_row else [0.0] * len(cells)
    pairs = enumerate(zip(cells, other_cells, strict=False))
    return {(other.name, place): count - other_count for place, (count, other_count) in pairs}


def _keep_clear_of_later_totals(landmarks: list[_Landmark], suppression: Suppression) -> None:
    """Apply rule 4."""
    first, *later = landmarks
    known = _known_running_counts(landmarks, suppression)
    people_later = {total["cells"][_PEOPLE] for each in later for total in each.totals if not total["horizon"]}

    def is_close(row: Row, running: float, grouping: str, group: str) -> bool:
        counts = known[row["cause"], grouping, group]
        return any(suppression.is_small(running - count) for count in counts)

    events_so_far: dict[Hashable, float] = defaultdict(float)
    for row in filter(counts_events_by_time, first.rows):
        if "running" in row and is_close(row, row["running"][0], row["grouping"], row["group"]):
            suppression.hide([row])
        elif _is_year(row) or row.get("curve") == "observed_in_year":
            line = name_of(row, "group") if _is_year(row) else name_of(row, "x")
            population = ("overall", "all") if _is_year(row) else (row["grouping"], row["group"])
            at_start = events_so_far[line]
            events_so_far[line] += row["cells"][_EVENTS]
            if is_close(row, at_start, *population) or is_close(row, events_so_far[line], *population):
                suppression.hide([row])
        if _is_year(row) and any(suppression.is_small(row["cells"][_PEOPLE] - n) for n in people_later):
            suppression.hide([row])


def _known_running_counts(landmarks: list[_Landmark], suppression: Suppression) -> dict[Hashable, set[float]]:
    """Return the first landmark's running counts of events that totals fix, by cause, grouping and group.

    The events before a landmark are the first landmark's total less its own. Adding the events within its
    horizon gives those by the horizon's end. A horizon's count that comes too close to another is hidden.
    """
    first = landmarks[0]
    known: dict[Hashable, set[float]] = defaultdict(set)
    before: dict[Hashable, float] = {}
    for landmark in landmarks:
        for row in landmark.rows:
            if not _is_calibration(row) or row["horizon"] is not None or _is_year(row):
                continue
            if at_first := first.like(row):
                all_events = at_first["cells"][_EVENTS]
                events_before = all_events - row["cells"][_EVENTS]
                known[row["cause"], row["grouping"], row["group"]] |= {events_before, all_events}
                if row["grouping"] == "overall":
                    before[landmark.name, row["cause"]] = events_before

    for landmark in landmarks:
        for total in landmark.totals:
            if total["horizon"] is None or (landmark.name, total["cause"]) not in before:
                continue
            by_horizon = before[landmark.name, total["cause"]] + total["cells"][_EVENTS]
            counts = known[total["cause"], "overall", "all"]
            if any(suppression.is_small(by_horizon - count) for count in counts):
                suppression.hide(_rows_that_depend_on(total, landmark))
            else:
                counts.add(by_horizon)
    return known


def _same_events_in_an_age_band(landmarks: list[_Landmark]) -> list[list[Row]]:
    """Return the rows that count the same events: an age band that everyone reaches after both landmarks."""
    same_events = defaultdict(list)
    for landmark in landmarks:
        for row in landmark.rows:
            if _is_calibration(row) and row["grouping"] == "age_band" and row["cells"][_EVENTS]:
                same_events[row["cause"], row["group"], row["cells"][_EVENTS]].append(row)
    return list(same_events.values())
