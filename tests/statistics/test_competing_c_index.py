"""Wolbers' C against every pair, and its standard error against that definition's derivatives."""

from functools import partial

import brute_force as brute
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from report.pages import Page
from support import assert_same_numbers, cohort, given_risks, metric, rows, tied_cohort, validate

PEOPLE = tied_cohort(70, 5)
DESIGNS = {
    None: None,
    "case_cohort": {"design": "case_cohort", "strata": "stratum"},
    "survey": {"design": "survey", "strata": "stratum", "cluster": "psu"},
}
PAIRED = ["discrimination", "comparison"]


def of_every_pair(people, horizon, in_group, weight):
    time, event = (people[name].to_numpy()[in_group] for name in ("follow_up", "event"))
    pairs = brute.wolbers_pairs(time, event, weight[in_group], horizon)
    a, b = (brute.share_concordant(pairs, people[name].to_numpy()[in_group], weight[in_group]) for name in "ab")
    return {("a", ""): a, ("b", ""): b, ("b", "_difference"): b - a}


@pytest.mark.parametrize("design", DESIGNS)
def test_estimates_errors_and_differences_at_two_horizons_and_in_a_subgroup(design):
    models = [{"name": name, "type": "precomputed", "risk": {5: name, 2.25: name}} for name in "ab"]

    results = validate(
        PEOPLE, models, horizons=[5, 2.25], sampling=DESIGNS[design], group_by="site", analyses=PAIRED
    )

    for horizon, group in ((5, "all"), (2.25, "north")):
        in_group = (PEOPLE.site == group).to_numpy() | (group == "all")
        statistics = partial(of_every_pair, PEOPLE, horizon, in_group)
        for (model, suffix), (value, derivatives) in brute.influence(
            statistics, PEOPLE.weight.to_numpy()
        ).items():
            where = {"model": model, "horizon": str(horizon), "group": group}
            (row,) = rows(results.metrics, metric=f"competing_c_index{suffix}", **where).itertuples()
            assert row.estimate == pytest.approx(value, rel=1e-10)
            assert row.se**2 == pytest.approx(brute.variance(derivatives, PEOPLE, design), rel=1e-8)


TIED_PERSON = st.fixed_dictionaries(
    {
        "follow_up": st.sampled_from([0.5, 1.0, 2.0, 2.5, 3.5]),
        "event": st.sampled_from([0, 1, 1, 2]),
        "r": st.sampled_from([0.0, 0.1, 0.4, 1.0]),
        "weight": st.sampled_from([1.0, 0.3, 2.5]),
    }
)


@settings(max_examples=40)
@given(st.lists(TIED_PERSON, min_size=1, max_size=12).filter(lambda drawn: drawn[0]["follow_up"] > 1))
def test_it_equals_all_pairs_under_ties(drawn):
    people = cohort(**pd.DataFrame(drawn))
    people.loc[0, "follow_up"] = 3.5
    time, event, risk, weight = (people[name].to_numpy() for name in ("follow_up", "event", "r", "weight"))
    concordant, comparable = brute.concordance(brute.wolbers_pairs(time, event, weight, 3), risk, weight)

    results = validate(people, given_risks("r", horizon=3), horizons=3, analyses="discrimination")

    estimates = rows(results.metrics, metric="competing_c_index").estimate.dropna().tolist()
    assert estimates == pytest.approx([concordant / comparable] if comparable else [], abs=1e-12)


def test_follow_up_that_is_cut_at_the_horizon_loses_no_pair():
    """The cases at exactly five years are paired with those who are censored then."""
    was_followed = (PEOPLE.follow_up > 5) | ((PEOPLE.follow_up == 5) & (PEOPLE.event == 0))
    events = PEOPLE.event.mask(was_followed, 0)
    cut = PEOPLE.assign(follow_up=PEOPLE.follow_up.mask(was_followed, 5), event=events)
    longer = PEOPLE.assign(follow_up=PEOPLE.follow_up.mask(was_followed, 6), event=events)
    assert ((cut.follow_up == 5) & (cut.event == 1)).any()

    of_cut, of_longer = (
        metric(validate(people, given_risks("a"), analyses="discrimination"), "competing_c_index")
        for people in (cut, longer)
    )

    assert (of_cut.estimate, of_cut.se) == pytest.approx((of_longer.estimate, of_longer.se), rel=1e-10)


def test_the_numbers_do_not_depend_on_the_batches_or_the_engine(engine, set_limits):
    run = partial(validate, PEOPLE, given_risks("a", "b"), analyses=PAIRED, sampling=DESIGNS["survey"])
    whole = run(engine="local")

    set_limits(batch_rows=9, chunk_rows=9)

    assert_same_numbers(whole, run(engine=engine), tables=["metrics"])


@pytest.mark.parametrize("design", DESIGNS)
def test_each_stratum_of_censoring_has_its_own_weights(design, set_limits):
    time, event, site = (PEOPLE[name].to_numpy() for name in ("follow_up", "event", "site"))
    set_limits(batch_rows=30, chunk_rows=30)

    def statistics(weight):
        pairs = brute.wolbers_pairs(time, event, weight, 5, site)
        a, b = (brute.share_concordant(pairs, PEOPLE[name].to_numpy(), weight) for name in "ab")
        return {("a", ""): a, ("b", "_difference"): b - a}

    keys = {"censoring": {"strata": "site"}, "sampling": DESIGNS[design], "analyses": PAIRED}
    results = validate(PEOPLE, given_risks("a", "b"), **keys)

    for (model, suffix), (value, derivatives) in brute.influence(statistics, PEOPLE.weight.to_numpy()).items():
        row = metric(results, f"competing_c_index{suffix}", model)
        assert row.estimate == pytest.approx(value, rel=1e-10)
        assert row.se**2 == pytest.approx(brute.variance(derivatives, PEOPLE, design), rel=1e-8)


@pytest.mark.parametrize("cap", [np.inf, 1.2])
def test_a_cox_model_of_censoring_gives_each_pair_its_weight(monkeypatch, cap):
    if cap < np.inf:
        least_chances = "riskspark.statistics.censoring_model.fit.least_chances"
        monkeypatch.setattr(least_chances, lambda curve, _: np.full(len(curve), 1 / cap))
    people = PEOPLE.assign(follow_up=PEOPLE.follow_up + PEOPLE.person_id / 1000)
    time, event, x = (people[name].to_numpy() for name in ("follow_up", "event", "rr"))
    censored = event == 0
    at_risk = time >= time[censored, None]

    def statistics(weight):
        beta = 0 * weight[0]
        for _ in range(brute.NEWTON_STEPS):
            s0, s1, s2 = (at_risk @ (weight * np.exp(beta * x) * x**power) for power in range(3))
            beta += weight[censored] @ (x[censored] - s1 / s0) / (weight[censored] @ (s2 / s0 - (s1 / s0) ** 2))
        hazard = (time[censored] < time[:, None]) @ (weight[censored] / s0)
        inverse = np.exp(np.outer(hazard, np.exp(beta * x)))  # 1 / G as [whose time, whose covariate]
        inverse = np.where(inverse.real > cap, cap, inverse)
        of_own_exit = np.diag(inverse)
        partners = np.where(time > time[:, None], inverse, (event == 2) * of_own_exit)
        pairs = (((event == 1) & (time <= 5)) * of_own_exit)[:, None] * partners
        return {"c": brute.share_concordant(pairs, people.b.to_numpy(), weight)}

    results = validate(people, given_risks("b"), censoring={"formula": "rr"}, analyses="discrimination")

    value, derivatives = brute.influence(statistics, people.weight.to_numpy())["c"]
    row = metric(results, "competing_c_index")
    assert row.estimate == pytest.approx(value, abs=5e-5)
    assert row.se**2 == pytest.approx(brute.variance(derivatives, people, None), rel=1e-3)


def cohort_in_which_the_frail_die_first(people, seed):
    """Frailty raises the disease's hazard, and the hazard of death far more. The data are simulated."""
    random = np.random.default_rng(seed)
    marker, frailty = random.normal(size=(2, people))
    disease = 0.04 * np.exp(0.5 * marker + 0.6 * frailty)
    death = 0.2 * np.exp(2 * frailty)
    times = np.stack([random.uniform(1, 15, people), *random.exponential(1 / np.stack([disease, death]))])
    return cohort(
        follow_up=times.min(axis=0) + 1e-6,
        event=times.argmin(axis=0),
        ignores_death=1 - np.exp(-5 * disease),
        truth=disease / (disease + death) * (1 - np.exp(-5 * (disease + death))),
    )


def test_it_prefers_the_true_model_where_harrells_c_prefers_one_that_ignores_death(tmp_path):
    people = cohort_in_which_the_frail_die_first(8000, seed=1)

    results = validate(people, given_risks("ignores_death", "truth"), analyses=PAIRED, output=tmp_path)

    assert metric(results, "c_index_difference").upper < 0
    assert metric(results, "competing_c_index_difference").lower > 0
    page = Page(results.report).text
    assert "Its discrimination is better than that of ignores_death: its Wolbers" in page
    assert "C favours ignores_death, but it censors competing events" in page
