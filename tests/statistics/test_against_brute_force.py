"""Estimates against their definitions, and errors against those definitions' derivatives in the weights."""

from functools import cache, partial
from itertools import pairwise

import brute_force as brute
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from support import assert_same_numbers, cohort, curve, flat, given_risks, metric, rows, tied_cohort, validate

import riskspark

PEOPLE = tied_cohort(90, 3)
DESIGNS = {
    None: None,
    "case_cohort": {"design": "case_cohort", "strata": "stratum"},
    "survey": {"design": "survey", "strata": "stratum", "cluster": "psu"},
}
EVERYTHING = {
    "analyses": "all",
    "costs": brute.COSTS,
    "risk_groups": [0.2, 0.5],
    "thresholds": 0.3,
    "age_bands": 55,
}
Z = norm.ppf(0.975)


@cache
def brute_force_estimates(group):
    """Return each estimate in a site or in all, with its derivative in every person's weight."""
    in_group = np.full(len(PEOPLE), True) if group == "all" else (PEOPLE.site == group).to_numpy()
    statistics = partial(brute.two_models, PEOPLE[in_group], 5, [0.2, 0.5], 55)
    estimates = {}
    for name, (value, in_own_weights) in brute.influence(
        statistics, PEOPLE.weight[in_group].to_numpy()
    ).items():
        derivatives = np.zeros(len(PEOPLE))
        derivatives[in_group] = in_own_weights
        estimates[name] = value, derivatives
    return estimates


@pytest.fixture
def large_sample_intervals(monkeypatch):
    """Keep the normal intervals, which a cohort that is small enough for brute force would lose."""
    monkeypatch.setattr("riskspark.statistics.few_cases.judge_interval", lambda *_: None)


@pytest.mark.usefixtures("large_sample_intervals")
@pytest.mark.parametrize("design", DESIGNS)
def test_every_metric_and_its_standard_error_overall_and_in_a_subgroup(design):
    results = validate(PEOPLE, given_risks("a", "b"), sampling=DESIGNS[design], group_by="site", **EVERYTHING)

    table = results.metrics[results.metrics.threshold.isin([0, 0.3]) | results.metrics.threshold.isna()]
    for group in ("all", "north"):
        for (model, name), (value, derivatives) in brute_force_estimates(group).items():
            (row,) = rows(table, model=model, metric=name, group=group).itertuples()
            assert row.estimate == pytest.approx(value, rel=1e-9, abs=1e-12), name
            assert row.se == pytest.approx(np.sqrt(brute.variance(derivatives, PEOPLE, design)), rel=1e-8), name
            if name.endswith("difference") and row.reference:
                assert row.p_value == pytest.approx(2 * norm.sf(abs(value) / row.se))
                assert row.upper == pytest.approx(value + Z * row.se)


@pytest.mark.usefixtures("large_sample_intervals")
@pytest.mark.parametrize("design", DESIGNS)
def test_observed_curves_and_their_bands(design):
    results = validate(PEOPLE, flat(0.1, 0.05), sampling=DESIGNS[design], analyses="time_curves")

    for until in (1.5, 4, 8):
        statistics = partial(
            brute.through_time, PEOPLE.follow_up.to_numpy(), PEOPLE.event.to_numpy(), until=until
        )
        for name, (value, derivatives) in brute.influence(statistics, PEOPLE.weight.to_numpy()).items():
            (point,) = curve(results, f"observed_{name}", cause="disease", x=until).itertuples()
            assert point.y == pytest.approx(value, rel=1e-12)
            if name != "count":
                standard_error = np.sqrt(brute.variance(derivatives, PEOPLE, design))
                assert point.lower == pytest.approx(value * np.exp(-Z * standard_error / value), rel=1e-9)


TIED_PERSON = st.fixed_dictionaries(
    {
        "entry_age": st.sampled_from([48.0, 50.0, 51.5, 54.0]),
        "follow_up": st.sampled_from([0.5, 1.0, 2.0, 3.5, 5.0, 6.0]),
        "event": st.sampled_from([0, 1, 1, 2]),
        "r": st.sampled_from([0.0, 0.1, 0.1 + 2e-17, 0.4, 1.0]),
        "weight": st.sampled_from([1.0, 0.3, 2.5]),
    }
)


def pairs_by_band(people, edges):
    """Return the pairs [case, other] on the scale of age, for the cases of each band."""
    exit_age = (people.entry_age + people.follow_up).to_numpy()
    pairs = brute.at_risk_with((people.event == 1).to_numpy(), exit_age, people.entry_age.to_numpy())
    return [pairs & ((low < exit_age) & (exit_age <= high))[:, None] for low, high in pairwise(edges)]


@settings(max_examples=80)
@given(st.lists(TIED_PERSON, min_size=1, max_size=14))
def test_c_and_auc_equal_all_pairs_under_ties_weights_and_late_entry(drawn):
    people = cohort(**pd.DataFrame(drawn))
    time, event, risk, weight = (people[name].to_numpy() for name in ("follow_up", "event", "r", "weight"))
    bands = pairs_by_band(people, [0, 52, 55, 130])

    analyses = ["discrimination", "age_specific"]
    results = validate(people, given_risks("r", horizon=3), horizons=3, analyses=analyses, age_bands=[52, 55])

    def assert_is_share_concordant(name, pairs, weight, **where):
        concordant, comparable = brute.concordance(pairs, risk, weight)
        estimates = rows(results.metrics, metric=name, **where).estimate.dropna().tolist()
        assert estimates == pytest.approx([concordant / comparable] if comparable else [], abs=1e-12), name

    assert_is_share_concordant("c_index", brute.at_risk_with(event == 1, time), weight)
    assert_is_share_concordant("pooled_c_index", sum(bands), weight)
    for pairs, label in zip(bands, ("<52", "52 to <55", "55+"), strict=True):
        assert_is_share_concordant("age_specific_c_index", pairs, weight, term=label)
    if time.max() > 3:
        case = (event == 1) & (time <= 3)
        assert_is_share_concordant("auc", case[:, None] & ~case, brute.ipcw(time, event, weight, 3))


class CrossingHazards(riskspark.Model):
    """Ranks people one way before 55, and the other way after."""

    columns = ("rr",)

    def hazards(self, people):
        rr = people.number("rr")
        return riskspark.Hazards([30, 55, 90], [0.05, 0.1], relative=np.column_stack([rr, 1 / rr]))


def test_age_specific_c_ranks_by_the_risk_over_the_band_and_pools_with_the_covariance():
    young_pairs, old_pairs = pairs_by_band(PEOPLE, [0, 55, 130])

    def statistics(weight):
        young = np.array(brute.concordance(young_pairs, PEOPLE.rr.to_numpy(), weight))
        old = np.array(brute.concordance(old_pairs, -PEOPLE.rr.to_numpy(), weight))
        return {"<55": np.divide(*young), "55+": np.divide(*old), None: np.divide(*(young + old))}

    results = validate(
        PEOPLE, CrossingHazards(), analyses="age_specific", age_bands=55, sampling=DESIGNS["survey"]
    )

    for band, (value, derivatives) in brute.influence(statistics, PEOPLE.weight.to_numpy()).items():
        row = metric(results, "age_specific_c_index", term=band) if band else metric(results, "pooled_c_index")
        assert row.estimate == pytest.approx(value, rel=1e-9)
        assert row.se**2 == pytest.approx(brute.variance(derivatives, PEOPLE, "survey"), rel=1e-9)


def test_pcf_and_pnf_follow_people_of_equal_risk_alike():
    time, event, risk = (PEOPLE[name].to_numpy() for name in ("follow_up", "event", "a"))
    share = brute.ipcw(time, event, PEOPLE.weight.to_numpy(), 5)
    share_of_cases = share * ((event == 1) & (time <= 5))
    cuts = [1, *np.unique(risk)[::-1]]
    people = np.array([share[risk >= cut].sum() for cut in cuts]) / share.sum()
    cases = np.array([share_of_cases[risk >= cut].sum() for cut in cuts]) / share_of_cases.sum()

    results = validate(PEOPLE, given_risks("a"), analyses="concentration", proportions=[0.25, 0.8])

    for name, x, y in (("pcf", people, cases), ("pnf", cases, people)):
        for proportion in (0.25, 0.8):
            height = np.interp(proportion, x, y)
            area = np.trapezoid(np.append(height, y[x > proportion]), np.append(proportion, x[x > proportion]))
            assert metric(results, name, threshold=proportion).estimate == pytest.approx(height)
            assert metric(results, f"i{name}", threshold=proportion).estimate == pytest.approx(area)
    points = curve(results, "pcf")
    assert points.y.to_numpy() == pytest.approx(np.interp(points.x, people, cases))
    for point in curve(results, "predictiveness").itertuples():
        assert point.x == pytest.approx(np.average(risk <= point.y, weights=PEOPLE.weight))


@pytest.mark.parametrize("size", [90, 3000])
def test_the_roc_curve_has_exact_points_from_corner_to_corner(size):
    people = tied_cohort(size, 5)
    people = people.assign(event=people.event.clip(lower=1), r=np.arange(size) % 701 / 701)
    case = (people.event == 1) & (people.follow_up <= 5)

    def share_at_or_above(cut, among):
        return np.average(people.r[among] >= cut, weights=people.weight[among])

    exact = [(share_at_or_above(cut, ~case), share_at_or_above(cut, case)) for cut in [2, *people.r.unique()]]

    results = validate(people, given_risks("r"), analyses="discrimination")

    points = curve(results, "roc")[["x", "y"]].to_numpy()
    distance_to_an_exact_point = np.abs(points[:, None] - exact).sum(axis=2).min(axis=1)
    assert 20 < len(points) <= 200
    assert distance_to_an_exact_point.max() < 1e-12
    assert points[[0, -1]].tolist() == [[0, 0], [1, 1]]


def test_pair_counts_beyond_32_bits_are_exact():
    size = 140_000
    is_case = np.arange(size) % 2
    people = cohort(follow_up=np.where(is_case, 1.0, 9.0), event=is_case, r=np.arange(size) / size)

    results = validate(people, given_risks("r"), analyses="discrimination")

    for name in ("c_index", "auc"):
        assert metric(results, name).estimate == pytest.approx(1 / 2 + 1 / size, rel=1e-12)


def estimates_that_do_not_count_rows(results):
    """Leave out the tests and what chance gives, and the curves whose knots or grid depend on the rows."""
    is_test = results.metrics.df.notna() | results.metrics.metric.str.contains("^joint|_by_chance")
    counts_rows = results.curves.curve.str.contains("smooth|net_benefit")
    columns = [
        results.metrics.estimate[~is_test],
        results.coefficients.estimate,
        results.calibration.oe,
        results.curves.y[~counts_rows],
    ]
    return pd.concat(columns).tolist()


def test_a_weight_of_two_is_a_row_twice():
    weighted = PEOPLE.assign(weight=1.0 + PEOPLE.psu % 2)
    repeated = weighted.loc[weighted.index.repeat(weighted.weight)].drop(columns="weight")
    repeated["person_id"] = range(len(repeated))
    models = [flat(0.1, 0.05, relative_risk="rr"), *given_risks("a")]

    by_weight = estimates_that_do_not_count_rows(validate(weighted, models, **EVERYTHING))
    by_repeating = estimates_that_do_not_count_rows(validate(repeated, models, **EVERYTHING))

    assert by_weight == pytest.approx(by_repeating, rel=1e-8, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize("design", [None, "survey"])
def test_batches_chunks_and_row_order_change_nothing(design, set_limits):
    people = tied_cohort(400, 8) if design else tied_cohort(400, 8).drop(columns="weight")
    models = [flat(0.1, 0.05, relative_risk="rr"), *given_risks("a")]
    keys = {"sampling": DESIGNS[design], "group_by": "site", **EVERYTHING}

    whole = validate(people, models, **keys)
    set_limits(batch_rows=61, chunk_rows=100)
    in_parts = validate(people.sort_values(["site", "event"]), models, **keys)

    assert_same_numbers(whole, in_parts)
    assert in_parts.runs.passes.item() == (4 if design else 3)
