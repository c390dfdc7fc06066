"""Events of unknown cause, against a simulated truth."""

import numpy as np
import pytest
from scipy.special import expit
from support import assert_same_numbers, cohort, estimates, fit, flat, metric, oe, one, score, validate

from riskspark import RiskSparkError

EVENTS = {"censored": 0, "disease": 1, "competing": 2, "unknown": 9}
TRUTH = flat(0.04, 0.05, coefficients={"x": 0.7})


def people(size, seed):
    """With a high x, the cause is most often lost. `place` tells something of it, and only of events."""
    random = np.random.default_rng(seed)
    x = random.normal(size=size)
    times = np.stack(
        [random.uniform(4, 8, size), random.exponential(25 * np.exp(-0.7 * x)), random.exponential(20, size)]
    )
    event = times.argmin(axis=0)
    lost = (event > 0) & (random.uniform(size=size) < expit(1.5 * x - 1))
    place = np.where(
        event > 0, np.where(random.uniform(size=size) < np.where(event == 1, 0.9, 0.1), "ward", "home"), None
    )
    return cohort(
        x=x,
        follow_up=times.min(axis=0).round(2) + 0.01,
        event=np.where(lost, 9, event),
        cause=event,
        place=place,
    )


def risk(model):
    return score(cohort(x=[1.0]), model).scores.absolute_risk.item()


@pytest.mark.parametrize("kind", ["cox", "piecewise", "fine_gray"])
def test_a_fit_recovers_what_is_lost_by_dropping_them(kind):
    data, keys = people(8000, 1), {"type": kind, "formula": "x", "time_scale": "follow_up"}
    imputed, dropped = (
        fit(data, keys, events=EVENTS, unknown_cause={"sets": 10}),
        fit(data[data.event != 9], keys),
    )
    whole = fit(data.assign(event=data.cause), keys)
    se = estimates(imputed, column="se")
    assert abs(estimates(imputed) - estimates(whole)) < 2 * se < abs(estimates(dropped) - estimates(whole)) / 2
    assert se > estimates(whole, column="se")
    assert risk(imputed.models["m"]) == pytest.approx(risk(whole.models["m"]), rel=0.04)
    assert risk(dropped.models["m"]) < 0.75 * risk(whole.models["m"])
    assert imputed.runs.rows_rejected.item() == 0 and any("unknown cause" in note for note in imputed.notes)


def test_intervals_cover_the_truth():
    covered, keys = [], {"type": "piecewise", "formula": "x", "time_scale": "follow_up", "breaks": [0, 9]}
    for seed in range(100):
        data, job = people(700, seed), {"events": EVENTS, "unknown_cause": {"sets": 5}, "seed": seed}
        slope = one(fit(data, keys, **job).coefficients, fit="disease")
        ratio = oe(
            validate(data, TRUTH, analyses="calibration", methods="cumulative_hazard", age_bands=99, **job)
        ).iloc[0]
        covered.append([slope.lower < 0.7 < slope.upper, ratio.oe_lower < 1 < ratio.oe_upper])
    assert np.mean(covered, axis=0).min() >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)


def test_validation_pools_its_sets_and_an_auxiliary_column_narrows_the_intervals():
    data, keys = (
        people(4000, 2),
        {"analyses": ["calibration", "discrimination"], "methods": "cumulative_hazard"},
    )
    whole = validate(data.assign(event=data.cause), TRUTH, **keys)
    plain, helped = (
        validate(data, TRUTH, events=EVENTS, unknown_cause={"auxiliary": it, "sets": 60}, **keys)
        for it in ("1", "C(place)")
    )
    assert helped.runs.rows_rejected.item() == 0
    assert metric(whole, "auc").se < metric(helped, "auc").se < metric(plain, "auc").se
    for results in (plain, helped):
        assert metric(results, "auc").lower < metric(whole, "auc").estimate < metric(results, "auc").upper
        assert oe(results).oe_lower.item() < oe(whole).oe.item() < oe(results).oe_upper.item()
        assert oe(results).observed.item() + oe(results, cause="competing").observed.item() == pytest.approx(
            (data.event > 0).sum()
        )


def test_a_recalibration_counts_its_share_of_them():
    data, keys = people(8000, 3), {"type": "recalibrated", "model": flat(0.02, 0.05, coefficients={"x": 0.7})}
    factor = one(fit(data, keys, events=EVENTS).coefficients, fit="disease_factor")
    assert factor.lower < np.log(2) < factor.upper


def test_the_draws_follow_the_id_on_any_engine(engine, set_limits):
    data, keys = people(600, 4), {"events": EVENTS, "unknown_cause": {"sets": 3}, "analyses": "discrimination"}
    first = validate(data, TRUTH, **keys)
    set_limits(batch_rows=70)
    assert_same_numbers(first, validate(data[::-1], TRUTH, engine=engine, **keys))


def test_without_any_the_results_are_as_before_and_wrong_jobs_say_why():
    data = people(300, 5)
    known, keys = data.assign(event=data.cause), {"analyses": "calibration"}
    assert_same_numbers(validate(known, TRUTH, **keys), validate(known, TRUTH, events=EVENTS, **keys))
    with pytest.raises(RiskSparkError, match="both known causes"):
        validate(data[data.event != 2], TRUTH, events=EVENTS)
    with pytest.raises(RiskSparkError, match=r"input\.events\.unknown"):
        validate(known, TRUTH, unknown_cause={"sets": 3})
    with pytest.raises(RiskSparkError, match="takes no folds"):
        fit(data, {"type": "cox", "formula": "x"}, events=EVENTS, folds=3)
