"""`min_cell_count`: no subtraction of published numbers gives a count from 1 to 9.

Each test works only from the tables that a run publishes, and checks what it finds against the cohort.
"""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from support import cohort, curve, flat, given_risks, metric, oe, rows, tied_cohort, validate

from riskspark.core.metrics import find_metric
from riskspark.core.notes import Note, PeopleCount
from riskspark.core.result_rows import ResultRows
from riskspark.output import disclosure
from riskspark.output.disclosure import word_notes

LIMIT = 10
MODEL = flat(0.03, 0.02, relative_risk="rr")
ROW_NAME = ["model", "cause", "method", "horizon", "grouping", "group"]


def is_small(count):
    return 0 < abs(round(count, 6)) < LIMIT


def people(size, seed):
    """Simulate a cohort whose relative risks never change, so that people stay in their deciles."""
    random = np.random.default_rng(seed)
    rr = np.exp(0.7 * random.normal(size=size))
    times = np.stack([random.uniform(5, 9, size), random.exponential(30 / rr), random.exponential(50, size)])
    return cohort(
        entry_age=random.uniform(45, 60, size).round(1),
        follow_up=times.min(axis=0).round(3) + 0.0005,
        event=times.argmin(axis=0),
        rr=rr,
        site=random.choice(list("abcde"), size, p=[0.45, 0.3, 0.15, 0.06, 0.04]),
    )


def published(data, **keys):
    return validate(data, MODEL, min_cell_count=LIMIT, **keys)


def follows_from(equations, target):
    """Say whether adding and subtracting the published sums `equations` gives the sum `target`."""
    equations = np.array(equations, dtype=float)
    return np.linalg.matrix_rank(np.vstack([equations, target])) == np.linalg.matrix_rank(equations)


def indicator(size, members):
    return np.isin(np.arange(size), members)


def runs_of(size):
    """List every run of neighbouring groups."""
    return [range(start, end) for start, end in combinations(range(size + 1), 2)]


def published_sums_of_deciles(results, cause, method):
    deciles = oe(results, "decile", cause, method).observed.notna().to_numpy()
    quintiles = oe(results, "quintile", cause, method).observed.notna().to_numpy()
    equations = [np.ones(10)]
    equations += [indicator(10, [k]) for k in np.flatnonzero(deciles)]
    equations += [indicator(10, [2 * k, 2 * k + 1]) for k in np.flatnonzero(quintiles)]
    return equations


@pytest.mark.parametrize(("size", "seed"), [(500, 0), (700, 1), (900, 2), (1200, 3), (1500, 4)])
def test_quintiles_give_back_no_hidden_decile_and_no_small_run_of_deciles(size, seed):
    data = people(size, seed)
    keys = {"analyses": "calibration", "quintiles": True}
    exact = validate(data, MODEL, **keys)

    results = published(data, **keys)

    for cause in ("disease", "competing"):
        for method in ("cumulative_hazard", "complete_follow_up"):
            equations = published_sums_of_deciles(results, cause, method)
            events = oe(exact, "decile", cause, method).observed.to_numpy()
            hidden = np.flatnonzero(oe(results, "decile", cause, method).observed.isna())
            assert not [k for k in hidden if follows_from(equations, indicator(10, [k]))]
            known_runs = [run for run in runs_of(10) if follows_from(equations, indicator(10, run))]
            assert not [run for run in known_runs if is_small(events[run].sum())]


def test_a_quintile_is_shown_where_only_its_deciles_are_too_small():
    six_cases_in_a_hundred = np.resize([1] * 6 + [0] * 94, 1000)
    data = cohort(rr=np.linspace(1, 2, 1000), follow_up=6.0, event=six_cases_in_a_hundred)

    results = published(data, analyses="calibration", quintiles=True)

    assert oe(results, "decile").observed.isna().all()
    assert oe(results, "quintile").observed.tolist() == [12] * 5


@pytest.mark.parametrize("quintiles", [True, False])
def test_no_other_table_gives_a_hidden_decile(quintiles):
    cases_by_decile = [40, 40, 40, 40, 40, 40, 40, 40, 4, 60]
    event = np.concatenate([[1] * cases + [0] * (100 - cases) for cases in cases_by_decile])
    data = cohort(rr=np.linspace(1, 2, 1000), follow_up=np.where(event, 0.5, 6.0), event=event)

    results = published(data, quintiles=quintiles, methods=["cumulative_hazard", "aalen_johansen"])

    hidden = oe(results, "decile").query("observed.isna()").group.tolist()
    assert hidden == ["9", "10"]
    assert rows(results.metrics, metric="observed_risk", grouping="decile", group="10").estimate.isna().all()
    assert curve(results, "observed_count", "decile", group="10", cause="disease").empty
    assert curve(results, "observed_in_year", "decile", group="10", cause="disease").empty
    assert not curve(results, "observed_count", "decile", group="1", cause="disease").empty


LANDMARK_RUNS = [  # The cohort's size, its seed, and the landmarks.
    (900, 0, [0, 0.1]),
    (900, 1, [0, 1]),
    (900, 2, [0, 0.5, 2]),
    (400, 27, [0, 1.1, 1.2, 3]),
    (400, 21, [2, 0]),
    (900, 5, [0, "age:55"]),
    (900, 6, ["age:58", "age:60"]),
]


@pytest.fixture(scope="module", params=LANDMARK_RUNS, ids=str)
def landmark_run(request):
    size, seed, landmarks = request.param
    data = people(size, seed)
    keys = {"landmarks": landmarks, "group_by": "site", "quintiles": True, "horizons": 3}
    keys |= {"analyses": ["calibration", "time_curves"], "methods": ["cumulative_hazard", "complete_follow_up"]}
    return data, validate(data, MODEL, **keys), published(data, **keys)


def landmark_pairs(results):
    return combinations(results.calibration.landmark.unique(), 2)


def test_like_rows_of_two_landmarks_differ_by_no_small_count(landmark_run):
    _, _, results = landmark_run
    table = results.calibration.assign(without_event=lambda table: table.n - table.observed)

    for first, second in landmark_pairs(results):
        both = pd.merge(rows(table, landmark=first), rows(table, landmark=second), on=ROW_NAME)
        for column in ("n", "observed", "without_event"):
            differences = (both[f"{column}_x"] - both[f"{column}_y"]).dropna()
            assert not any(map(is_small, differences))


@pytest.mark.parametrize("grouping", ["site", "age_band", "risk_group"])
@pytest.mark.parametrize("cause", ["disease", "competing"])
def test_totals_give_back_no_small_difference_between_landmarks(landmark_run, grouping, cause):
    _, exact, results = landmark_run

    for pair in landmark_pairs(results):
        table = oe(exact, grouping, cause).query("landmark in @pair")
        events = table.observed.to_numpy()
        equations = list(np.eye(len(table))[results.calibration.observed[table.index].notna()])
        equations.append(np.zeros(len(table)))
        for landmark in pair:
            if oe(results, cause=cause, landmark=landmark).observed.notna().item():
                equations.append(table.landmark == landmark)
        sign = np.where(table.landmark == pair[0], 1, -1)
        groups = table.group.unique()
        for chosen in [*combinations(groups, 1), *combinations(groups, 2), groups]:
            difference = sign * table.group.isin(chosen).to_numpy()
            assert not (is_small(difference @ events) and follows_from(equations, difference)), chosen


def published_spans(results, landmark, cause):
    """List the spans of time since entry whose events are published at this landmark."""
    start = float(landmark)
    where = {"cause": cause, "landmark": landmark}
    years = oe(results, "follow_up_year", **where).dropna(subset="observed").group.astype(int).tolist()
    years += curve(results, "observed_in_year", **where).x.tolist()
    spans = [(start + year - 1, start + year) for year in years]
    spans += [(start, start + x) for x in curve(results, "observed_count", **where).x]
    if oe(results, **where).observed.notna().item():
        spans.append((start, np.inf))
    if oe(results, method="complete_follow_up", **where).observed.notna().item():
        spans.append((start, start + 3))
    return [(round(begin, 6), round(end, 6)) for begin, end in spans]


def connected_times(spans):
    """Group the times between which the number of events follows by adding and subtracting spans."""
    groups = []
    for span in map(set, spans):
        touched = [group for group in groups if group & span]
        groups = [group for group in groups if not group & span]
        groups.append(span.union(*touched))
    return groups


@pytest.mark.parametrize(("cause", "code"), [("disease", 1), ("competing", 2)])
def test_the_years_curves_and_totals_of_all_landmarks_fix_no_small_count(landmark_run, cause, code):
    data, _, results = landmark_run
    landmarks = [landmark for landmark in results.calibration.landmark.unique() if "age" not in landmark]
    event_times = np.sort(data.follow_up[data.event == code])

    spans = [span for landmark in landmarks for span in published_spans(results, landmark, cause)]

    for times in connected_times(spans):
        events_between = np.diff(np.searchsorted(event_times, sorted(times), side="right"))
        assert not any(map(is_small, events_between)), sorted(times)


def test_a_landmark_too_close_to_the_last_is_hidden_and_the_next_is_shown():
    data = people(3000, 0)

    results = published(data, landmarks=[0, 0.02, 2], group_by="site", horizons=3)

    assert is_small((data.follow_up <= 0.02).sum())
    assert rows(results.calibration, landmark="0.02").observed.isna().all()
    assert rows(results.metrics, landmark="0.02").estimate.isna().all()
    assert rows(results.curves, landmark="0.02").empty
    for landmark in ("0", "2"):
        assert oe(results, landmark=landmark).oe.notna().all()
        assert oe(results, "site", landmark=landmark).oe.notna().sum() >= 3
        assert np.isfinite(metric(results, "auc", landmark=landmark).estimate)
    assert oe(results, "follow_up_year", landmark="0").oe.notna().sum() >= 5


def test_notes_are_worded_last_from_their_fields():
    results = ResultRows()
    note = Note("example", "{column}: {rows:,} were left out.", column="3 cases", rows=PeopleCount(4))
    results.notes += [note, Note("nested", "At entry, {note}", note=note)]
    results.add("metrics", note=note)

    word_notes(results, LIMIT)

    masked = "3 cases: fewer than 10 were left out."
    assert results.notes == [masked, f"At entry, {masked}"]
    assert results.rows["metrics"] == [{"note": masked}]


def measure_of(table, row):
    if table == "calibration":
        return find_metric("oe", table)
    return find_metric(row["metric" if table == "metrics" else "curve"], table)


def has_a_number(row):
    return any(row.get(column) is not None for column in ("observed", "estimate", "y", "p_value"))


@pytest.mark.parametrize("weighted", [False, True])
def test_each_row_of_a_measure_that_reveals_counts_lists_them(weighted, monkeypatch):
    seen = []
    monkeypatch.setattr(disclosure, "word_notes", lambda results, _: seen.append(results))
    monkeypatch.setattr(disclosure.Suppression, "is_small", lambda *_: False)
    data = tied_cohort(400, 1) if weighted else tied_cohort(400, 1).drop(columns="weight")
    models = [flat(0.05, 0.05, end=72, relative_risk="rr"), *given_risks("b")]
    costs = {"false_negative": 5, "false_positive": 1}

    validate(data, models, analyses="all", group_by="site", costs=costs, quintiles=True, min_cell_count=2)

    (results,) = seen
    without_cells = set()
    for table in ("calibration", "metrics", "curves"):
        for row in filter(has_a_number, results.rows[table]):
            measure = measure_of(table, row)
            if measure.reveals and not row.get("cells"):
                without_cells.add(measure.name)
    assert not without_cells
