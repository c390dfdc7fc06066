"""Follow-up that was cut at the horizon, or a day or two before it, while a few people stay longer."""

import numpy as np
import pytest
from support import cohort, given_risks, metric, oe, validate

MEASURES = ("auc", "brier", "observed_risk", "logistic_slope")
DAY = 1 / 365.25


def cut_at(end, stay_until=None, people=600):
    """Return a simulated cohort without drop-out. Three people without an event may be followed for longer."""
    generator = np.random.default_rng(1)
    risk = generator.uniform(0.02, 0.5, people)
    event = np.where(generator.random(people) < risk, 1, 2 * (generator.random(people) < 0.1))
    follow_up = np.where(event > 0, generator.uniform(0.1, 4.9, people), end)
    if stay_until:
        follow_up[np.flatnonzero(event == 0)[:3]] = stay_until
    return cohort(follow_up=follow_up, event=event, r=risk)


def numbers(results, **where):
    ratio = oe(results, method="aalen_johansen", **where).oe.item()
    return [
        ratio,
        *(metric(results, name, **where)[column] for name in MEASURES for column in ("estimate", "se")),
    ]


@pytest.fixture(scope="module")
def followed_for_longer():
    return numbers(validate(cut_at(6), given_risks("r")))


@pytest.mark.parametrize(
    ("end", "stay_until"),
    [(5, 5 + DAY), (5, 30), (1826 * DAY, None), (1826 * DAY, 1827 * DAY), (1825 * DAY, 5)],
)
def test_a_cohort_cut_at_the_horizon_counts_as_followed(followed_for_longer, end, stay_until):
    results = validate(cut_at(end, stay_until), given_risks("r"))

    assert numbers(results) == pytest.approx(followed_for_longer, rel=1e-9)


def test_a_subgroup_that_was_cut_counts_as_followed_though_the_cohort_was_not(followed_for_longer):
    cut = cut_at(1826 * DAY, stay_until=6).assign(site="cut")
    others = cut_at(6, people=900).assign(site="other")
    people = cohort(
        **{name: np.append(cut[name], others[name]) for name in ("follow_up", "event", "r", "site")}
    )

    results = validate(people, given_risks("r"), group_by="site")

    assert numbers(results, grouping="site", group="cut") == pytest.approx(followed_for_longer, rel=1e-9)


def test_those_censored_at_the_horizon_are_lost_unless_they_outnumber_those_beyond():
    people = cohort(follow_up=[2, 5, 5, 6, 6], event=[1, 0, 0, 0, 0], r=[0.5, 0.9, 0.9, 0.1, 0.1])

    assert metric(validate(people, given_risks("r")), "auc").estimate == 1
    assert metric(validate(people[:4], given_risks("r")), "auc").estimate == pytest.approx(1 / 3)


def test_a_case_on_the_day_after_the_cut_stands_only_for_herself():
    people = cohort(follow_up=[*[1825 * DAY] * 8, 1826 * DAY, 6], event=[*[0] * 8, 1, 0], r=0.1)

    results = validate(people, given_risks("r"))

    assert metric(results, "observed_risk").estimate == pytest.approx(0.1)
    assert oe(results, method="complete_follow_up").n.item() == 10
    assert any("censored in the last days" in note for note in results.notes)


def test_a_cut_a_week_before_the_horizon_does_not_reach_it():
    results = validate(cut_at(5 - 7 * DAY), given_risks("r"))

    assert "choose an earlier one" in metric(results, "auc").note
