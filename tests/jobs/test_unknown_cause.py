"""Events of unknown cause, against a simulated truth."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from support import assert_same_numbers, cohort, estimates, fit, flat, metric, oe, one, score, validate
from true_values import absolute_risk, concordance, normal_grid

from riskspark import RiskSparkError
from riskspark.core.metrics import find_metric
from riskspark.core.result_rows import ResultRows
from riskspark.statistics.imputed_results import pooled_results

UNKNOWN = 9
EVENTS = {"censored": 0, "disease": 1, "competing": 2, "unknown": UNKNOWN}
TRUE_MODEL = flat(0.04, 0.05, coefficients={"x": 0.7})


def people(size, seed):
    """Simulate a cohort in which the cause is most often lost when x is high.

    `place` tells something of the cause, and only those with an event have one. `cause` is the truth.
    """
    random = np.random.default_rng(seed)
    x = random.normal(size=size)
    censoring_time = random.uniform(4, 8, size)
    disease_time = random.exponential(25 * np.exp(-0.7 * x))
    death_time = random.exponential(20, size)
    times = np.stack([censoring_time, disease_time, death_time])
    cause = times.argmin(axis=0)
    is_lost = (cause > 0) & (random.uniform(size=size) < expit(1.5 * x - 1))
    on_ward = random.uniform(size=size) < np.where(cause == 1, 0.9, 0.1)
    return cohort(
        x=x,
        follow_up=times.min(axis=0).round(2) + 0.01,
        event=np.where(is_lost, UNKNOWN, cause),
        cause=cause,
        place=np.where(cause > 0, np.where(on_ward, "ward", "home"), None),
    )


def with_every_cause_known(data):
    return data.assign(event=data.cause)


def fitted_risk(results):
    return score(cohort(x=[1.0]), results.models["m"]).scores.absolute_risk.item()


@pytest.mark.parametrize("kind", ["cox", "piecewise", "fine_gray"])
def test_a_fit_recovers_what_is_lost_by_dropping_them(kind):
    data = people(8000, 1)
    model = {"type": kind, "formula": "x", "time_scale": "follow_up"}

    imputed = fit(data, model, events=EVENTS, unknown_cause={"sets": 10})
    dropped = fit(data[data.event != UNKNOWN], model)
    complete = fit(with_every_cause_known(data), model)

    se = estimates(imputed, column="se")
    assert abs(estimates(imputed) - estimates(complete)) < 2 * se
    assert abs(estimates(dropped) - estimates(complete)) > 4 * se
    assert se > estimates(complete, column="se")
    assert fitted_risk(imputed) == pytest.approx(fitted_risk(complete), rel=0.04)
    assert fitted_risk(dropped) < 0.75 * fitted_risk(complete)
    if kind != "fine_gray":  # The true subdistribution hazards are not proportional.
        assert abs(estimates(imputed) - 0.7) < 3 * se
    assert imputed.runs.rows_rejected.item() == 0
    assert any("unknown cause" in note for note in imputed.notes)


def true_auc():
    x, share = normal_grid(2001)
    risk = absolute_risk(0.04 * np.exp(0.7 * x), death_hazard=0.05)
    return concordance(np.arange(len(x)), [(share * risk, share * (1 - risk))])


def validate_counts(data, **keys):
    return validate(data, TRUE_MODEL, analyses="calibration", methods="cumulative_hazard", **keys)


def least_coverage(trials):
    return 0.95 - 3 * math.sqrt(0.95 * 0.05 / trials)


def test_intervals_cover_the_truth():
    model = {"type": "piecewise", "formula": "x", "time_scale": "follow_up", "breaks": [0, 9]}
    slope_covered = []
    ratio_covered = []
    for seed in range(100):
        data = people(700, seed)
        job = {"events": EVENTS, "unknown_cause": {"sets": 5}, "seed": seed}
        slope = one(fit(data, model, **job).coefficients, fit="disease")
        ratio = oe(validate_counts(data, age_bands=99, **job)).iloc[0]
        slope_covered.append(slope.lower < 0.7 < slope.upper)
        ratio_covered.append(ratio.oe_lower < 1 < ratio.oe_upper)

    assert np.mean(slope_covered) >= least_coverage(100)
    assert np.mean(ratio_covered) >= least_coverage(100)


def test_intervals_cover_in_groups_so_small_that_limits_meet_the_range():
    """Each site has 25 people and some 5 cases. The model is the truth, so every site's true O/E is 1."""
    sites = 400
    data = people(25 * sites, 6).assign(site=np.arange(25 * sites) % sites)

    results = validate_counts(data, group_by="site", events=EVENTS, unknown_cause={"sets": 3})

    ratios = oe(results, "site")
    assert (ratios.oe_lower >= 0).all()
    assert ((ratios.oe_lower < 1) & (ratios.oe_upper > 1)).mean() >= least_coverage(sites)


def intervals(results):
    """Yield each row's measure, with its lower limit, its estimate and its upper limit."""
    for row in results.calibration.itertuples():
        yield find_metric("oe", "calibration"), (row.oe_lower, row.oe, row.oe_upper)
    for row in results.metrics.itertuples():
        yield find_metric(row.metric), (row.lower, row.estimate, row.upper)
    for row in results.curves.itertuples():
        yield find_metric(row.curve, "curves"), (row.lower, row.y, row.upper)


@pytest.mark.parametrize("causes", ["unknown", "known"])
@pytest.mark.parametrize(("size", "seed"), [(40, 0), (60, 1), (120, 2)])
def test_every_interval_keeps_to_the_range_of_its_measure(causes, size, seed):
    data = people(size, seed).assign(site=np.arange(size) % 3, entry_age=np.linspace(45, 60, size))
    models = [TRUE_MODEL, flat(0.05, 0.05, name="reversed", coefficients={"x": -0.5})]
    keys = {"analyses": "all", "group_by": "site", "horizons": 3}

    if causes == "unknown":
        results = validate(data, models, events=EVENTS, unknown_cause={"sets": 2}, **keys)
    else:
        results = validate(with_every_cause_known(data), models, **keys)

    out_of_range = set()
    out_of_order = set()
    for measure, (lower, estimate, upper) in intervals(results):
        if lower < measure.lowest or upper > measure.highest:
            out_of_range.add(measure.name)
        if lower > estimate + 1e-12 or upper < estimate - 1e-12:
            out_of_order.add(measure.name)
    assert not out_of_range
    assert not out_of_order


def pool(name, *sets):
    """Pool one metric, from its (lower limit, estimate, upper limit) in each set."""
    validations = [ResultRows() for _ in sets]
    for validation, (lower, estimate, upper) in zip(validations, sets, strict=True):
        validation.add("metrics", metric=name, estimate=estimate, lower=lower, upper=upper)
    (row,) = pooled_results(validations).rows["metrics"]
    return row


def t_margin(values):
    return stats.t.ppf(0.975, len(values) - 1) * math.sqrt((1 + 1 / len(values)) * np.var(values, ddof=1))


def test_a_limit_inside_its_range_is_pooled_on_the_natural_scale():
    row = pool("observed_to_predicted", (0.7, 0.9, 1.2), (0.8, 1.0, 1.3), (0.9, 1.1, 1.4))

    margin = t_margin([0.9, 1.0, 1.1])
    assert row["lower"] == pytest.approx(1 - math.hypot(0.2, margin))
    assert row["upper"] == pytest.approx(1 + math.hypot(0.3, margin))


def test_a_ratio_whose_limit_would_be_negative_has_it_made_on_the_log_scale():
    row = pool("observed_to_predicted", (0.25, 0.5, 1.0), (0.5, 1.0, 2.0), (1.0, 2.0, 4.0))

    margin = t_margin(np.log([0.5, 1.0, 2.0]))
    assert row["lower"] == pytest.approx(math.exp(-math.hypot(math.log(2), margin)))


def test_a_limit_with_no_other_scale_stops_at_the_end_of_its_range():
    ratio = pool("observed_to_predicted", (0.0, 0.0, 2.0), (0.5, 1.0, 3.0))
    difference = pool("auc_difference", (-0.5, -0.2, 0.1), (0.0, 0.3, 0.6))

    assert ratio["lower"] == 0
    assert (difference["lower"], difference["upper"]) == (-1, 1)


def test_validation_pools_its_sets_and_an_auxiliary_column_narrows_the_intervals():
    data = people(4000, 2)
    keys = {"analyses": ["calibration", "discrimination"], "methods": "cumulative_hazard"}

    complete = validate(with_every_cause_known(data), TRUE_MODEL, **keys)
    plain = validate(data, TRUE_MODEL, events=EVENTS, unknown_cause={"auxiliary": "1", "sets": 60}, **keys)
    helped = validate(
        data, TRUE_MODEL, events=EVENTS, unknown_cause={"auxiliary": "C(place)", "sets": 60}, **keys
    )

    complete_ratio = (data.cause == 1).sum() / (0.04 * np.exp(0.7 * data.x) * data.follow_up).sum()
    assert helped.runs.rows_rejected.item() == 0
    assert metric(complete, "auc").se < metric(helped, "auc").se < metric(plain, "auc").se
    for results in (plain, helped):
        assert metric(results, "auc").lower < metric(complete, "auc").estimate < metric(results, "auc").upper
        assert oe(results).oe_lower.item() < oe(complete).oe.item() < oe(results).oe_upper.item()
        assert metric(results, "auc").lower < true_auc() < metric(results, "auc").upper
        assert oe(results).oe_lower.item() < complete_ratio < oe(results).oe_upper.item()
        events = oe(results).observed.item() + oe(results, cause="competing").observed.item()
        assert events == pytest.approx((data.event > 0).sum())


def test_a_recalibration_counts_its_share_of_them():
    half_the_truth = flat(0.02, 0.05, coefficients={"x": 0.7})

    results = fit(people(8000, 3), {"type": "recalibrated", "model": half_the_truth}, events=EVENTS)

    factor = one(results.coefficients, fit="disease_factor")
    assert factor.lower < np.log(2) < factor.upper


def test_the_draws_follow_the_id_on_any_engine(engine, set_limits):
    data = people(600, 4)
    keys = {"events": EVENTS, "unknown_cause": {"sets": 3}, "analyses": "discrimination"}
    in_order = validate(data, TRUE_MODEL, **keys)

    set_limits(batch_rows=70)
    backwards = validate(data[::-1], TRUE_MODEL, engine=engine, **keys)

    assert_same_numbers(in_order, backwards)


def test_a_code_for_unknown_causes_changes_nothing_if_nobody_has_it():
    data = with_every_cause_known(people(300, 5))

    without_code = validate(data, TRUE_MODEL, analyses="calibration")
    with_code = validate(data, TRUE_MODEL, analyses="calibration", events=EVENTS)

    assert_same_numbers(without_code, with_code)


def test_wrong_jobs_say_why():
    data = people(300, 5)

    with pytest.raises(RiskSparkError, match="both known causes"):
        validate(data[data.event != 2], TRUE_MODEL, events=EVENTS)
    with pytest.raises(RiskSparkError, match=r"input\.events\.unknown"):
        validate(with_every_cause_known(data), TRUE_MODEL, unknown_cause={"sets": 3})
