"""The ICI, E50 and E90, against a direct fit, a closed form and simulations with a known truth."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.special import expit, logit
from support import cohort, one, validate

MODEL = {"name": "m", "type": "precomputed", "risk": {5: "risk"}}


def simulated(people, seed, true_risk=lambda risk: risk, lost=False):
    random = np.random.default_rng(seed)
    risk = expit(random.normal(-2.5, 0.7, people))
    is_case = random.random(people) < true_risk(risk)
    follow_up = np.where(is_case, random.uniform(0.1, 5, people), 6.0)
    loss = random.uniform(1, 12, people) if lost else np.inf
    return cohort(risk=risk, follow_up=np.minimum(follow_up, loss), event=(is_case & (follow_up < loss)) * 1)


def calibrate(data, **keys):
    return validate(data, [MODEL], horizons=5, analyses=["horizon_calibration"], **keys)


def metric(results, name):
    return one(results.metrics, metric=name, grouping="overall")


def test_the_measures_equal_those_of_a_direct_fit_of_the_line():
    people = simulated(400, seed=1, true_risk=lambda risk: 0.8 * risk)
    x = logit(people.risk.to_numpy())

    def deviance(beta):
        eta = beta[0] + beta[1] * x
        return np.logaddexp(0, eta).sum() - eta @ people.event

    a, b = minimize(deviance, [0, 1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13}).x
    distance = np.abs(expit(a + b * x) - people.risk)

    results = calibrate(people)

    assert metric(results, "ici").note == "the smoother is a logistic regression on logit(risk)"
    assert metric(results, "ici").estimate == pytest.approx(distance.mean(), rel=1e-5)
    for name, level in (("e50", 0.5), ("e90", 0.9)):
        percentile = np.quantile(distance, level, method="inverted_cdf")
        assert metric(results, name).estimate == pytest.approx(percentile, rel=1e-3)


def test_the_ici_is_the_distance_from_the_curve_that_is_drawn_and_counts_the_censored():
    people = simulated(20_000, seed=2, true_risk=lambda risk: 0.3 * np.sqrt(risk), lost=True)
    people["risk"] = people.risk.clip(0.03, 0.2)  # The curve is then drawn over everyone's risk.

    results = calibrate(people)

    points = results.curves[results.curves.curve == "calibration_smooth"]
    curve = CubicSpline(logit(points.x), logit(points.y))
    distance = np.abs(expit(curve(logit(people.risk))) - people.risk)
    assert "4 knots" in metric(results, "ici").note
    assert metric(results, "ici").estimate == pytest.approx(distance.mean(), rel=1e-4)


def test_one_risk_for_everyone_gives_the_distance_from_the_observed_risk():
    people = cohort(risk=0.1, follow_up=[1.0] * 30 + [6.0] * 70, event=[1] * 30 + [0] * 70)

    results = calibrate(people)

    for name in ("ici", "e50", "e90"):
        assert metric(results, name).estimate == pytest.approx(0.2)


def test_a_weight_of_two_equals_a_row_twice():
    people = simulated(400, seed=3, lost=True).assign(weight=[1, 2] * 200)
    twice = people.loc[people.index.repeat(people.weight)].drop(columns="weight").assign(person_id=range(600))

    weighted = calibrate(people)
    repeated = calibrate(twice)

    for name in ("ici", "e50", "e90"):
        assert metric(weighted, name).estimate == pytest.approx(metric(repeated, name).estimate, rel=1e-7)


def test_without_a_case_the_rows_say_why_they_are_empty():
    results = calibrate(simulated(50, seed=4, true_risk=np.zeros_like))

    assert metric(results, "ici").note.startswith("not estimated")


@pytest.mark.parametrize("runs", [40, pytest.param(600, marks=pytest.mark.slow)])
def test_chance_alone_gives_what_true_models_get_and_the_interval_covers(runs):
    true_models = [calibrate(simulated(1_500, seed, lost=True)) for seed in range(runs)]
    too_low = [calibrate(simulated(1_500, seed, lambda risk: 1.4 * risk, lost=True)) for seed in range(runs)]
    true_ici = 0.4 * simulated(500_000, seed=0).risk.mean()

    for name in ("ici", "e50", "e90"):
        estimates = np.array([metric(results, name).estimate for results in true_models])
        by_chance = np.mean([metric(results, f"{name}_by_chance").estimate for results in true_models])
        assert abs(estimates.mean() - by_chance) < 3 * estimates.std() / np.sqrt(runs)
    least_coverage = 0.95 - 2 * np.sqrt(0.95 * 0.05 / runs)
    assert np.mean([metric(results, "ici").lower == 0 for results in true_models]) > least_coverage
    intervals = [metric(results, "ici") for results in too_low]
    assert np.mean([row.lower <= true_ici <= row.upper for row in intervals]) > least_coverage
