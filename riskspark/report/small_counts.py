"""What `min_cell_count` hides of the counts that the report takes from the run's record.

The aggregate tables are protected before they are written. The record in `runs` keeps its exact counts of rows.
"""

from itertools import combinations

from riskspark.report.finished import WHOLE_COHORT, FinishedRun

HIDDEN = "hidden"


def min_cell_count(run: FinishedRun) -> int:
    """Return the smallest count of people that the run may show, which is 0 if it hides nothing."""
    return run.settings.get("min_cell_count") or 0


def is_small(run: FinishedRun, count: int) -> bool:
    """Return whether a count of people is too small to show. Zero is not."""
    return 0 < count < min_cell_count(run)


def publishable(run: FinishedRun, count: int) -> str:
    """Return a count as text, or "fewer than 10" if it is too small to show."""
    return f"fewer than {min_cell_count(run)}" if is_small(run, count) else f"{count:,}"


def hides_people_at_landmarks(run: FinishedRun) -> bool:
    """Return whether the numbers of people at the landmarks, and so their totals, must be hidden.

    They must be if `calibration` hides one of them, if one is small, or if one differs by a small count from
    another or from the size of the cohort.
    """
    if not run.landmarks or not min_cell_count(run):
        return False
    if run.rows("calibration", grouping=WHOLE_COHORT, cause="disease", n=None):
        return True
    cohort_size = run.record["rows_in"] // len(run.landmarks)  # Each person is a row at each landmark.
    counts = [0, cohort_size, *run.settings["rows_at_landmarks"].values()]
    return any(is_small(run, abs(first - second)) for first, second in combinations(counts, 2))
