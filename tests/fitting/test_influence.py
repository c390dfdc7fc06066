"""Errors of fitted models against brute force: refit with each person's weight nudged. And by simulation."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, estimates, fit, score, tied_cohort

from riskspark.fitting import baselines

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


def jackknife(data, measure):
    """The root of the sum of the squares of each weight times the derivative in it."""
    here, weights = measure(data), (data.weight * (1 + STEP * (data.index == i)) for i in data.index)
    return np.sqrt(sum(((measure(data.assign(weight=weight)) - here) / STEP) ** 2 for weight in weights))


def risks(data, models, column="absolute_risk", **keys):
    made = fit(data, [{"name": str(k), **model, **keys} for k, model in enumerate(models)]).models
    return score(WOMEN, list(made.values()), horizons=4, max_rejected=0).scores[column].to_numpy()


def test_risk_errors_are_the_infinitesimal_jackknife():
    data = tied_cohort(60, 3)
    found = risks(data, MODELS, "absolute_risk_se", risk_intervals=True)
    # Efron's residuals give tied cases their mean weight, as R's do; all of this cohort's cases weigh 1.
    np.testing.assert_allclose(found, jackknife(data, lambda it: risks(it, MODELS)), rtol=1e-4)


def test_a_case_control_study_joined_to_rates():
    data = tied_cohort(50, 5)
    models = [
        {
            "type": "case_control",
            "formula": "a",
            "adjust_for": "entry_age",
            "rates": RATES,
            "attributable_risk": it,
        }
        for it in ("cases", "population")
    ]
    found = risks(data, models, "absolute_risk_se", risk_intervals=True)
    np.testing.assert_allclose(found, jackknife(data, lambda it: risks(it, models)), rtol=1e-4)


def test_fine_gray_errors_include_the_weights():
    data = tied_cohort(60, 4)
    models = [
        {"name": "cmprsk", "type": "fine_gray", "formula": "a + b", "strata": "site"},
        {"name": "late", "type": "fine_gray", "formula": "a + b", "time_scale": "age"},
    ]
    found = estimates(fit(data, models), column="se")
    np.testing.assert_allclose(found, jackknife(data, lambda it: estimates(fit(it, models))), rtol=1e-4)


def test_a_reference_population_and_published_errors():
    sample = tied_cohort(25, 6)[["a", "b", "weight"]]

    def model(reference, a=1.2, b=-0.8, **keys):
        coefficients = {"a": a, "b:I(attained_age >= 58)": b}
        given = {"type": "relative_risks", "formula": AGED, "coefficients": coefficients, "rates": RATES}
        return score(WOMEN, given | {"reference": reference, **keys}, horizons=9).scores

    covariance, here = np.array([[0.04, 0.01], [0.01, 0.09]]), model(sample).absolute_risk
    slopes = np.array(
        [model(sample, a=1.2 + STEP).absolute_risk - here, model(sample, b=STEP - 0.8).absolute_risk - here]
    )
    variance = np.einsum("ip,ij,jp->p", slopes, covariance, slopes) / STEP**2
    variance += jackknife(sample, lambda it: model(it).absolute_risk.to_numpy()) ** 2
    found = model(sample, covariance=covariance.tolist(), risk_intervals=True).absolute_risk_se
    np.testing.assert_allclose(found, np.sqrt(variance), rtol=1e-4)


def simulated(rows, seed):
    """Constant hazards, 0.03 exp(0.7 x) and 0.02, so that every model here is true."""
    random = np.random.default_rng(seed)
    x = random.normal(size=rows)
    times = np.stack([random.uniform(2, 12, rows), *random.exponential([np.exp(-0.7 * x) / 0.03, 50 + 0 * x])])
    return cohort(
        entry_age=random.uniform(45, 60, rows), follow_up=times.min(axis=0), event=times.argmin(axis=0), x=x
    )


def scores_within(monkeypatch, rows, **limits):
    data = simulated(rows, 1)
    for name, value in limits.items():
        monkeypatch.setattr(baselines, name, value)
    results = fit(data, {"type": "cox", "formula": "x", "risk_intervals": True})
    return score(
        data[:50].assign(entry_age=np.ceil(data.entry_age * 16) / 16), results.models["m"]
    ).scores, results.notes


def test_a_covariance_in_blocks_keeps_the_errors(monkeypatch):
    (blocked, _), (exact, _) = (
        scores_within(monkeypatch, 2500),
        scores_within(monkeypatch, 2500, MOST_BLOCKS=900),
    )
    np.testing.assert_array_equal(blocked.absolute_risk, exact.absolute_risk)
    assert 0 < abs(blocked.absolute_risk_se / exact.absolute_risk_se - 1).max() < 0.01


def test_pooled_steps_keep_risks_and_errors(monkeypatch):
    (pooled, notes), (exact, _) = (
        scores_within(monkeypatch, 20_000),
        scores_within(monkeypatch, 20_000, MOST_STEPS=9000),
    )
    assert any("too many event times to keep each step" in note for note in notes)
    np.testing.assert_allclose(pooled.absolute_risk_se, exact.absolute_risk_se, rtol=0.01)
    # These are on the bands' edges.
    np.testing.assert_allclose(pooled.cumulative_hazard, exact.cumulative_hazard, rtol=1e-12)
    np.testing.assert_allclose(pooled.absolute_risk, exact.absolute_risk, rtol=0.005)


def nested_case_control(data, random):
    """Two controls for each event, and Samuelsen's weights."""
    time, events = data.follow_up.to_numpy(), np.flatnonzero(data.event)
    at_risk = time[None, :] > time[events, None]
    drawn = np.concatenate([random.permutation(np.flatnonzero(row))[:2] for row in at_risk])
    missed = np.prod(1 - at_risk * np.minimum(2 / at_risk.sum(axis=1, keepdims=True).clip(1), 1), axis=0)
    return data.assign(weight=1 / np.where(data.event, 1, 1 - missed).clip(1e-9)).iloc[
        np.union1d(events, drawn)
    ]


def case_cohort(data, random):
    others = np.flatnonzero(data.event == 0)
    drawn = np.union1d(np.flatnonzero(data.event), random.permutation(others)[:200])
    return data.assign(weight=np.where(data.event, 1, len(others) / 200)).iloc[drawn]


@pytest.mark.parametrize(
    "draw", [nested_case_control, *(pytest.param(it, marks=pytest.mark.slow) for it in (None, case_cohort))]
)
def test_intervals_cover(draw):
    woman, replicates, random = cohort(entry_age=[52.0], x=[0.5]), 200, np.random.default_rng(7)
    hazard = 0.03 * np.exp(0.35)
    truth = hazard / (hazard + 0.02) * -np.expm1(-5 * (hazard + 0.02))
    models = [
        {"name": "cox", "type": "cox", "formula": "x", "time_scale": "follow_up", "competing_formula": 1},
        {
            "name": "piecewise",
            "type": "piecewise",
            "formula": "x",
            "breaks": [45, 55, 75],
            "competing_formula": 1,
        },
        {"name": "fine_gray", "type": "fine_gray", "formula": "x"},  # all but true, as deaths are few
    ]
    covered = []
    for seed in range(replicates):
        data = simulated(700, seed).assign(follow_up=lambda it: (it.follow_up * 6).round().clip(lower=0.5) / 6)
        sampling = draw and {"design": draw.__name__}
        results = fit(
            draw(data, random) if draw else data,
            [it | {"risk_intervals": True} for it in models],
            sampling=sampling,
        )
        scores = score(woman, list(results.models.values())).scores
        lower, upper = (estimates(results, column=side)[:2] for side in ("lower", "upper"))
        covered.append(
            [
                *((scores.absolute_risk_lower < truth) & (truth < scores.absolute_risk_upper)),
                *((lower < 0.7) & (upper > 0.7)),
            ]
        )
    coverage = np.mean(covered, axis=0)
    assert (abs(coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / replicates)).all(), coverage
