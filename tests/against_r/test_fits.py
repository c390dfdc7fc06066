"""Fits against R's survival, cmprsk, survey and riskRegression; fixtures/make_fits.R made the answers."""

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, estimates, fit, fixture_cohort, flat, metric, rows, score

R = pd.read_csv(FIXTURES / "fits.csv")
SURVEY = {"design": "survey", "strata": "sex", "cluster": "psu"}
BREAKS = [40, 55, 65, 75, 100]


def agrees(results, run, se=1e-7):
    wanted = rows(R, run=run)
    for name in set(wanted.fit) - {"risk"}:
        np.testing.assert_allclose(
            estimates(results, name), rows(wanted, fit=name).estimate, rtol=1e-7, atol=1e-9
        )
        np.testing.assert_allclose(estimates(results, name, "se"), rows(wanted, fit=name).se, rtol=se)
    assert len(wanted)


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
    weighted = ["weight", "psu"] * run.startswith(("weighted", "survey"))
    sampling = SURVEY if run.startswith("survey") else None
    results = fit(fixture_cohort(*weighted), RUNS[run], sampling=sampling, driver_budget_mb=budget)
    agrees(results, run)
    assert any("in passes" in note for note in results.notes) == (budget == 0)


def test_a_spline_spans_the_same_curves_as_ns():
    results = fit(fixture_cohort(), {"type": "cox", "formula": "spline(bmi, knots=[20, 24, 28, 33])"})
    found = metric(results, "log_likelihood", cause="disease").estimate
    assert found == pytest.approx(rows(R, run="spline").estimate.item(), rel=1e-11)


@pytest.mark.parametrize("layout", ["start and stop", "ages"])
@pytest.mark.parametrize("robust", [False, True])
def test_start_stop_rows(layout, robust):
    parts = []
    for start, stop in ((0, 2), (2, 4.5), (4.5, 99)):
        part = fixture_cohort().query("follow_up > @start")
        event, z = part.event * (part.follow_up <= stop), part.x + start * (part.person_id % 3)
        parts.append(part.assign(start=start, stop=part.follow_up.clip(upper=stop), event=event, z=z))
    data = pd.concat(parts).drop(columns="follow_up").sample(frac=1, random_state=1)
    if layout == "ages":
        data = data.assign(exit_age=data.entry_age + data.stop, entry_age=data.entry_age + data.start)
        data = data.drop(columns=["start", "stop"])
    model = {"type": "cox", "formula": "z + bmi", "time_scale": "follow_up", "robust": robust}
    agrees(fit(data, model, start_stop=True), "start_stop" + "_robust" * robust)


@pytest.mark.parametrize("budget", [None, 0], ids=["driver", "passes"])
def test_fine_gray(budget):
    results = fit(
        fixture_cohort(),
        {"type": "fine_gray", "formula": "x + bmi + entry_age"},
        horizons=5,
        driver_budget_mb=budget,
    )
    # cmprsk takes the weights' influence from a martingale. Ours is the exact derivative: test_influence.
    agrees(results, "fine_gray", se=1e-3)
    np.testing.assert_allclose(
        results.scores.absolute_risk[:5], rows(R, run="fine_gray", fit="risk").estimate, 1e-7
    )


def test_fine_gray_with_late_entry():
    results = fit(fixture_cohort(), {"type": "fine_gray", "formula": "x + bmi", "time_scale": "age"})
    agrees(results, "fine_gray_late", se=0.02)  # R's takes the weights as known


@pytest.mark.parametrize("strata", [[], ["sex"]])
@pytest.mark.parametrize("ties", ["breslow", "efron", "none"])
def test_absolute_risks_and_their_errors(ties, strata):
    data = fixture_cohort()
    data["follow_up"] -= (ties == "none") * 1e-5 * data.person_id
    model = {"type": "cox", "formula": "x + entry_age", "time_scale": "follow_up", "strata": strata}
    made = fit(data, model | {"ties": ties.replace("none", "efron"), "risk_intervals": True}).models["m"]
    scores = score(data[:8], made, horizons=[5, 10]).scores
    wanted = rows(R, run=f"risk_{ties}" + "_strata" * bool(strata))
    np.testing.assert_allclose(scores.absolute_risk, rows(wanted, fit="risk").estimate, rtol=1e-8)
    if ties == "none":
        # riskRegression differentiates the product limit as if it were an exponential, which is off by about
        # one step of the hazard. test_influence holds ours to the exact derivative.
        np.testing.assert_allclose(scores.absolute_risk_se, rows(wanted, fit="risk").se, rtol=1e-3)
        np.testing.assert_allclose(scores.absolute_risk_lower, rows(wanted, fit="lower").estimate, rtol=1e-3)


@pytest.mark.parametrize("run", ["lin_ying", "borgan"])
def test_case_cohort_on_the_wilms_tumour_study(run):
    data = pd.read_csv(FIXTURES / "wilms.csv")
    non_cases, stratum = (
        rows(R, run="wilms").estimate.to_numpy(),
        data.instit if run == "borgan" else 0 * data.instit,
    )
    sampled = (data.event == 0).groupby(stratum).transform("sum")
    weight = np.where(
        data.event, 1, (non_cases[data.instit - 1] if run == "borgan" else non_cases.sum()) / sampled
    )
    data = data.assign(entry_age=data.months / 12, follow_up=data.days / 365.25, weight=weight)
    sampling = {"design": "case_cohort", "strata": ["instit"] * (run == "borgan")}
    model = {"type": "cox", "formula": "C(stage) + C(histol) + entry_age", "time_scale": "follow_up"}
    # For its Lin-Ying variance alone, cch leaves out the factor m / (m - 1) of a sample of m.
    agrees(fit(data, model, sampling=sampling), run, se=1e-7 if run == "borgan" else 0.5 / (sampled.max() - 1))


@pytest.mark.parametrize("budget", [None, 0], ids=["driver", "passes"])
def test_case_control_studies(budget):
    data, model = fixture_cohort(), {"type": "case_control", "formula": "x + bmi", "rates": flat()["rates"]}
    agrees(fit(data, model | {"adjust_for": "entry_age + site"}, driver_budget_mb=budget), "unmatched")
    cases = np.flatnonzero(data.event == 1)
    sets = data.iloc[(cases[:, None] + np.arange(4)).ravel() % len(data)]
    sets = sets.assign(set=cases.repeat(4), event=np.tile([1, 0, 0, 0], len(cases))).sample(
        frac=1, random_state=1
    )
    agrees(fit(sets, model | {"matched_set": "set"}, driver_budget_mb=budget), "matched")
