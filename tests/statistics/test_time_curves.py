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
    """[cause, person, step]"""
    rates, found = pd.read_csv(FIXTURES / "rates.csv"), np.zeros((2, len(people), len(MIDDLES)))
    age = people.entry_age.to_numpy()[:, None] + MIDDLES
    for rate in rates.itertuples():
        found[
            :, (people.sex == rate.sex).to_numpy()[:, None] & (rate.start_age < age) & (age < rate.end_age)
        ] = [
            [rate.hazard],
            [rate.competing_hazard],
        ]
    found[0] *= np.exp(0.6 * people.x.to_numpy())[:, None]
    return found


def expected(people, cause):
    both = hazards(people)
    own, total = both[cause], both.sum(axis=0)
    at_risk = np.minimum(people.follow_up, 85 - people.entry_age).to_numpy()[:, None] > MIDDLES
    hazard = np.cumsum(STEP * (own * at_risk).sum(axis=0) / at_risk.sum(axis=0).clip(1))
    alive = np.exp(-STEP * (np.cumsum(total, axis=1) - total))
    return {
        "count": np.cumsum(STEP * (own * at_risk).sum(axis=0)),
        "hazard": hazard,
        "net_risk_at_risk": 1 - np.exp(-hazard),
        "net_risk_at_entry": 1 - np.exp(-STEP * np.cumsum(own, axis=1)).mean(axis=0),
        "absolute_risk": np.cumsum(alive * own / total.clip(1e-99) * -np.expm1(-STEP * total), axis=1).mean(
            axis=0
        ),
    }


@pytest.mark.parametrize(
    ("grouping", "group", "cause"),
    [("overall", "all", 0), ("overall", "all", 1), ("sex", "m", 0), ("decile", "1", 0), ("decile", "10", 0)],
)
def test_expected_curves_use_the_true_at_risk_process(people, results, grouping, group, cause):
    risk = results.scores.absolute_risk.rank(method="max") / len(people)
    inside = {"all": risk > 0, "m": people.sex == "m", "1": risk <= 0.1, "10": risk > 0.9}[group]
    where = {"grouping": grouping, "group": group, "cause": ("disease", "competing")[cause]}
    for name, values in expected(people[inside], cause).items():
        points, ratios = (curve(results, f"{side}_{name}", **where) for side in ("expected", "oe"))
        assert len(points) >= 10
        assert points.y.to_numpy() == pytest.approx(
            values[np.rint(points.x / STEP).astype(int) - 1], rel=1e-10
        ), name
        observed = curve(results, f"observed_{name.split('_at_')[0]}", **where)[: len(ratios)]
        for column in ("y", "lower", "upper"):
            assert ratios[column].tolist() == pytest.approx(
                (observed[column] / points.y.values).tolist(), nan_ok=True
            )


def test_the_counts_end_at_the_overall_ratio_and_agree_with_its_years(results):
    last, whole = curve(results, "oe_count", cause="disease").iloc[-1], oe(results).iloc[0]
    assert (last.y, last.lower, last.upper) == pytest.approx((whole.oe, whole.oe_lower, whole.oe_upper))
    for side in ("observed", "expected"):
        years = curve(results, f"{side}_in_year", cause="disease")
        assert years.y.tolist() == pytest.approx(oe(results, "follow_up_year")[side].tolist())


def test_risk_from_entry_stops_where_people_pass_the_models_last_age(people, results):
    last = curve(results, "expected_absolute_risk", cause="disease").x.max()
    assert (people.entry_age + last > 85).mean() <= 0.01 < (people.entry_age + last + 0.5 > 85).mean()
    assert curve(results, "expected_hazard", cause="disease").x.max() == 14


def test_a_curve_is_computed_on_the_event_times_before_it_is_thinned(set_limits):
    set_limits(time_curve_steps=6)
    results = validate(cohort(follow_up=[1.1, 1.2, 1.3, 4.4, 4.5, 6], event=[0, 1, 1, 2, 2, 0]))
    assert curve(results, "observed_absolute_risk", cause="competing").y.tolist() == pytest.approx(
        [0] * 4 + [0.4] * 2
    )


def test_too_many_exit_times_are_binned_with_a_note_and_almost_no_error(set_limits):
    women = riskspark.simulate_cohort(20_000)
    women["follow_up"] -= np.random.default_rng(1).uniform(0, 0.002, len(women))
    exact = validate(women, "bcrat", analyses="time_curves")
    set_limits(exit_times=4096)
    binned = validate(women, "bcrat", analyses="time_curves")
    assert binned.curves.y.tolist() == pytest.approx(exact.curves.y.tolist(), rel=1e-6)
    assert [sum("distinct exit times" in note for note in it.notes) for it in (exact, binned)] == [0, 1]


def test_a_model_without_hazards_expects_a_risk_only_at_its_horizon():
    people = cohort(follow_up=[1, 2, 7], event=[1, 0, 0], r=[0.1, 0.2, 0.6])
    results = validate(people, [flat(), *given_risks("r")], analyses="time_curves")
    assert curve(results, "expected_absolute_risk", model="r")[["x", "y"]].values.ravel() == pytest.approx(
        [5, 0.3]
    )
    assert curve(results, "expected_hazard", model="r").empty
    assert curve(results, "observed_hazard", model="r").y.iloc[-1] == pytest.approx(1 / 3)
