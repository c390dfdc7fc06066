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
def influences(site=None):
    inside = (PEOPLE.site == site if site else PEOPLE.site.notna()).to_numpy()
    statistics = partial(brute.two_models, PEOPLE[inside], 5, [0.2, 0.5], 55)
    found = brute.influence(statistics, PEOPLE.weight[inside].to_numpy())
    spread = np.eye(len(PEOPLE))[:, inside]
    return {name: (value, spread @ u) for name, (value, u) in found.items()}


@pytest.mark.parametrize("design", DESIGNS)
def test_every_metric_and_its_error_overall_and_in_a_subgroup(design):
    results = validate(PEOPLE, given_risks("a", "b"), sampling=DESIGNS[design], group_by="site", **EVERYTHING)
    table = results.metrics[results.metrics.threshold.isin([0, 0.3]) | results.metrics.threshold.isna()]
    for group in ("all", "north"):
        for (model, name), (value, u) in influences(None if group == "all" else group).items():
            (row,) = rows(table, model=model, metric=name, group=group).itertuples()
            assert row.estimate == pytest.approx(value, rel=1e-9, abs=1e-12), name
            assert row.se == pytest.approx(np.sqrt(brute.variance(u, PEOPLE, design)), rel=1e-8), name
            if name.endswith("difference") and row.reference:
                assert row.p_value == pytest.approx(2 * norm.sf(abs(value) / row.se))
                assert row.upper == pytest.approx(value + Z * row.se)


@pytest.mark.parametrize("design", DESIGNS)
def test_observed_curves_and_their_bands(design):
    results = validate(PEOPLE, flat(0.1, 0.05), sampling=DESIGNS[design], analyses="time_curves")
    outcomes = PEOPLE.follow_up.to_numpy(), PEOPLE.event.to_numpy()
    for until in (1.5, 4, 8):
        found = brute.influence(partial(brute.through_time, *outcomes, until=until), PEOPLE.weight.to_numpy())
        for name, (value, u) in found.items():
            (point,) = curve(results, f"observed_{name}", cause="disease", x=until).itertuples()
            assert point.y == pytest.approx(value, rel=1e-12)
            if name != "count":
                se = np.sqrt(brute.variance(u, PEOPLE, design))
                assert point.lower == pytest.approx(value * np.exp(-Z * se / value), rel=1e-9)


ROWS = st.tuples(
    st.sampled_from([48.0, 50.0, 51.5, 54.0]),
    st.sampled_from([0.5, 1.0, 2.0, 3.5, 5.0, 6.0]),
    st.sampled_from([0, 1, 1, 2]),
    st.sampled_from([0.0, 0.1, 0.1 + 2e-17, 0.4, 1.0]),
    st.sampled_from([1.0, 0.3, 2.5]),
)


def pairs_by_band(people, edges):
    exit, case = (people.entry_age + people.follow_up).to_numpy(), (people.event == 1).to_numpy()
    pairs = brute.at_risk_with(case, exit, people.entry_age.to_numpy())
    return [pairs & ((low < exit) & (exit <= high))[:, None] for low, high in pairwise(edges)]


@settings(max_examples=80)
@given(st.lists(ROWS, min_size=1, max_size=14))
def test_c_and_auc_equal_all_pairs_under_ties_weights_and_late_entry(drawn):
    people = cohort(**pd.DataFrame(drawn, columns=["entry_age", "follow_up", "event", "r", "weight"]))
    analyses = ["discrimination", "age_specific"]
    results = validate(people, given_risks("r", horizon=3), horizons=3, analyses=analyses, age_bands=[52, 55])
    time, event, risk, w = (people[name].to_numpy() for name in ("follow_up", "event", "r", "weight"))
    case, bands = (event == 1) & (time <= 3), pairs_by_band(people, [0, 52, 55, 130])

    def check(name, pairs, weight, **where):
        right, total = brute.concordance(pairs, risk, weight)
        found = rows(results.metrics, metric=name, **where).estimate.dropna().tolist()
        assert found == pytest.approx([right / total] if total else [], abs=1e-12), name

    check("c_index", brute.at_risk_with(event == 1, time), w)
    check("pooled_c_index", sum(bands), w)
    for pairs, label in zip(bands, ("<52", "52 to <55", "55+"), strict=True):
        check("age_specific_c_index", pairs, w, term=label)
    if time.max() > 3:
        check("auc", case[:, None] & ~case, brute.ipcw(time, event, w, 3))


def test_age_specific_c_ranks_by_the_risk_over_the_band_and_pools_with_the_covariance():
    class Crossing(riskspark.Model):
        """Ranks people one way before 55, and the other way after."""

        columns = ("rr",)

        def hazards(self, people):
            rr = people.number("rr")
            return riskspark.Hazards([30, 55, 90], [0.05, 0.1], relative=np.column_stack([rr, 1 / rr]))

    results = validate(PEOPLE, Crossing(), analyses="age_specific", age_bands=55, sampling=DESIGNS["survey"])
    rr, bands = PEOPLE.rr.to_numpy(), pairs_by_band(PEOPLE, [0, 55, 130])

    def statistics(w):
        young, old = (np.array(brute.concordance(*band, w)) for band in zip(bands, (rr, -rr), strict=True))
        return {"<55": np.divide(*young), "55+": np.divide(*old), None: np.divide(*(young + old))}

    for term, (value, u) in brute.influence(statistics, PEOPLE.weight.to_numpy()).items():
        row = metric(results, "age_specific_c_index", term=term) if term else metric(results, "pooled_c_index")
        assert (row.estimate, row.se**2) == pytest.approx(
            (value, brute.variance(u, PEOPLE, "survey")), rel=1e-9
        )


def test_pcf_and_pnf_follow_people_of_equal_risk_alike():
    results = validate(PEOPLE, given_risks("a"), analyses="concentration", proportions=[0.25, 0.8])
    time, event, risk = (PEOPLE[name].to_numpy() for name in ("follow_up", "event", "a"))
    v, case = brute.ipcw(time, event, PEOPLE.weight.to_numpy(), 5), (event == 1) & (time <= 5)
    cuts = [1, *np.unique(risk)[::-1]]
    people, cases = (np.array([w[risk >= cut].sum() / w.sum() for cut in cuts]) for w in (v, v * case))
    for name, x, y in (("pcf", people, cases), ("pnf", cases, people)):
        for share in (0.25, 0.8):
            assert metric(results, name, threshold=share).estimate == pytest.approx(np.interp(share, x, y))
            beyond = np.append(share, x[x > share])
            area = np.trapezoid(np.append(np.interp(share, x, y), y[x > share]), beyond)
            assert metric(results, f"i{name}", threshold=share).estimate == pytest.approx(area)
    points = curve(results, "pcf")
    assert points.y.to_numpy() == pytest.approx(np.interp(points.x, people, cases))
    for point in curve(results, "predictiveness").itertuples():
        assert point.x == pytest.approx(np.average(risk <= point.y, weights=PEOPLE.weight))


@pytest.mark.parametrize("rows_", [90, 3000])
def test_the_roc_curve_has_exact_points_from_corner_to_corner(rows_):
    people = tied_cohort(rows_, 5).assign(event=lambda it: it.event.clip(1), r=np.arange(rows_) % 701 / 701)
    points = curve(validate(people, given_risks("r"), analyses="discrimination"), "roc")
    case = (people.event == 1) & (people.follow_up <= 5)
    exact = [
        [np.average(people.r[side] >= cut, weights=people.weight[side]) for side in (~case, case)]
        for cut in [2, *people.r.unique()]
    ]
    assert 20 < len(points) <= 200
    assert np.abs(points[["x", "y"]].to_numpy()[:, None] - exact).sum(axis=2).min(axis=1).max() < 1e-12
    assert points[["x", "y"]].iloc[[0, -1]].values.tolist() == [[0, 0], [1, 1]]


def test_pair_counts_beyond_32_bits_are_exact():
    n = 140_000
    people = cohort(follow_up=np.where(np.arange(n) % 2, 1.0, 9.0), event=np.arange(n) % 2, r=np.arange(n) / n)
    results = validate(people, given_risks("r"), analyses="discrimination")
    for name in ("c_index", "auc"):
        assert metric(results, name).estimate == pytest.approx(1 / 2 + 1 / n, rel=1e-12)


def test_a_weight_of_two_is_a_row_twice():
    people = PEOPLE.assign(weight=1.0 + PEOPLE.psu % 2)
    twice = people.loc[people.index.repeat(people.weight)].drop(columns="weight")
    twice["person_id"] = range(len(twice))
    models = [flat(0.1, 0.05, relative_risk="rr"), *given_risks("a")]
    weighted, repeated = (validate(data, models, **EVERYTHING) for data in (people, twice))

    def estimates(results):
        tests = results.metrics.df.notna() | results.metrics.metric.str.startswith("joint")
        columns = [results.metrics.estimate[~tests], results.coefficients.estimate, results.calibration.oe]
        by_rows = results.curves.curve.str.contains("smooth|net_benefit")  # their knots and grid count rows
        return pd.concat([*columns, results.curves.y[~by_rows]]).tolist()

    assert estimates(weighted) == pytest.approx(estimates(repeated), rel=1e-8, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize("design", [None, "survey"])
def test_batches_chunks_and_row_order_change_nothing(design, set_limits):
    people = tied_cohort(400, 8) if design else tied_cohort(400, 8).drop(columns="weight")
    models = [flat(0.1, 0.05, relative_risk="rr"), *given_risks("a")]
    whole = validate(people, models, sampling=DESIGNS[design], group_by="site", **EVERYTHING)
    set_limits(batch_rows=61, chunk_rows=100)
    in_parts = validate(
        people.sort_values(["site", "event"]), models, sampling=DESIGNS[design], group_by="site", **EVERYTHING
    )
    assert_same_numbers(whole, in_parts)
    assert in_parts.runs.passes.item() == (4 if design else 3)
