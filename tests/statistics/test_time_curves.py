"""The expected curves of Brentnall & Cuzick 5, against integration on a fine grid."""

import numpy as np
import pandas as pd
import pytest
from support import FIXTURE_MODEL, FIXTURES, cohort, curve, flat, given_risks, oe, validate

import riskspark

STEP = 0.025  # holds every age edge, entry age and exit time of the fixture
MIDDLES = np.arange(STEP / 2, 14, STEP)


@pytest.fixture(scope="module")
def people():
    return pd.read_csv(FIXTURES / "cohort.csv")


@pytest.fixture(scope="module")
def results(people):
    return validate(people, FIXTURE_MODEL, group_by="sex")


def hazards(people):
    """Return the fixture model's hazards as [cause, person, step]."""
    by_cause = np.zeros((2, len(people), len(MIDDLES)))
    age = people.entry_age.to_numpy()[:, None] + MIDDLES
    for rate in pd.read_csv(FIXTURES / "rates.csv").itertuples():
        applies = (people.sex == rate.sex).to_numpy()[:, None] & (rate.start_age < age) & (age < rate.end_age)
        by_cause[0, applies] = rate.hazard
        by_cause[1, applies] = rate.competing_hazard
    by_cause[0] *= np.exp(0.6 * people.x.to_numpy())[:, None]
    return by_cause


def expected_curves(people, cause):
    """Return each expected curve at the end of each step."""
    by_cause = hazards(people)
    hazard = by_cause[cause]
    total_hazard = by_cause.sum(axis=0)
    at_risk = np.minimum(people.follow_up, 85 - people.entry_age).to_numpy()[:, None] > MIDDLES
    expected_events = STEP * (hazard * at_risk).sum(axis=0)
    cumulative_hazard = np.cumsum(expected_events / at_risk.sum(axis=0).clip(1))
    survival_to_step = np.exp(-STEP * (np.cumsum(total_hazard, axis=1) - total_hazard))
    risk_in_step = survival_to_step * hazard / total_hazard.clip(1e-99) * -np.expm1(-STEP * total_hazard)
    return {
        "count": np.cumsum(expected_events),
        "hazard": cumulative_hazard,
        "net_risk_at_risk": 1 - np.exp(-cumulative_hazard),
        "net_risk_at_entry": 1 - np.exp(-STEP * np.cumsum(hazard, axis=1)).mean(axis=0),
        "absolute_risk": np.cumsum(risk_in_step, axis=1).mean(axis=0),
    }


@pytest.mark.parametrize(
    ("grouping", "group", "cause"),
    [("overall", "all", 0), ("overall", "all", 1), ("sex", "m", 0), ("decile", "1", 0), ("decile", "10", 0)],
)
def test_expected_curves_use_the_true_at_risk_process(people, results, grouping, group, cause):
    rank = results.scores.absolute_risk.rank(method="max") / len(people)
    members = {"all": rank > 0, "m": people.sex == "m", "1": rank <= 0.1, "10": rank > 0.9}
    where = {"grouping": grouping, "group": group, "cause": ("disease", "competing")[cause]}

    for name, by_step in expected_curves(people[members[group]], cause).items():
        expected = curve(results, f"expected_{name}", **where)
        steps = np.rint(expected.x / STEP).astype(int) - 1
        assert len(expected) >= 10
        assert expected.y.to_numpy() == pytest.approx(by_step[steps], rel=1e-10), name

        ratios = curve(results, f"oe_{name}", **where)
        observed_name = name.removesuffix("_at_risk").removesuffix("_at_entry")
        observed = curve(results, f"observed_{observed_name}", **where)[: len(ratios)]
        for column in ("y", "lower", "upper"):
            quotients = observed[column].to_numpy() / expected.y.to_numpy()
            assert ratios[column].to_numpy() == pytest.approx(quotients, nan_ok=True)


def test_the_ratio_of_counts_ends_at_the_overall_ratio(results):
    last = curve(results, "oe_count", cause="disease").iloc[-1]
    overall = oe(results).iloc[0]

    assert (last.y, last.lower, last.upper) == pytest.approx((overall.oe, overall.oe_lower, overall.oe_upper))


@pytest.mark.parametrize("side", ["observed", "expected"])
def test_the_yearly_counts_are_those_of_the_calibration_table(results, side):
    years = curve(results, f"{side}_in_year", cause="disease")

    assert years.y.tolist() == pytest.approx(oe(results, "follow_up_year")[side].tolist())


def test_risk_from_entry_stops_where_people_pass_the_models_last_age(people, results):
    last_time = curve(results, "expected_absolute_risk", cause="disease").x.max()

    assert (people.entry_age + last_time > 85).mean() <= 0.01
    assert (people.entry_age + last_time + 0.5 > 85).mean() > 0.01
    assert curve(results, "expected_hazard", cause="disease").x.max() == 14


def test_a_curve_is_computed_on_the_event_times_before_it_is_thinned(set_limits):
    set_limits(time_curve_steps=6)

    results = validate(cohort(follow_up=[1.1, 1.2, 1.3, 4.4, 4.5, 6], event=[0, 1, 1, 2, 2, 0]))

    risk = curve(results, "observed_absolute_risk", cause="competing")
    assert risk.y.tolist() == pytest.approx([0, 0, 0, 0, 0.4, 0.4])


def test_too_many_exit_times_are_binned_with_a_note_and_almost_no_error(set_limits):
    women = riskspark.simulate_cohort(20_000)
    women["follow_up"] -= np.random.default_rng(1).uniform(0, 0.002, len(women))

    exact = validate(women, "bcrat", analyses="time_curves")
    set_limits(exit_times=4096)
    binned = validate(women, "bcrat", analyses="time_curves")

    assert binned.curves.y.tolist() == pytest.approx(exact.curves.y.tolist(), rel=1e-6)
    assert sum("distinct exit times" in note for note in exact.notes) == 0
    assert sum("distinct exit times" in note for note in binned.notes) == 1


def test_a_model_without_hazards_expects_a_risk_only_at_its_horizon():
    people = cohort(follow_up=[1, 2, 7], event=[1, 0, 0], r=[0.1, 0.2, 0.6])

    results = validate(people, [flat(), *given_risks("r")], analyses="time_curves")

    (point,) = curve(results, "expected_absolute_risk", model="r").itertuples()
    assert (point.x, point.y) == pytest.approx((5, 0.3))
    assert curve(results, "expected_hazard", model="r").empty
    assert curve(results, "observed_hazard", model="r").y.iloc[-1] == pytest.approx(1 / 3)
