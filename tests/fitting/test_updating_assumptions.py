"""Updates with markers that are skewed, or tied to the length of follow-up. The cohorts are simulated."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, estimates, fit, score

AGES = np.arange(40, 101, 5)
HAZARDS = 0.002 * np.exp(0.06 * (AGES[:-1] - 40))
RATES = pd.DataFrame({"start_age": AGES[:-1], "end_age": AGES[1:], "hazard": HAZARDS, "competing_hazard": 0.01})
OLD = {"name": "old", "type": "rates", "rates": RATES, "coefficients": {"x": 0.7}}
RATIO_METHODS = ["independent", "shrinkage", "joint", "separate"]
SIZE = 60_000


def followed(random, x, z, factor, years):
    """People whose hazard is the old model's times `factor`, and who are followed for at most `years`."""
    age = random.uniform(45, 60, len(x))
    cumulative = np.append(0, np.cumsum(5 * HAZARDS))
    at_onset = np.interp(age, AGES, cumulative) + random.exponential(1 / (factor * np.exp(0.7 * x)))
    onset = np.interp(at_onset, cumulative, AGES) - age
    times = np.stack([np.broadcast_to(years, len(x)), onset, random.exponential(100, len(x))])
    return cohort(entry_age=age, x=x, z=z, factor=factor, follow_up=times.min(0), event=times.argmin(0))


def with_gamma_marker(size, seed, spread_by_x=0.0):
    random = np.random.default_rng(seed)
    x = random.binomial(1, 0.4, size)
    scale = 1 + spread_by_x * x
    z = random.gamma(2, scale)
    slope = 0.35 / (1 + spread_by_x)
    return followed(random, x, z, np.exp(slope * z) * (1 - slope * scale) ** 2, years=4.0)


def update(data, method, design="cohort", **job):
    if design == "case_control":
        data = data[(data.event == 1) | (data.person_id % 5 == 0)].assign(event=lambda d: 1 * (d.event == 1))
    given = {"given": "x"} if method in ("joint", "separate") else {}
    keys = {"type": "updated", "model": OLD, "markers": "z", "method": method, "design": design, **given}
    return fit(data, keys, **job)


def risks_over_truth(results, people, *groups):
    risk = score(people, results.models["m"]).scores.absolute_risk.to_numpy()
    truth = score(people, OLD | {"relative_risk": "factor"}).scores.absolute_risk.to_numpy()
    return [risk[group].mean() / truth[group].mean() for group in groups]


@pytest.mark.parametrize("design", ["cohort", "case_control"])
@pytest.mark.parametrize("method", RATIO_METHODS)
def test_a_skewed_marker_keeps_the_level_and_the_gradient_in_new_people(method, design):
    new = with_gamma_marker(10_000, 2)

    results = update(with_gamma_marker(SIZE, 1), method, design)

    overall, *tails = risks_over_truth(results, new, new.z > 0, new.z < 0.5, new.z > 4)
    assert overall == pytest.approx(1, abs=0.05)
    assert tails == pytest.approx([1, 1], abs=0.1)
    assert any("z is not normal" in note for note in results.notes)


@pytest.mark.parametrize("design", ["cohort", "case_control"])
def test_a_skewed_marker_whose_spread_depends_on_a_factor_keeps_the_level_at_each_value_of_it(design):
    new = with_gamma_marker(10_000, 2, spread_by_x=1.0)

    results = update(with_gamma_marker(SIZE, 1, spread_by_x=1.0), "joint", design)

    assert risks_over_truth(results, new, new.x == 0, new.x == 1) == pytest.approx([1, 1], abs=0.06)


@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("method", ["offset", *RATIO_METHODS])
def test_a_null_marker_that_is_tied_to_the_length_of_follow_up_changes_no_risk(method, is_binary):
    random = np.random.default_rng(3)
    z = random.normal(size=SIZE)
    years = np.clip(12 + 5 * z + random.normal(0, 3, SIZE), 0.5, 30)
    data = followed(random, random.binomial(1, 0.4, SIZE), 1 * (z > 0) if is_binary else z, 1.0, years)
    new = data.head(5000)

    results = update(data, method)

    tails = risks_over_truth(results, new, z[:5000] < -1, z[:5000] > 1)
    assert tails == pytest.approx([1, 1], abs=0.08)


@pytest.mark.parametrize("method", ["joint", "separate"])
def test_a_tilted_ratio_is_the_same_in_passes_and_with_a_weight_of_two_as_with_a_row_twice(method):
    data = with_gamma_marker(3000, 4)
    is_double = data.person_id <= 1000
    twice = pd.concat([data, data[is_double].assign(person_id=lambda d: d.person_id + 3000)])

    weighted = update(data.assign(weight=1.0 + is_double), method, driver_budget_mb=0)

    repeated = update(twice, method)
    assert estimates(weighted, "marker")[-1] == pytest.approx(estimates(repeated, "marker")[-1])
    by_weight, by_rows = (score(data, each.models["m"]).scores.absolute_risk for each in (weighted, repeated))
    np.testing.assert_allclose(by_weight, by_rows, rtol=1e-7)
