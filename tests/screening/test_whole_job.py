"""A screening job gives the same numbers by every path, finds the simulated truth, and refuses bad jobs."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from screening_support import MODEL, derived_rounds, ready_rounds, registry
from support import assert_same_numbers, estimates

import riskspark
from riskspark.simulation import exams as simulation

EXAMS = ready_rounds()
AGGREGATE_TABLES = ("coefficients", "calibration", "metrics")


@pytest.fixture(scope="module")
def plain():
    return riskspark.screening(EXAMS, MODEL, folds=0)


def test_rows_with_a_count_give_the_numbers_of_single_exams(plain):
    columns = ["age", "interval", "family_history", "year", "outcome", "competing"]
    counted = EXAMS[columns].value_counts(dropna=False).reset_index()

    results = riskspark.screening(counted, MODEL, folds=0)

    assert len(counted) < len(EXAMS) / 2
    assert_same_numbers(plain, results, AGGREGATE_TABLES)


def test_a_fit_in_passes_gives_the_numbers_of_one_on_the_driver(plain):
    results = riskspark.screening(EXAMS, MODEL, folds=0, imputation={"sample": 1000})

    assert results.runs.passes.item() > 3
    assert_same_numbers(plain, results, AGGREGATE_TABLES)


def test_the_truth_of_the_simulated_registry_is_found():
    exams = riskspark.simulate_exams(150_000, risk=0.02)
    terms = ["I(age - 55)", "I((age - 55)**2)", "I(year - 2020)", "C(interval)"]
    terms += ["family_history", "postmenopausal", "false_positive"]
    truth = []
    for name, log_odds_ratios in simulation.OUTCOME.items():
        if name in simulation.LEVELS:
            terms.append(f"C({name}, levels={list(simulation.LEVELS[name])})")
        truth += [value for value in np.atleast_1d(log_odds_ratios) if value]

    results = riskspark.screening(
        exams,
        {"formula": " + ".join(terms), "competing_formula": "age"},
        folds=0,
        intervals=3,
        imputation={"sets": 4, "sweeps": 2, "sample": 30_000},
    )

    for name, share in (simulation.MISSING | {"competing": 0.128}).items():
        assert exams[name].isna().mean() == pytest.approx(share, abs=0.008)
    z_scores = (estimates(results)[1:] - truth) / estimates(results, column="se")[1:]
    assert abs(z_scores).max() < 3


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        ({"formula": "age + outcome"}, {}, "what the model predicts"),
        ({"formula": "age + C(interval)"}, {"intervals": 4}, "No exam has the interval 4"),
        ({"formula": "age"}, {"horizons": 6}, "put interval in the formula"),
        ({"formula": "age + interval"}, {"hold": {"yaer": 2020}}, "no formula has 'yaer'"),
        ({"formula": "age + interval + year"}, {"group_by": "year"}, "cannot make groups"),
        ({"formula": "age + flag"}, {}, "flag separates"),
        ({"formula": "age", "coefficients": {"age": 1}}, {}, "give one for intercept"),
        ({"type": "cox", "formula": "age"}, {}, "have type: screening"),
    ],
)
def test_a_wrong_job_is_refused(model, keys, message):
    exams = EXAMS.assign(flag=EXAMS.outcome.where(EXAMS.age > 60, 0))

    with pytest.raises(riskspark.RiskSparkError, match=message):
        riskspark.screening(exams, model, **keys)


def test_bad_rows_are_rejected():
    exams = EXAMS.astype({"outcome": object})
    exams.loc[0, "outcome"] = 2
    exams.loc[1, "outcome"] = None
    exams.loc[2, "age"] = -1
    with_a_duplicate = pd.concat([exams, exams[10:11]])

    rejected = riskspark.screening(with_a_duplicate, {"formula": "age"}, folds=0).rejected

    assert sorted(rejected.column) == ["age", "exam_id", "exam_id", "outcome", "outcome"]


def run_on_dated_records(exams, diagnoses, deaths):
    return riskspark.screening(
        exams,
        {"formula": "age + interval + postmenopausal + C(bmi)", "competing_formula": "age", "robust": True},
        diagnoses=diagnoses,
        deaths=deaths,
        records={"types": "dcis"},
        folds=2,
        imputation={"sets": 2, "sweeps": 2, "sample": 1000},
    )


@pytest.mark.spark
def test_spark_gives_the_local_numbers(spark):
    _, *tables = registry(1500, 0.06, missing=True)
    spark_tables = [spark.createDataFrame(pa.Table.from_pandas(table)).repartition(2) for table in tables]

    local = run_on_dated_records(*tables)
    on_spark = run_on_dated_records(*spark_tables)

    assert_same_numbers(local, on_spark, (*AGGREGATE_TABLES, "curves"))
    pd.testing.assert_frame_equal(derived_rounds(local), derived_rounds(on_spark))
