"""The ranks of a cross-validated model against every pair that shares a fold."""

from functools import cache

import brute_force as brute
import numpy as np
import pytest
from support import assert_same_numbers, cohort, curve, fit, given_risks, metric, pandas, rows, tied_cohort

PEOPLE = tied_cohort(110, 4)
MODELS = [*given_risks("a"), {"name": "m", "type": "cox", "formula": "b"}]
KEYS = {
    "horizons": 5,
    "analyses": ["discrimination", "comparison", "age_specific", "concentration"],
    "age_bands": 55,
    "proportions": [0.25, 0.8],
}
TIME = PEOPLE.follow_up.to_numpy()
EVENT = PEOPLE.event.to_numpy()
CASE = (EVENT == 1) & (TIME <= 5)


@cache
def cross_validated(folds):
    """Return the results, and each person's fold and risk."""
    models = [MODELS[0], MODELS[1] | {"time_scale": "follow_up"}]
    results = fit(PEOPLE, models, folds=folds, sampling={"design": "case_cohort", "strata": "stratum"}, **KEYS)
    scores = rows(pandas(results.scores), model="m").astype({"person_id": int}).sort_values("person_id")
    return results, scores.fold.to_numpy(), scores.absolute_risk.to_numpy().round(10)


def ranks(risk, same_fold, weight):
    share = brute.ipcw(TIME, EVENT, weight, 5)
    entry_age = PEOPLE.entry_age.to_numpy()
    pairs = CASE[:, None] & ~CASE & same_fold
    stratified = 0
    for band in (entry_age < 55, entry_age >= 55):
        in_band = brute.share_concordant(pairs & band & band[:, None], risk, share)
        stratified = stratified + in_band * (share @ (CASE & band)) / (share @ CASE)
    on_age = brute.at_risk_with(EVENT == 1, entry_age + TIME, entry_age)
    wolbers = brute.wolbers_pairs(TIME, EVENT, weight, 5)
    return {
        "auc": brute.share_concordant(pairs, risk, share),
        "age_stratified_auc": stratified,
        "c_index": brute.share_concordant(brute.at_risk_with(EVENT == 1, TIME) & same_fold, risk, weight),
        "pooled_c_index": brute.share_concordant(on_age & same_fold, risk, weight),
        "competing_c_index": brute.share_concordant(wolbers * same_fold, risk, weight),
    }


@pytest.mark.parametrize("folds", [3, 40])
def test_a_refitted_model_is_ranked_within_folds_and_another_is_not(folds):
    results, fold, risk = cross_validated(folds)

    def statistics(weight):
        of_given = ranks(PEOPLE.a.to_numpy(), True, weight)
        of_refitted = ranks(risk, fold == fold[:, None], weight)
        estimates = {}
        for name in of_given:
            estimates["a", name] = of_given[name]
            estimates["m", name] = of_refitted[name]
            estimates["m", f"{name}_difference"] = of_refitted[name] - of_given[name]
        return estimates

    for (model, name), (value, derivatives) in brute.influence(statistics, PEOPLE.weight.to_numpy()).items():
        row = metric(results, name, model)
        assert row.estimate == pytest.approx(value, rel=1e-9), name
        assert row.se**2 == pytest.approx(brute.variance(derivatives, PEOPLE, "case_cohort"), rel=1e-8), name


@pytest.mark.parametrize("folds", [3, 40])
def test_the_area_under_the_roc_curve_is_the_auc(folds):
    results, _, _ = cross_validated(folds)

    points = curve(results, "roc", model="m")

    assert np.trapezoid(points.y, points.x) == pytest.approx(metric(results, "auc", "m").estimate, rel=1e-10)


@pytest.mark.parametrize("folds", [3, 40])
def test_the_same_share_of_each_fold_is_followed(folds):
    results, fold, risk = cross_validated(folds)
    share = brute.ipcw(TIME, EVENT, PEOPLE.weight.to_numpy(), 5)
    same_fold = fold == fold[:, None]
    in_fold = (same_fold @ share)[CASE]
    above = ((same_fold & (risk > risk[:, None])) @ share)[CASE] / in_fold
    tied = ((same_fold & (risk == risk[:, None])) @ share)[CASE] / in_fold

    def pcf(proportion):
        return np.average(np.clip((proportion - above) / tied, 0, 1), weights=share[CASE])

    for proportion in KEYS["proportions"]:
        assert metric(results, "pcf", "m", threshold=proportion).estimate == pytest.approx(pcf(proportion))
        assert pcf(metric(results, "pnf", "m", threshold=proportion).estimate) == pytest.approx(proportion)
    area = np.average(1 - above - tied / 2, weights=share[CASE])
    assert metric(results, "ipcf", "m", threshold=0).estimate == pytest.approx(area)
    points = curve(results, "pcf", model="m")
    assert points.y.tolist() == pytest.approx([pcf(x) for x in points.x])


def test_a_model_that_knows_nothing_ranks_by_chance_exactly():
    """Each fold's people all have one risk, which is lower where that fold has more cases."""
    model = {"type": "cox", "formula": "1", "time_scale": "follow_up"}

    results = fit(
        PEOPLE, model, folds=10, **KEYS | {"analyses": ["discrimination", "age_specific", "concentration"]}
    )

    for name in ("auc", "age_stratified_auc", "c_index", "competing_c_index", "pooled_c_index"):
        assert metric(results, name).estimate == pytest.approx(0.5), name
    assert metric(results, "pcf", threshold=0.25).estimate == pytest.approx(0.25)


def test_there_is_no_estimate_where_no_fold_has_a_pair():
    people = cohort(follow_up=[1, 2, 3, 6, 6, 7], event=[1, 1, 1, 0, 0, 0])
    model = {"type": "cox", "formula": "1", "time_scale": "follow_up"}

    results = fit(people, model, folds=100, horizons=2.5, analyses="discrimination")

    assert pandas(results.scores).fold.is_unique
    assert metric(results, "auc").note == "not estimated: it needs cases and non-cases in one fold"
    assert np.isnan([metric(results, name).estimate for name in ("c_index", "competing_c_index")]).all()
    assert curve(results, "roc").empty


def test_the_numbers_do_not_depend_on_the_batches_or_the_engine(engine, set_limits):
    keys = {"folds": 4, "group_by": "site", **KEYS}
    whole = fit(PEOPLE, MODELS, engine="local", **keys)

    set_limits(batch_rows=25, chunk_rows=25)

    assert_same_numbers(whole, fit(PEOPLE, MODELS, engine=engine, **keys), fitted=True)
