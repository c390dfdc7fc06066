"""Fits against R's survival, cmprsk, survey and riskRegression; fixtures/make_fits.R made the answers."""

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, estimates, fit, fixture_cohort, flat, in_periods, metric, rows, score

R = pd.read_csv(FIXTURES / "fits.csv")
SURVEY = {"design": "survey", "strata": "sex", "cluster": "psu"}
BREAKS = [40, 55, 65, 75, 100]


def assert_agrees_with_r(results, run, se_tolerance=1e-7):
    answers = rows(R, run=run)
    assert len(answers)
    for name in set(answers.fit) - {"risk"}:
        wanted = rows(answers, fit=name)
        np.testing.assert_allclose(estimates(results, name), wanted.estimate, rtol=1e-7, atol=1e-9)
        np.testing.assert_allclose(estimates(results, name, "se"), wanted.se, rtol=se_tolerance)


RUNS = {
    "efron": {"type": "cox", "formula": "x + sex + site + x:sex"},
    "breslow": {"type": "cox", "formula": "x * C(sex) + C(site)", "ties": "breslow"},
    "weighted_efron": {"type": "cox", "formula": "x + bmi"},
    "weighted_breslow": {"type": "cox", "formula": "x + bmi", "ties": "breslow"},
    "strata": {
        "type": "cox",
        "formula": "x + entry_age + offset(0.02 * bmi)",
        "time_scale": "follow_up",
        "strata": ["sex", "site"],
    },
    "from_65": {"type": "cox", "formula": "x * I(attained_age >= 65)"},
    "by_year": {"type": "cox", "formula": "x + x:I(attained_age - 60)"},
    "piecewise": {"type": "piecewise", "breaks": BREAKS, "formula": "x + bmi + x:cut(attained_age, [65])"},
    "survey": {"type": "cox", "formula": "x + bmi", "time_scale": "follow_up"},
    "survey_piecewise": {"type": "piecewise", "breaks": BREAKS, "formula": "x"},
}


@pytest.mark.parametrize("budget", [None, 0], ids=["driver", "passes"])
@pytest.mark.parametrize("run", RUNS)
def test_coefficients_and_errors(run, budget):
    is_weighted = run.startswith(("weighted", "survey"))
    data = fixture_cohort("weight", "psu") if is_weighted else fixture_cohort()
    sampling = SURVEY if run.startswith("survey") else None

    results = fit(data, RUNS[run], sampling=sampling, driver_budget_mb=budget)

    assert_agrees_with_r(results, run)
    assert any("in passes" in note for note in results.notes) == (budget == 0)


def test_a_spline_spans_the_same_curves_as_ns():
    results = fit(fixture_cohort(), {"type": "cox", "formula": "spline(bmi, knots=[20, 24, 28, 33])"})

    log_likelihood = metric(results, "log_likelihood", cause="disease").estimate
    assert log_likelihood == pytest.approx(rows(R, run="spline").estimate.item(), rel=1e-11)


def split_into_periods(data):
    return in_periods(data).sample(frac=1, random_state=1)


@pytest.mark.parametrize("layout", ["start and stop", "ages"])
@pytest.mark.parametrize(("robust", "run"), [(False, "start_stop"), (True, "start_stop_robust")])
def test_start_stop_rows(layout, robust, run):
    data = split_into_periods(fixture_cohort())
    if layout == "ages":
        data = data.assign(exit_age=data.entry_age + data.stop, entry_age=data.entry_age + data.start)
        data = data.drop(columns=["start", "stop"])
    model = {"type": "cox", "formula": "z + bmi", "time_scale": "follow_up", "robust": robust}

    results = fit(data, model, start_stop=True)

    assert_agrees_with_r(results, run)


@pytest.mark.parametrize("budget", [None, 0], ids=["driver", "passes"])
def test_fine_gray(budget):
    model = {"type": "fine_gray", "formula": "x + bmi + entry_age"}

    results = fit(fixture_cohort(), model, horizons=5, driver_budget_mb=budget)

    # cmprsk takes the weights' influence from a martingale. Ours is the exact derivative: test_influence.
    assert_agrees_with_r(results, "fine_gray", se_tolerance=1e-3)
    wanted_risks = rows(R, run="fine_gray", fit="risk").estimate
    np.testing.assert_allclose(results.scores.absolute_risk[:5], wanted_risks, rtol=1e-7)


def test_fine_gray_with_late_entry():
    results = fit(fixture_cohort(), {"type": "fine_gray", "formula": "x + bmi", "time_scale": "age"})
    assert_agrees_with_r(results, "fine_gray_late", se_tolerance=0.02)  # R's takes the weights as known


@pytest.mark.parametrize("strata", [[], ["sex"]])
@pytest.mark.parametrize("ties", ["breslow", "efron", "none"])
def test_absolute_risks_and_their_errors(ties, strata):
    data = fixture_cohort()
    if ties == "none":
        data["follow_up"] -= 1e-5 * data.person_id
    model = {
        "type": "cox",
        "formula": "x + entry_age",
        "time_scale": "follow_up",
        "strata": strata,
        "ties": "efron" if ties == "none" else ties,
        "risk_intervals": True,
    }
    wanted = rows(R, run=f"risk_{ties}_strata" if strata else f"risk_{ties}")

    scores = score(data[:8], fit(data, model).models["m"], horizons=[5, 10]).scores

    np.testing.assert_allclose(scores.absolute_risk, rows(wanted, fit="risk").estimate, rtol=1e-8)
    if ties == "none":
        # riskRegression differentiates the product limit as if it were an exponential, which is off by about
        # one step of the hazard. test_influence holds ours to the exact derivative.
        np.testing.assert_allclose(scores.absolute_risk_se, rows(wanted, fit="risk").se, rtol=1e-3)
        np.testing.assert_allclose(scores.absolute_risk_lower, rows(wanted, fit="lower").estimate, rtol=1e-3)


WILMS_MODEL = {"type": "cox", "formula": "C(stage) + C(histol) + entry_age", "time_scale": "follow_up"}
WILMS_NON_CASES = rows(R, run="wilms").estimate.to_numpy()
"""The non-cases of the whole National Wilms Tumor Study, at each value of `instit`."""


def wilms_sample():
    data = pd.read_csv(FIXTURES / "wilms.csv")
    return data.assign(entry_age=data.months / 12, follow_up=data.days / 365.25)


def test_a_case_cohort_sample_has_lin_and_ying_s_errors():
    data = wilms_sample()
    sampled = (data.event == 0).sum()
    data["weight"] = np.where(data.event, 1, WILMS_NON_CASES.sum() / sampled)

    results = fit(data, WILMS_MODEL, sampling={"design": "case_cohort"})

    # For its Lin-Ying variance alone, cch leaves out the factor m / (m - 1) of a sample of m.
    assert_agrees_with_r(results, "lin_ying", se_tolerance=0.5 / (sampled - 1))


def test_a_stratified_case_cohort_sample_has_borgan_s_errors():
    data = wilms_sample()
    sampled = (data.event == 0).groupby(data.instit).transform("sum")
    data["weight"] = np.where(data.event, 1, WILMS_NON_CASES[data.instit - 1] / sampled)

    results = fit(data, WILMS_MODEL, sampling={"design": "case_cohort", "strata": ["instit"]})

    assert_agrees_with_r(results, "borgan")


CASE_CONTROL = {"type": "case_control", "formula": "x + bmi", "rates": flat()["rates"]}


@pytest.mark.parametrize("budget", [None, 0], ids=["driver", "passes"])
def test_an_unmatched_case_control_study(budget):
    results = fit(fixture_cohort(), CASE_CONTROL | {"adjust_for": "entry_age + site"}, driver_budget_mb=budget)

    assert_agrees_with_r(results, "unmatched")


@pytest.mark.parametrize("budget", [None, 0], ids=["driver", "passes"])
def test_a_matched_case_control_study(budget):
    data = fixture_cohort()
    cases = np.flatnonzero(data.event == 1)
    case_and_next_three = (cases[:, None] + np.arange(4)).ravel() % len(data)
    sets = data.iloc[case_and_next_three].assign(set=cases.repeat(4), event=np.tile([1, 0, 0, 0], len(cases)))
    shuffled = sets.sample(frac=1, random_state=1)

    results = fit(shuffled, CASE_CONTROL | {"matched_set": "set"}, driver_budget_mb=budget)

    assert_agrees_with_r(results, "matched")
