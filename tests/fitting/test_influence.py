"""Errors of fitted models against brute force: refit with each person's weight nudged. And by simulation."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, estimates, fit, score, tied_cohort

RATES = pd.DataFrame(
    {"start_age": [30, 52], "end_age": [52, 90], "hazard": [0.03, 0.06], "competing_hazard": 0.02}
)
AGED = "a + b:I(attained_age >= 58)"
MODELS = [
    {"type": "cox", "formula": AGED},
    {"type": "cox", "formula": "a", "time_scale": "follow_up", "strata": "site", "competing_formula": "b"},
    {"type": "piecewise", "formula": AGED, "breaks": [40, 55, 62, 80]},
    {"type": "cox", "formula": AGED, "rates": RATES},
    {"type": "piecewise", "formula": "a", "breaks": [40, 80], "rates": RATES, "attributable_risk": "cases"},
    {
        "type": "relative_risks",
        "formula": "a",
        "coefficients": {"a": 1.5},
        "rates": RATES,
        "attributable_risk": "population",
    },
]
WOMEN = cohort(entry_age=[50.25, 56.0], a=[0.3, 0.7], b=[0.6, 0.2], site=["north", "south"])
STEP = 1e-6


def jackknife_errors(data, measure):
    """The root of the sum of the squares of each weight times the derivative in it."""
    unchanged = measure(data)
    variance = 0
    for person in data.index:
        nudged = data.assign(weight=data.weight * (1 + STEP * (data.index == person)))
        variance += ((measure(nudged) - unchanged) / STEP) ** 2
    return np.sqrt(variance)


def risks(data, models, column="absolute_risk", **keys):
    named = [{"name": str(number), **model, **keys} for number, model in enumerate(models)]
    fitted = list(fit(data, named).models.values())
    return score(WOMEN, fitted, horizons=4, max_rejected=0).scores[column].to_numpy()


def test_risk_errors_are_the_infinitesimal_jackknife():
    # Efron's residuals give tied cases their mean weight, as R's do; all of this cohort's cases weigh 1.
    data = tied_cohort(60, 3)

    errors = risks(data, MODELS, "absolute_risk_se", risk_intervals=True)

    np.testing.assert_allclose(errors, jackknife_errors(data, lambda nudged: risks(nudged, MODELS)), rtol=1e-4)


def test_a_case_control_study_joined_to_rates():
    data = tied_cohort(50, 5)
    keys = {"type": "case_control", "formula": "a", "adjust_for": "entry_age", "rates": RATES}
    models = [keys | {"attributable_risk": source} for source in ("cases", "population")]

    errors = risks(data, models, "absolute_risk_se", risk_intervals=True)

    np.testing.assert_allclose(errors, jackknife_errors(data, lambda nudged: risks(nudged, models)), rtol=1e-4)


def test_fine_gray_errors_include_the_weights():
    data = tied_cohort(60, 4)
    models = [
        {"name": "cmprsk", "type": "fine_gray", "formula": "a + b", "strata": "site"},
        {"name": "late", "type": "fine_gray", "formula": "a + b", "time_scale": "age"},
    ]

    errors = estimates(fit(data, models), column="se")

    by_brute_force = jackknife_errors(data, lambda nudged: estimates(fit(nudged, models)))
    np.testing.assert_allclose(errors, by_brute_force, rtol=1e-4)


def scores_from_literature(reference, a=1.2, b=-0.8, **keys):
    coefficients = {"a": a, "b:I(attained_age >= 58)": b}
    model = {"type": "relative_risks", "formula": AGED, "coefficients": coefficients, "rates": RATES}
    return score(WOMEN, model | {"reference": reference, **keys}, horizons=9).scores


def test_a_reference_population_and_published_errors():
    sample = tied_cohort(25, 6)[["a", "b", "weight"]]
    covariance = np.array([[0.04, 0.01], [0.01, 0.09]])

    def risk(reference, **coefficients):
        return scores_from_literature(reference, **coefficients).absolute_risk.to_numpy()

    slopes = (np.array([risk(sample, a=1.2 + STEP), risk(sample, b=-0.8 + STEP)]) - risk(sample)) / STEP
    from_coefficients = np.diag(slopes.T @ covariance @ slopes)
    from_sample = jackknife_errors(sample, risk) ** 2

    scores = scores_from_literature(sample, covariance=covariance.tolist(), risk_intervals=True)

    np.testing.assert_allclose(scores.absolute_risk_se, np.sqrt(from_coefficients + from_sample), rtol=1e-4)


def simulated(rows, seed):
    """Constant hazards, 0.03 exp(0.7 x) and 0.02, so that every model here is true."""
    random = np.random.default_rng(seed)
    x = random.normal(size=rows)
    censoring = random.uniform(2, 12, rows)
    disease, competing = random.exponential([np.exp(-0.7 * x) / 0.03, np.full(rows, 1 / 0.02)])
    times = np.stack([censoring, disease, competing])
    return cohort(
        entry_age=random.uniform(45, 60, rows), follow_up=times.min(axis=0), event=times.argmin(axis=0), x=x
    )


def fit_cox_with_intervals(data):
    return fit(data, {"type": "cox", "formula": "x", "risk_intervals": True})


def scores_from_round_ages(data, results):
    """The ages are sixteenths of a year, which are among the edges of a pooled baseline's bands."""
    women = data[:50].assign(entry_age=np.ceil(data.entry_age * 16) / 16)
    return score(women, results.models["m"]).scores


def test_a_covariance_in_blocks_keeps_the_errors(set_limits):
    data = simulated(2500, 1)

    blocked = scores_from_round_ages(data, fit_cox_with_intervals(data))
    set_limits(baseline_covariance_cells=900)
    exact = scores_from_round_ages(data, fit_cox_with_intervals(data))

    np.testing.assert_array_equal(blocked.absolute_risk, exact.absolute_risk)
    assert 0 < abs(blocked.absolute_risk_se / exact.absolute_risk_se - 1).max() < 0.01


def test_pooled_steps_keep_risks_and_errors(set_limits):
    data = simulated(20_000, 1)

    results = fit_cox_with_intervals(data)
    pooled = scores_from_round_ages(data, results)
    set_limits(baseline_steps=9000)
    exact = scores_from_round_ages(data, fit_cox_with_intervals(data))

    assert any("too many event times to keep each step" in note for note in results.notes)
    np.testing.assert_allclose(pooled.absolute_risk_se, exact.absolute_risk_se, rtol=0.01)
    np.testing.assert_allclose(pooled.cumulative_hazard, exact.cumulative_hazard, rtol=1e-12)
    np.testing.assert_allclose(pooled.absolute_risk, exact.absolute_risk, rtol=0.005)


def nested_case_control(data, random):
    """Two controls for each event, and Samuelsen's weights."""
    time = data.follow_up.to_numpy()
    events = np.flatnonzero(data.event)
    at_risk = time[None, :] > time[events, None]
    controls = np.concatenate([random.permutation(np.flatnonzero(risk_set))[:2] for risk_set in at_risk])
    chance_at_event = np.minimum(2 / at_risk.sum(axis=1, keepdims=True).clip(1), 1)
    never_drawn = np.prod(1 - at_risk * chance_at_event, axis=0)
    chance_in_sample = np.where(data.event, 1, 1 - never_drawn)
    return data.assign(weight=1 / chance_in_sample.clip(1e-9)).iloc[np.union1d(events, controls)]


def case_cohort(data, random):
    others = np.flatnonzero(data.event == 0)
    drawn = np.union1d(np.flatnonzero(data.event), random.permutation(others)[:200])
    return data.assign(weight=np.where(data.event, 1, len(others) / 200)).iloc[drawn]


TRUE_MODELS = [
    {"name": "cox", "type": "cox", "time_scale": "follow_up", "competing_formula": 1},
    {"name": "piecewise", "type": "piecewise", "breaks": [45, 55, 75], "competing_formula": 1},
    {"name": "fine_gray", "type": "fine_gray"},  # all but true, as deaths are few
]


def intervals_hold_the_truth(results):
    """One answer for each model's risk, and then for the log hazard ratios of the first two."""
    hazard = 0.03 * np.exp(0.7 * 0.5)
    true_risk = hazard / (hazard + 0.02) * -np.expm1(-5 * (hazard + 0.02))
    scores = score(cohort(entry_age=[52.0], x=[0.5]), list(results.models.values())).scores
    holds_risk = (scores.absolute_risk_lower < true_risk) & (true_risk < scores.absolute_risk_upper)
    holds_ratio = (estimates(results, column="lower") < 0.7) & (estimates(results, column="upper") > 0.7)
    return [*holds_risk, *holds_ratio[:2]]


@pytest.mark.parametrize(
    "draw",
    [
        nested_case_control,
        pytest.param(None, marks=pytest.mark.slow),
        pytest.param(case_cohort, marks=pytest.mark.slow),
    ],
)
def test_intervals_cover(draw):
    replicates = 200
    random = np.random.default_rng(7)
    models = [model | {"formula": "x", "risk_intervals": True} for model in TRUE_MODELS]
    sampling = {"design": draw.__name__} if draw else None

    covered = []
    for seed in range(replicates):
        data = simulated(700, seed)
        data["follow_up"] = (data.follow_up * 6).round().clip(lower=0.5) / 6
        sample = draw(data, random) if draw else data
        covered.append(intervals_hold_the_truth(fit(sample, models, sampling=sampling)))

    coverage = np.mean(covered, axis=0)
    assert (abs(coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / replicates)).all(), coverage
