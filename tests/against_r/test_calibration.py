"""Every calibration statistic against R, on the simulated cohort of fixtures/make_calibration.R."""

import pandas as pd
import pytest
from support import FIXTURE_MODEL, FIXTURES, assert_same_numbers, oe, one, rows

import riskspark
from riskspark.statistics.calibration import slope
from riskspark.statistics.settings import METHODS

LAST_AGE = 85
SETTINGS = {
    "group_by": ["site"],
    "methods": METHODS,
    "calibration_covariates": {"sex": "categorical", "bmi": "numeric"},
}


def run(data=FIXTURES / "cohort.csv", engine="local"):
    return riskspark.validate(data, FIXTURE_MODEL, engine=engine, **SETTINGS)


@pytest.fixture(scope="module")
def results():
    return run()


def assert_agrees(table, fixture, keys, rel):
    blanks = dict.fromkeys(keys, "")
    joined = fixture.fillna(blanks).merge(table.fillna(blanks), on=keys, how="left", suffixes=("_r", ""))
    assert len(joined) == len(fixture)
    for column in fixture.columns.difference(keys):
        from_r = joined[f"{column}_r"].dropna()
        ours = joined[column][from_r.index]
        assert ours.tolist() == pytest.approx(from_r.tolist(), rel=rel, abs=0), column


@pytest.mark.parametrize("method", METHODS)
def test_observed_expected_and_intervals(results, method):
    fixture = rows(pd.read_csv(FIXTURES / "calibration.csv"), method=method)
    assert len(fixture) >= 46
    assert_agrees(results.calibration, fixture, ["cause", "method", "grouping", "group_order"], 1e-9)


def test_poisson_regressions(results):
    assert_agrees(results.coefficients, pd.read_csv(FIXTURES / "coefficients.csv"), ["fit", "term"], 1e-6)


def test_likelihood_ratio_and_heterogeneity_tests(results):
    fixture = pd.read_csv(FIXTURES / "metrics.csv")
    assert_agrees(results.metrics, fixture[fixture.df.notna()], ["metric", "grouping", "term"], 1e-9)


def test_random_effects_against_glmer(results):
    fixture = pd.read_csv(FIXTURES / "metrics.csv")
    # glmer takes its Hessian by finite differences.
    assert_agrees(results.metrics, fixture[fixture.df.isna()], ["metric", "grouping", "term"], 1e-5)


def test_follow_up_beyond_the_last_age_is_counted(results):
    people = pd.read_csv(FIXTURES / "cohort.csv")
    years_beyond = (people.entry_age + people.follow_up - LAST_AGE).round(6).clip(lower=0)
    cut = people[years_beyond > 0]
    events_cut = [sum(cut.event == 1), sum(cut.event == 2)]

    assert one(results.metrics, metric="cut_people").estimate == len(cut) > 0
    assert one(results.metrics, metric="cut_person_years").estimate == pytest.approx(years_beyond.sum())
    assert rows(results.metrics, metric="cut_events").estimate.tolist() == events_cut
    assert oe(results).person_years.item() == pytest.approx(people.follow_up.sum() - years_beyond.sum())
    assert any(f"{len(cut)} people was cut" in note for note in results.notes)


def test_regressions_made_in_passes_equal_those_made_on_the_driver(results, monkeypatch, set_limits):
    set_limits(regression_cells=10)
    monkeypatch.setattr(slope, "STEEPEST", -1.0)  # Every slope is then too steep for the condensed points.

    in_passes = run()

    assert in_passes.runs.passes.item() > results.runs.passes.item() + 3
    assert_same_numbers(results, in_passes)


def test_row_order_and_batch_size_change_nothing(results, set_limits):
    set_limits(batch_rows=97, risk_tally_rows=8)
    shuffled = pd.read_csv(FIXTURES / "cohort.csv").sample(frac=1, random_state=3)
    assert_same_numbers(results, run(shuffled))


@pytest.mark.spark
@pytest.mark.parametrize("partitions", [3, 7])
def test_spark_gives_the_same_numbers_however_it_is_partitioned(results, spark, partitions, set_limits):
    set_limits(summaries_on_driver=4)
    people = spark.createDataFrame(pd.read_csv(FIXTURES / "cohort.csv")).repartition(partitions, "bmi")
    assert_same_numbers(results, run(people, "spark"))
