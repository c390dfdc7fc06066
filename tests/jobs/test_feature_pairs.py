"""Every pair of a fit job's features either runs, or is refused with the reason in the table of refusals."""

import re
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import yaml
from brute_force import auc_within_folds
from scipy.special import expit
from scipy.stats import mannwhitneyu
from support import assert_same_numbers, cohort, estimates, fit, flat, metric, reasons, rows, score

import riskspark
from riskspark import RiskSparkError
from riskspark.core.errors import JobError
from riskspark.core.features import Feature
from riskspark.core.refusals import REFUSALS
from riskspark.inputs.values import key_numbers
from riskspark.kernels.random import drawn_fold

MIN_CELL_COUNT = "min_cell_count"
COX = {"type": "cox", "formula": "x", "time_scale": "follow_up"}
REGISTRY = pd.DataFrame({"start_age": [0], "end_age": [110], "hazard": [0.01], "competing_hazard": [0.01]})
CASE_CONTROL = {"type": "case_control", "formula": "x", "rates": REGISTRY}
UNKNOWN = {"censored": 0, "disease": 1, "competing": 2, "unknown": 9}
FOLDS = 2


def small_cohort(people=240, seed=1):
    random = np.random.default_rng(seed)
    x = random.normal(size=people)
    censoring = np.minimum(random.uniform(3, 20, people), 9)
    times = np.stack([censoring, random.exponential(15 * np.exp(-0.6 * x)), random.exponential(25, people)])
    return cohort(
        entry_age=random.integers(50, 56, people),
        follow_up=np.ceil(4 * times.min(axis=0)) / 4,
        event=times.argmin(axis=0),
        x=x,
        marker=random.normal(size=people),
    )


def small_case_control_study(people=240, seed=2):
    """Each run of three rows is a matched set, with its case first."""
    random = np.random.default_rng(seed)
    is_case = np.arange(people) % 3 == 0
    return cohort(
        event=is_case.astype(int),
        x=random.normal(0.6 * is_case),
        marker=random.normal(size=people),
        matched=np.arange(people) // 3,
    )


def split_at(data, cut):
    """Start-stop rows: one up to the cut, and one after it for those who are still followed."""
    goes_on = data.follow_up > cut
    first = data.assign(start=0.0, stop=data.follow_up.clip(upper=cut), event=data.event.mask(goes_on, 0))
    second = data[goes_on].assign(start=cut, stop=data.follow_up)
    return pd.concat([first, second], ignore_index=True).drop(columns="follow_up")


def fold_of(data):
    return drawn_fold(1, key_numbers(pa.array(data.person_id)), FOLDS)


@dataclass
class Job:
    data: pd.DataFrame
    models: list
    keys: dict = field(default_factory=dict)


def with_what_they_need(pair):
    """Matched sets are of a case-control study, validation needs folds, and every job needs a model."""
    features = set(pair)
    if Feature.MATCHED_SETS in features:
        features.add(Feature.CASE_CONTROL)
    if Feature.VALIDATION_KEYS in features:
        features.add(Feature.FOLDS)
    if Feature.RECALIBRATED in features or Feature.CASE_CONTROL not in features:
        features.add(Feature.COHORT_FIT)
    return features


def models_with(features):
    intervals = {"risk_intervals": Feature.RISK_INTERVALS in features}
    models = []
    if Feature.COHORT_FIT in features:
        models.append(COX | intervals)
    if Feature.CASE_CONTROL in features:
        matching = {"matched_set": "matched"} if Feature.MATCHED_SETS in features else {}
        models.append(CASE_CONTROL | intervals | matching)
    if Feature.RECALIBRATED in features:
        models.append({"type": "recalibrated", "model": flat()})
    if Feature.UPDATED in features:
        design = "case_control" if Feature.CASE_CONTROL in features else "cohort"
        models.append({"type": "updated", "model": flat(), "markers": "marker", "design": design})
    return models


KEYS = {
    Feature.LANDMARKS: {"landmarks": [0, 1]},
    Feature.FOLDS: {"folds": FOLDS},
    Feature.HORIZONS: {"horizons": [3, 5]},
    Feature.START_STOP: {"start_stop": True},
    Feature.IMPUTATION: {"imputation": {"sets": 2, "sweeps": 1}},
    Feature.UNKNOWN_CAUSES: {"events": UNKNOWN, "unknown_cause": {"sets": 2}},
    Feature.VALIDATION_KEYS: {"quintiles": True},
    MIN_CELL_COUNT: {"min_cell_count": 3},
}


def job_with(features):
    is_cohort = Feature.CASE_CONTROL not in features
    data = small_cohort() if is_cohort else small_case_control_study()
    if Feature.IMPUTATION in features:
        data["x"] = data.x.mask(data.person_id % 5 == 0)
    if Feature.UNKNOWN_CAUSES in features:
        data["event"] = data.event.mask((data.event > 0) & (data.person_id % 7 == 0), 9)
    if Feature.WEIGHTS in features:
        data["weight"] = np.where(data.event == 1, 1.0, 2.5)
    if Feature.START_STOP in features and is_cohort:
        data = split_at(data, 2.0)
    job = Job(data, models_with(features))
    for feature in features:
        job.keys |= KEYS.get(feature, {})
    return job


TRIED_ELSEWHERE = {Feature.FINE_GRAY, Feature.SEVERAL_ROWS, Feature.CHECK_SHAPE}
"""One depends on the data, and one is a screening job's. The tests of those fits try them."""
KEYS_OF_A_FIT = [feature for feature in Feature if feature not in TRIED_ELSEWHERE]


def name_of(pair):
    return "-".join(getattr(feature, "name", feature).lower() for feature in pair)


@pytest.mark.parametrize("pair", list(combinations([*KEYS_OF_A_FIT, MIN_CELL_COUNT], 2)), ids=name_of)
def test_a_pair_runs_or_is_refused_with_the_table_s_reason(pair):
    features = with_what_they_need(pair)
    job = job_with(features)
    refusals = [refusal for refusal in REFUSALS if {refusal.first, refusal.second} <= features]

    if refusals:
        with pytest.raises(riskspark.RiskSparkError, match=re.escape(refusals[0].reason)):
            riskspark.fit(job.data, job.models, **job.keys)
        return
    results = riskspark.fit(job.data, job.models, **job.keys)

    assert results.coefficients.query("fit == 'disease'").estimate.notna().all()
    assert results.coefficients.model.nunique() >= len(job.models)
    assert results.rejected.reason.str.startswith("not eligible").all()
    if Feature.CASE_CONTROL in features:
        assert ("log_odds_ratio_slope" in set(results.metrics.metric)) == (Feature.FOLDS in features)
    elif features & {Feature.FOLDS, Feature.HORIZONS}:
        assert set(results.scores.person_id) == set(job.data.person_id.astype(str))
        assert results.scores.absolute_risk.between(0, 1).all()
        assert results.calibration.empty != (Feature.FOLDS in features)


def test_the_table_has_each_pair_once():
    pairs = [frozenset({refusal.first, refusal.second}) for refusal in REFUSALS]

    assert len(set(pairs)) == len(pairs)


def test_landmarks_folds_and_imputation_nest():
    features = {Feature.COHORT_FIT, Feature.LANDMARKS, Feature.FOLDS, Feature.IMPUTATION}
    job = job_with(features)

    both = riskspark.fit(job.data, job.models, **job.keys)
    later = riskspark.fit(job.data, job.models, **job.keys | {"landmarks": [1]})

    assert both.runs.passes.item() == later.runs.passes.item()
    np.testing.assert_allclose(rows(both.scores, landmark="1").absolute_risk, later.scores.absolute_risk)


@pytest.mark.parametrize("method", ["offset", "independent", "shrinkage"])
def test_an_update_is_pooled_over_unknown_causes(method):
    """A tenth of the causes are lost at random, so the risks stay near those with every cause known."""
    data = small_cohort(3000)
    lost = data.assign(event=data.event.mask((data.event > 0) & (data.person_id % 10 == 0), 9))
    model = {"type": "updated", "model": flat(0.07), "markers": "x", "method": method}

    pooled = fit(lost, model, events=UNKNOWN, unknown_cause={"sets": 5}, horizons=5)
    known = fit(data, model, horizons=5)

    has_error = ~pooled.coefficients.term.str.endswith("sd")
    assert (pooled.coefficients.missing_information[has_error] > 0).all()
    assert pooled.coefficients.se[~has_error].isna().all()
    np.testing.assert_allclose(pooled.scores.absolute_risk, known.scores.absolute_risk, atol=0.02)


# A check knows what kind of model each fit will make.


@pytest.mark.parametrize(
    "model",
    [
        {"type": "fine_gray", "formula": "x"},
        {"type": "recalibrated", "method": "logistic", "model": {"type": "precomputed", "risk": {5: "risk"}}},
    ],
    ids=["fine_gray", "logistic"],
)
def test_a_check_refuses_a_method_that_needs_hazards_which_the_fit_will_lack(model, tmp_path):
    small_cohort().assign(risk=0.2).to_csv(tmp_path / "people.csv", index=False)
    job = {"job": "fit", "input": {"path": "people.csv"}, "output": "out", "models": [model], "folds": FOLDS}
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(job | {"methods": ["cumulative_hazard"]}))

    with pytest.raises(JobError, match="cumulative_hazard cannot be computed"):
        riskspark.check(tmp_path / "job.yaml", engine="local")


# Pairs against brute force.


def out_of_fold_log_odds(data):
    """Each fold's x, times the coefficient of a separate fit to the other fold, about that fit's mean."""
    fold = fold_of(data)
    log_odds = np.empty(len(data))
    for left_out in range(FOLDS):
        (beta,) = estimates(fit(data[fold != left_out], CASE_CONTROL))
        log_odds[fold == left_out] = beta * (data.x[fold == left_out] - data.x.mean())
    return log_odds


def logistic_slope(x, is_case):
    design = np.column_stack([np.ones(len(x)), x])
    beta = np.zeros(2)
    for _ in range(25):
        chance = expit(design @ beta)
        information = design.T @ (design * (chance * (1 - chance))[:, None])
        beta += np.linalg.solve(information, design.T @ (is_case - chance))
    return beta[1]


def test_a_case_control_study_is_cross_validated_as_by_hand():
    data = small_case_control_study()
    log_odds = out_of_fold_log_odds(data)
    is_case = data.event.to_numpy() == 1
    concordant = 0
    pairs = 0
    for fold in range(FOLDS):
        cases = log_odds[is_case & (fold_of(data) == fold)]
        controls = log_odds[~is_case & (fold_of(data) == fold)]
        concordant += mannwhitneyu(cases, controls).statistic
        pairs += len(cases) * len(controls)

    results = fit(data, CASE_CONTROL, folds=FOLDS)

    assert metric(results, "case_control_auc").estimate == pytest.approx(concordant / pairs)
    assert metric(results, "log_odds_ratio_slope").estimate == pytest.approx(logistic_slope(log_odds, is_case))
    assert results.scores.empty


def test_the_slope_of_an_imputed_case_control_study_is_not_diluted():
    """The score of any one set would have a slope near one half."""
    data = small_case_control_study(6000)
    data["x"] = data.x.mask(data.person_id % 2 == 0)

    results = fit(data, CASE_CONTROL, folds=FOLDS, imputation={"sets": 20, "sweeps": 1})

    assert metric(results, "log_odds_ratio_slope").estimate == pytest.approx(0.95, abs=0.1)


def rows_that_change_and_leave_gaps():
    """Return start-stop rows, and the same people in one row each: as at entry, and censored at a gap."""
    people = small_cohort(300)
    spans = split_at(people, 2.0)
    is_later = spans.start > 0
    spans.loc[is_later, "x"] += 0.5
    leaves_gap = is_later & (spans.person_id % 6 == 0)
    spans.loc[leaves_gap, "start"] = 2.1
    is_cut = people.person_id.isin(spans.person_id[leaves_gap])
    people.loc[is_cut, ["follow_up", "event"]] = (2.0, 0)
    return spans, people


def test_start_stop_rows_are_scored_from_each_person_s_first():
    spans, people = rows_that_change_and_leave_gaps()

    results = fit(spans, COX, start_stop=True, horizons=[3, 5])

    assert_same_numbers(results, score(people, results.models["m"], horizons=[3, 5]), ["scores"])
    assert not reasons(results)


def test_start_stop_rows_are_validated_as_one_row_each_that_is_censored_at_a_gap():
    spans, people = rows_that_change_and_leave_gaps()
    for fold in range(FOLDS):
        model = fit(spans[fold_of(spans) != fold], COX, start_stop=True).models["m"]
        held_out = fold_of(people) == fold
        people.loc[held_out, "risk"] = score(people[held_out], model).scores.absolute_risk.to_numpy()
    by_hand = riskspark.validate(people, {"name": "m", "type": "precomputed", "risk": {5: "risk"}})

    results = fit(spans, COX, start_stop=True, folds=FOLDS, methods=["aalen_johansen"])

    scores = results.scores.sort_values("person_id", key=pd.to_numeric)
    np.testing.assert_allclose(scores.absolute_risk, people.risk, rtol=1e-7)
    auc_by_hand = auc_within_folds(people, people.risk.to_numpy(), fold_of(people), horizon=5)
    assert metric(results, "auc", horizon="5").estimate == pytest.approx(auc_by_hand, rel=1e-6)
    for name in ("brier", "logistic_slope"):
        ours = metric(results, name, horizon="5")
        theirs = metric(by_hand, name, horizon="5")
        assert [ours.estimate, ours.se] == pytest.approx([theirs.estimate, theirs.se], rel=1e-6)
    overall = {"grouping": "overall", "cause": "disease", "method": "aalen_johansen"}
    columns = ["n", "observed", "expected"]
    np.testing.assert_allclose(
        rows(results.calibration, **overall)[columns], rows(by_hand.calibration, **overall)[columns], rtol=1e-7
    )


def test_neither_a_horizon_nor_another_model_keeps_a_later_row_from_the_fit():
    """Some later rows start past the horizon's age, and none has the column that the other model reads."""
    spans, _ = rows_that_change_and_leave_gaps()
    spans["marker"] = spans.marker.where(spans.start == 0)
    models = [{"name": "m", **COX}, flat(coefficients={"marker": 0.1})]

    results = fit(spans, models, start_stop=True, horizons="age:56")

    np.testing.assert_allclose(estimates(results), estimates(fit(spans, COX, start_stop=True)), rtol=1e-12)


@pytest.mark.parametrize(
    ("features", "words"),
    [
        ({Feature.CASE_CONTROL, Feature.FOLDS}, "cannot test absolute risks"),
        ({Feature.COHORT_FIT, Feature.START_STOP, Feature.HORIZONS}, "cox"),
        ({Feature.COHORT_FIT, Feature.START_STOP, Feature.FOLDS, Feature.IMPUTATION}, "mean of her scores"),
    ],
    ids=["case_control", "start_stop", "imputed"],
)
def test_the_page_and_the_summary_render(features, words, tmp_path):
    job = job_with(features)

    results = riskspark.fit(job.data, job.models, report=tmp_path / "page.html", **job.keys)

    assert words in (tmp_path / "page.html").read_text()
    assert words in " ".join(repr(results).split())


def test_fine_gray_refuses_a_person_with_several_rows():
    with pytest.raises(RiskSparkError, match="fine_gray cannot go with several rows for one person"):
        fit(split_at(small_cohort(), 1.5), {"type": "fine_gray", "formula": "x"}, start_stop=True)
