"""Screening rounds: against formulas written out, brute force, and the simulated registry's truth."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit
from scipy.stats import rankdata
from support import assert_same_numbers, estimates, metric, oe, pandas, rows

import riskspark
from riskspark import RiskSparkError, cli
from riskspark.inputs.values import key_numbers
from riskspark.kernels.random import drawn_fold
from riskspark.simulation import exams as simulation


def registry(rows, risk=0.03, missing=False):
    parts = zip(*simulation.registry_chunks(rows, 1, risk, missing), strict=True)
    return simulation.Registry(*(pa.concat_tables(each).to_pandas() for each in parts))


REGISTRY = registry(6000)
EXAMS = REGISTRY.rounds
MODEL = {
    "name": "m",
    "formula": "I(age - 55) + I((age - 55)**2) + C(interval) + family_history * I(age - 55) + I(year - 2020)",
}


def design(data):
    age = data.age - 55
    columns = [
        age**0,
        age,
        age**2,
        data.interval == 2,
        data.interval == 3,
        data.family_history,
        data.year - 2020,
        data.family_history * age,
    ]
    return np.column_stack(columns).astype(float)


def logistic(x, y):
    beta, y = np.zeros(x.shape[1]), np.asarray(y)
    for _ in range(25):
        p = expit(x @ beta)
        beta = beta + (covariance := np.linalg.inv(x.T * (p * (1 - p)) @ x)) @ (x.T @ (y - p))
    return beta, covariance, -2 * np.log(np.where(y, p, 1 - p)).sum()


def cumulative(results, data, interval, years=6):
    risk, reached = 0, 1
    for later in np.arange(0, years, interval):
        x = design(data.assign(age=data.age + later, interval=interval, year=EXAMS.year.max()))
        found, other = (expit(x @ estimates(results, name)) for name in ("disease", "competing"))
        risk, reached = risk + reached * (1 - other) * found, reached * (1 - other) * (1 - found)
    return risk


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return riskspark.screening(
        EXAMS,
        MODEL | {"robust": True, "check_shape": "age"},
        horizons=[6, 5],
        output=tmp_path_factory.mktemp("rounds"),
    )


def test_errors_clustered_by_woman(results):
    for name, column in (("disease", "outcome"), ("competing", "competing")):
        data = EXAMS.dropna(subset=column)
        beta, covariance, _ = logistic(x := design(data), data[column])
        scores = (
            pd.DataFrame(x * (data[column] - expit(x @ beta)).to_numpy()[:, None])
            .groupby(data.person_id.to_numpy())
            .sum()
            .to_numpy()
        )
        np.testing.assert_allclose(estimates(results, name), beta, rtol=1e-8)
        np.testing.assert_allclose(
            estimates(results, name, "se") ** 2, np.diag(covariance @ scores.T @ scores @ covariance), rtol=1e-7
        )


@pytest.mark.parametrize(("interval", "years"), [(1, 6), (2, 5), (3, 6)])
def test_each_exam_s_cumulative_risk(results, interval, years):
    found = (
        rows(results.scores, scenario=f"every-{interval}", horizon=str(years))
        .set_index("exam_id")
        .absolute_risk
    )
    np.testing.assert_allclose(
        found[EXAMS.exam_id.astype(str)], cumulative(results, EXAMS, interval, years), rtol=1e-10
    )


def test_standardised_means_and_quartiles():
    population = pd.DataFrame(
        {
            "start_age": [30, 30, 60, 60],
            "end_age": [60, 60, None, None],
            "family_history": ["no", "yes"] * 2,
            "population": [50, 5, 30, 15],
        }
    )
    results = riskspark.screening(
        EXAMS, MODEL, standard_population=population, group_by="density", intervals=2, folds=0
    )
    cell = 2 * (EXAMS.age >= 60) + EXAMS.family_history
    weight, risk = (population.population.to_numpy() / np.bincount(cell))[cell], cumulative(results, EXAMS, 2)
    places = [("overall", {}, EXAMS.age > 0), ("age_band", {"group": "70+"}, EXAMS.age >= 70)]
    places += [
        (
            "density",
            {"group": "fatty", "term": "50 to <60"},
            EXAMS.age.between(50, 59) & (EXAMS.density == "fatty"),
        )
    ]
    for grouping, where, inside in places:
        mean, upper = (
            metric(results, f"cumulative_risk{end}", grouping=grouping, **where).estimate
            for end in ("", "_upper_quartile")
        )
        assert mean == pytest.approx(np.average(risk[inside], weights=weight[inside]), rel=1e-10)
        assert upper == pytest.approx(
            np.quantile(risk[inside], 0.75, weights=weight[inside], method="inverted_cdf"), rel=2**-10
        )
    with pytest.raises(riskspark.RiskSparkError, match=r"20\.0% of the people .* are in cells without an exam"):
        riskspark.screening(
            EXAMS, MODEL, standard_population=population.assign(family_history=["no", "maybe"] * 2)
        )


def auc(risk, case):
    """With DeLong's variance."""
    ranks, case = rankdata(risk), np.asarray(case, dtype=bool)
    shares = [(ranks[own] - rankdata(risk[own])) / (~own).sum() for own in (case, ~case)]
    return shares[0].mean(), sum(each.var(ddof=1) / len(each) for each in shares)


def test_cross_validation_equals_refitting_by_hand(results):
    x, case, fold = (
        design(EXAMS),
        EXAMS.outcome.to_numpy(),
        drawn_fold(1, key_numbers(pa.array(EXAMS.person_id)), 5),
    )
    risk = np.choose(
        fold, [expit((x * logistic(x[fold != k], case[fold != k])[0]).sum(axis=1)) for k in range(5)]
    )
    apparent, variance = auc((x * logistic(x, case)[0]).sum(axis=1), case)
    checked = np.mean([auc(risk[fold == k], case[fold == k])[0] for k in range(5)])
    found = [metric(results, name).estimate for name in ("auc", "auc_cross_validated", "auc_optimism")]
    assert [*found, metric(results, "auc").se] == pytest.approx(
        [apparent, checked, apparent - checked, variance**0.5], rel=1e-8
    )
    decile = np.searchsorted(np.quantile(risk, np.arange(1, 10) / 10, method="inverted_cdf"), risk)
    table, (n, observed, expected) = (
        oe(results, "decile", method="cross_validated"),
        (np.bincount(decile, it) for it in (None, case, risk)),
    )
    np.testing.assert_allclose(table[["n", "observed", "expected"]].T, [n, observed, expected], rtol=1e-8)
    np.testing.assert_allclose(
        table.oe_upper, (observed + 1.959963985 * np.sqrt(observed * (1 - observed / n))) / expected, rtol=1e-8
    )


def test_the_fractional_polynomial_check(results):
    others, x = np.delete(design(EXAMS), [1, 2], axis=1), EXAMS.age.to_numpy() / 50

    def deviance(*powers):
        columns = [x**power if power else np.log(x) for power in powers]
        return logistic(
            np.column_stack(
                [
                    others,
                    *(columns if len(set(powers)) == len(powers) else [columns[0], columns[0] * np.log(x)]),
                ]
            ),
            EXAMS.outcome,
        )[2]

    best = min(deviance(*pair) for pair in combinations_with_replacement([-2, -1, -0.5, 0, 0.5, 1, 2, 3], 2))
    for reference, wanted in (
        ("no term", deviance()),
        ("linear", deviance(1)),
        ("the formula", deviance(1, 2)),
    ):
        assert metric(results, "shape_test", reference=reference).estimate == pytest.approx(
            wanted - best, abs=1e-6
        )


def test_own_coefficients_need_no_outcomes(results):
    given = {
        key: dict(rows(results.coefficients, fit=name)[["term", "estimate"]].to_numpy())
        for key, name in (("coefficients", "disease"), ("competing_coefficients", "competing"))
    }
    found = riskspark.screening(EXAMS.drop(columns=["outcome", "competing"]), MODEL | given, horizons=[6, 5])
    key = ["exam_id", "horizon", "scenario"]
    pd.testing.assert_series_equal(
        *(it.scores.set_index(key).absolute_risk.sort_index() for it in (found, results)), rtol=1e-10
    )
    assert found.calibration.empty
    assert metric(riskspark.screening(EXAMS, MODEL | given), "auc").estimate == pytest.approx(
        metric(results, "auc").estimate
    )


def test_aggregated_rows_and_passes_give_the_same_numbers():
    counted = (
        EXAMS[["age", "interval", "family_history", "year", "outcome", "competing"]]
        .value_counts(dropna=False)
        .reset_index()
    )
    plain, merged = (riskspark.screening(it, MODEL, folds=0) for it in (EXAMS, counted))
    in_passes = riskspark.screening(EXAMS, MODEL, folds=0, imputation={"sample": 1000})
    assert len(counted) < len(EXAMS) / 2 and in_passes.runs.passes.item() > 3
    for other in (merged, in_passes):
        assert_same_numbers(plain, other, ("coefficients", "calibration", "metrics"))


def test_the_simulated_registry_s_truth_is_found():
    data = riskspark.simulate_exams(150_000, risk=0.02)
    for name, share in (simulation.MISSING | {"competing": 0.128}).items():
        assert data[name].isna().mean() == pytest.approx(share, abs=0.008)
    formula, truth = (
        "I(age - 55) + I((age - 55)**2) + I(year - 2020) + C(interval) + family_history + postmenopausal + "
        "false_positive",
        [],
    )
    for name, each in simulation.OUTCOME.items():
        formula += f" + C({name}, levels={list(simulation.LEVELS[name])})" if name in simulation.LEVELS else ""
        truth += [it for it in np.atleast_1d(each) if it]
    results = riskspark.screening(
        data,
        {"formula": formula, "competing_formula": "age"},
        folds=0,
        intervals=3,
        imputation={"sets": 4, "sweeps": 2, "sample": 30_000},
    )
    assert abs((estimates(results)[1:] - truth) / estimates(results, column="se")[1:]).max() < 3


def derived(results):
    found = (
        pandas(results.exams).drop(columns=["run_id", "exam_date"]).astype({"person_id": int, "exam_id": int})
    )
    return found.sort_values("exam_id", ignore_index=True)


def test_rounds_derived_from_dated_records_are_the_ready_ones(tmp_path):
    paths = {name: str(tmp_path / f"{name}.csv") for name in ("output", "diagnoses", "deaths")}
    cli.invoke(
        [
            "simulate",
            "exams",
            "--rows",
            "6000",
            "--risk",
            "0.03",
            *(it for name, path in paths.items() for it in (f"--{name}", path)),
        ]
    )
    results = riskspark.screening(
        paths.pop("output"),
        {"formula": "age + interval"},
        records={"types": "dcis"},
        engine="local",
        folds=0,
        **paths,
    )
    found = derived(results)
    pd.testing.assert_frame_equal(found, EXAMS[found.columns], check_dtype=False)
    assert set(results.rejected.reason) == {"not eligible: her first exam has no interval"}


@pytest.mark.parametrize(
    ("outcome", "wanted"),
    [
        (
            "screen_detected",
            {
                "a2": "1 0 0 0",
                "a3": "2 1 0 1",
                "b2": "1 0 0 0",
                "c2": "3 0 1 0",
                "d2": "1 0 1 0",
                "f3": "2 0 nan 0",
            },
        ),
        (
            "false_positive",
            {
                "a2": "1 1 0 0",
                "a3": "2 0 1 1",
                "b2": "1 0 1 0",
                "c2": "3 0 1 0",
                "d2": "1 0 1 0",
                "f3": "2 0 nan 0",
            },
        ),
        (
            "interval_cancer",
            {"a2": "1 0 0 0", "a3": "2 0 1 1", "b2": "1 1 0 0", "c2": "3 0 1 0", "d2": "1 0 1 0"},
        ),
    ],
)
def test_records_worked_by_hand(outcome, wanted):
    """Each round is "interval outcome competing false_positive"."""
    text = """a1 2010-01-01 no, a2 2011-01-01 yes, a3 2012-09-01 yes, a4 2013-09-01 no,
        b1 2010-01-01 no, b2 2011-06-30 no,
        c1 2008-01-01 no, c2 2011-01-01 no, d1 2010-01-01 no, d2 2011-01-01 yes, e1 2010-01-01 no, e2 2010-06-01
        no, e3 2014-06-01 no, f1 2007-01-01 yes, f2 2012-06-01 no, f3 2014-06-01 no, f4 2015-06-01 no, g1
        2010-01-01 no,
        g2 01/02/2011 no, h1 2010-01-01 no, h2 2011-01-01 no"""
    exams = pd.DataFrame([it.split() for it in text.split(",")], columns=["exam_id", "exam_date", "positive"])
    exams = exams.assign(person_id=exams.exam_id.str[0], birth_date="1960-06-15")[::-1]
    diagnoses = pd.DataFrame(
        [
            ("a", "2012-10-01", "DCIS"),
            ("b", "2012-02-01", "dcis"),
            ("d", "2011-02-01", "dcis"),
            ("d", "2011-02-01", "invasive"),
            ("h", "soon", "dcis"),
            ("z", "2012-01-01", "dcis"),
        ],
        columns=["person_id", "date", "type"],
    )
    results = riskspark.screening(
        exams,
        {"formula": "1", "coefficients": {"intercept": -3}},
        diagnoses=diagnoses,
        deaths={"data": pd.DataFrame({"id": ["c"], "date": ["2013-12-31"]}), "columns": {"person_id": "id"}},
        records={"outcome": outcome, "types": ["dcis"] * (outcome != "false_positive")},
        end_of_follow_up="2015-12-31",
        max_rejected=0.5,
    )
    found = results.exams.set_index("exam_id")[["interval", "outcome", "competing", "false_positive"]]
    assert {name: " ".join(f"{it:g}" for it in row) for name, row in found.iterrows()} == wanted
    assert (
        len(results.rejected) + len(found) == len(exams) and results.exams.set_index("exam_id").age["a2"] == 50
    )
    bad = results.rejected[~results.rejected.reason.str.startswith("not eligible")]
    assert sorted(bad.person_id) == list("gghh") and any(
        "1 people have no exam" in note for note in results.notes
    )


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
def test_faults(model, keys, message):
    with pytest.raises(riskspark.RiskSparkError, match=message):
        riskspark.screening(EXAMS.assign(flag=EXAMS.outcome * (EXAMS.age > 60)), model, **keys)


def test_bad_rows_are_rejected():
    data = EXAMS.astype({"outcome": object})
    data.loc[0, "outcome"], data.loc[1, "outcome"], data.loc[2, "age"] = 2, None, -1
    found = riskspark.screening(pd.concat([data, data[10:11]]), {"formula": "age"}, folds=0).rejected
    assert sorted(found.column) == ["age", "exam_id", "exam_id", "outcome", "outcome"]


def test_the_page_is_rebuilt_from_the_tables(results, tmp_path):
    page = results.report.read_text()
    assert all(text in page for text in ("at ages 50 to &lt;60", "family_history: 1", "AUC, cross-validated"))
    assert riskspark.write_report(results.output, tmp_path / "again.html").read_text() == page
    assert max(map(len, str(results).splitlines()[:-2])) <= 100


@pytest.mark.spark
def test_spark_gives_the_local_numbers(spark):
    _, *tables = registry(1500, 0.06, missing=True)
    keys = {"records": {"types": "dcis"}, "folds": 2, "imputation": {"sets": 2, "sweeps": 2, "sample": 1000}}
    model = {"formula": "age + interval + postmenopausal + C(bmi)", "competing_formula": "age", "robust": True}
    local, on_spark = (
        riskspark.screening(exams, model, diagnoses=diagnoses, deaths=deaths, **keys)
        for exams, diagnoses, deaths in (
            tables,
            [spark.createDataFrame(pa.Table.from_pandas(it)).repartition(2) for it in tables],
        )
    )
    assert_same_numbers(local, on_spark, ("coefficients", "calibration", "metrics", "curves"))
    pd.testing.assert_frame_equal(derived(local), derived(on_spark))


def test_projections_hold_the_year_and_stay_among_the_exams_values():
    exams, keys = (
        riskspark.simulate_exams(3000, risk=0.05),
        {"imputation": False, "folds": 0, "max_rejected": 1},
    )

    def run(formula, data=exams, **more):
        return riskspark.screening(data, {"formula": formula, "competing_formula": 1}, **keys, **more)

    for year in ("year", "C(year)"):
        some = exams[exams.year >= 2017]
        held = [
            run(f"interval + {year} + family_history", some, hold={"family_history": 0, **it})
            for it in ({}, {"year": 2020})
        ]
        assert_same_numbers(*held, ["metrics"])
    assert any("so 0.5 is an extrapolation" in note for note in run("interval", intervals=[0.5, 1]).notes)
    months = exams.assign(interval=12 * exams.interval)
    assert_same_numbers(run("interval"), run("interval", months, units={"interval": "months"}), ["metrics"])
    with pytest.raises(RiskSparkError, match="intervals are 12 to 36: give them in years"):
        run("interval", months)
    with pytest.raises(RiskSparkError, match="No exam has the race 'blakc'"):
        run("interval + I(race == 'black')", hold={"race": "blakc"})
