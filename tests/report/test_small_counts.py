"""With `min_cell_count`, no small count of people is shown, or follows from those that are."""

import re

import numpy as np
import pandas as pd
import pytest
from report.pages import Page
from support import cohort, curve, flat, given_risks, metric, oe, rows, tied_cohort, validate

MIN_CELL_COUNT = 10


def validate_with_a_tiny_site(**keys):
    """Nobody is censored before the horizon, so every share is a count over a total."""
    people = tied_cohort(900, 4).drop(columns="weight")
    people = people[(people.event > 0) | (people.follow_up > 5)]
    people.loc[people.index[people.event == 1][:3], "site"] = "tiny"
    people.loc[people.index[-2:], "entry_age"] = None
    models = [flat(0.05, 0.05, end=72, relative_risk="rr"), *given_risks("b")]
    return validate(people, models, analyses="all", group_by="site", **keys)


@pytest.fixture(scope="module")
def disclosed():
    return validate_with_a_tiny_site()


@pytest.fixture(scope="module")
def protected(tmp_path_factory):
    return validate_with_a_tiny_site(min_cell_count=MIN_CELL_COUNT, report=tmp_path_factory.mktemp("page"))


def any_is_small(counts):
    counts = np.abs(np.asarray(counts, dtype=float)).round(6)
    return ((counts > 0) & (counts < MIN_CELL_COUNT)).any()


def is_hidden(table):
    return table.note.str.startswith("hidden", na=False)


def test_no_small_count_shows_in_calibration(disclosed, protected):
    table = protected.calibration
    hidden_numbers = table[is_hidden(table)][["n", "person_years", "observed", "expected", "oe", "oe_lower"]]

    assert any_is_small(disclosed.calibration.observed)
    assert 0.05 < is_hidden(table).mean() < 0.7
    assert not any_is_small(table.observed)
    assert not any_is_small(table.n)
    assert hidden_numbers.isna().all().all()


def test_rows_that_are_not_hidden_are_unchanged(disclosed, protected):
    is_shown = ~is_hidden(protected.calibration)

    pd.testing.assert_frame_equal(
        disclosed.calibration[is_shown].drop(columns=["run_id", "note"]),
        protected.calibration[is_shown].drop(columns=["run_id", "note"]),
        check_dtype=False,
    )
    assert metric(protected, "auc", "b").estimate == metric(disclosed, "auc", "b").estimate


def test_no_small_count_follows_from_a_total(disclosed, protected):
    hidden_rows = disclosed.calibration[is_hidden(protected.calibration)]

    hidden_totals = hidden_rows.groupby(["model", "cause", "method", "grouping"])["observed"].sum()

    assert not any_is_small(hidden_totals)


def test_a_tiny_group_has_no_metrics_and_no_curves(protected):
    assert rows(protected.metrics, group="tiny").estimate.isna().all()
    assert rows(protected.curves, group="tiny").empty


@pytest.mark.parametrize("margin", ["from_group", "to_group"])
def test_no_small_count_follows_from_the_reclassification_table(disclosed, protected, margin):
    moves = rows(disclosed.metrics, metric="reclassified_cases", grouping="overall")
    hidden = protected.metrics.estimate[moves.index].isna()
    total_is_shown = moves.groupby(margin).estimate.transform("sum") > 9.5

    hidden_totals = moves[hidden & total_is_shown].groupby(margin).estimate.sum()

    assert any_is_small(moves.estimate)
    assert not any_is_small(moves.estimate[~hidden])
    assert not any_is_small(hidden_totals)


def test_no_small_count_follows_from_the_steps_of_the_roc_curve(disclosed, protected):
    cases = rows(disclosed.metrics, metric="reclassified_cases", grouping="overall").estimate.sum()

    disclosed_steps = cases * curve(disclosed, "roc", model="flat").y.diff()
    protected_steps = cases * curve(protected, "roc", model="flat").y.diff()

    assert any_is_small(disclosed_steps)
    assert not any_is_small(protected_steps)
    assert len(protected_steps) > 3


def test_no_small_count_follows_from_the_steps_of_the_cumulative_count(disclosed, protected):
    disclosed_steps = curve(disclosed, "observed_count", model="flat", cause="disease").y.diff()
    protected_steps = curve(protected, "observed_count", model="flat", cause="disease").y.diff()

    assert any_is_small(disclosed_steps)
    assert not any_is_small(protected_steps)
    assert len(protected_steps) > 3


def test_the_page_hides_small_counts(protected):
    text = Page(protected.report).text

    assert "Rows read hidden Rejected fewer than 10" in text
    assert "tiny - - - hidden" in text


def test_the_notes_hide_small_counts(disclosed, protected):
    assert re.search(r" \d cases", " ".join(disclosed.notes))
    assert "fewer than 10 cases" in " ".join(protected.notes)


def periods_with_a_shown_count(results):
    """Return the start and end of each period of follow-up whose count of cases some table shows."""
    shown_years = oe(results, "follow_up_year").dropna(subset="observed").group.astype(int)
    years_on_curve = curve(results, "observed_in_year", cause="disease").x
    cumulative_times = curve(results, "observed_count", cause="disease").x
    periods = [(0, 99)]
    periods += [(0, time) for time in cumulative_times]
    periods += [(year - 1, year) for year in (*shown_years, *years_on_curve)]
    return periods


def times_with_a_known_count(periods):
    """Return the times up to which the count follows, by adding and subtracting the counts of the periods."""
    known = {0}
    for _ in periods:
        for start, end in periods:
            if start in known or end in known:
                known |= {start, end}
    return sorted(known)


@pytest.mark.parametrize("seed", range(4))
def test_yearly_and_cumulative_counts_together_fix_no_small_count(seed):
    people = tied_cohort(330, seed).drop(columns="weight")
    case_times = np.sort(people.follow_up[people.event == 1])

    results = validate(
        people, analyses=["calibration", "time_curves"], group_by="site", min_cell_count=MIN_CELL_COUNT
    )

    times = times_with_a_known_count(periods_with_a_shown_count(results))
    cases_by_then = np.searchsorted(case_times, times, side="right")
    assert len(times) > 3
    assert not any_is_small(np.diff(cases_by_then))
    assert rows(results.curves, grouping="site").empty


def test_a_small_reference_group_hides_the_standard_errors_that_would_reveal_it():
    people = cohort(follow_up=2.0, event=[1] * 3 + [0] * 97 + [1, 0] * 50, rr=[0.5] * 100 + [3.0] * 100)

    results = validate(people, flat(relative_risk="rr"), analyses="calibration", min_cell_count=MIN_CELL_COUNT)

    assert rows(results.coefficients, fit="calibration_joint").se.isna().all()
