"""What a fit with folds says: each person's fold, the models that were not refitted, and a reversed slope."""

import numpy as np
import pytest
from report.pages import Page
from support import cohort, fit, flat, given_risks, metric, pandas, rows

import riskspark

COX = {"name": "m", "type": "cox", "formula": "x", "time_scale": "follow_up"}
NOT_CROSS_VALIDATED = "It is not cross-validated"


def simulated(people, log_ratio, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=people)
    disease = random.exponential(size=people) / (0.03 * np.exp(log_ratio * x))
    times = np.stack([random.uniform(2, 12, people), disease, random.exponential(50, people)])
    true_risk = 1 - np.exp(-0.15 * np.exp(log_ratio * x))
    return cohort(follow_up=times.min(axis=0) + 1e-5, event=times.argmin(axis=0), x=x, given=true_risk)


PEOPLE = simulated(600, 0.6, seed=0)


def test_scores_name_the_fold_that_each_fit_left_out():
    scores = pandas(fit(PEOPLE, [COX, *given_risks("given")], folds=3, horizons=5, analyses="accuracy").scores)

    assert scores.columns.get_loc("fold") > scores.columns.get_loc("benefit_threshold")
    assert sorted(set(scores.fold)) == [1, 2, 3]
    assert (scores.groupby("person_id").fold.nunique() == 1).all()
    held_out = rows(scores, model="m", fold=2).set_index("person_id").absolute_risk
    is_held_out = PEOPLE.person_id.astype(str).isin(held_out.index)
    (model,) = fit(PEOPLE[~is_held_out], [COX]).models.values()
    by_hand = pandas(riskspark.score(PEOPLE[is_held_out], model, horizons=5).scores).set_index("person_id")
    assert by_hand.absolute_risk[held_out.index].tolist() == pytest.approx(held_out.tolist(), rel=1e-6)
    assert by_hand.fold.isna().all()


def test_models_that_are_not_refitted_are_said_not_to_be_cross_validated(tmp_path):
    (saved,) = fit(PEOPLE, [COX | {"name": "saved"}]).models.values()
    models = [COX, *given_risks("given"), saved]

    results = fit(PEOPLE, models, folds=3, horizons=5, analyses="discrimination", output=tmp_path)

    notes = " ".join(results.notes)
    assert "cross-validated for m:" in notes
    summary = repr(results)
    page = Page(results.report).text
    assert "Cross-validation of m, beside given, saved" in page
    for name in ("given", "saved"):
        assert f"{name} is not cross-validated" in notes
        assert f"Model {name}\n  {NOT_CROSS_VALIDATED}" in summary
        assert f"{name} {NOT_CROSS_VALIDATED}" in page
    assert summary.count(NOT_CROSS_VALIDATED) == page.count(NOT_CROSS_VALIDATED) == 2
    alone = riskspark.validate(PEOPLE, given_risks("given"), horizons=5, analyses="discrimination")
    assert metric(results, "auc", "given").estimate == pytest.approx(metric(alone, "auc").estimate, rel=1e-12)


def test_the_model_that_a_fit_builds_on_is_said_not_to_be_refitted():
    model = {"type": "recalibrated", "model": flat(name="old")}

    results = fit(PEOPLE, model, folds=3, horizons=5, analyses="accuracy")

    assert any(note.startswith("A fit builds on old, which is not refitted") for note in results.notes)


def test_a_slope_that_the_folds_reverse_is_a_warning_and_no_finding(tmp_path):
    models = [COX, COX | {"name": "nothing", "formula": "1"}]

    results = fit(PEOPLE, models, folds=10, horizons=5, analyses="calibration", output=tmp_path)

    slope = rows(results.coefficients, model="nothing", fit="calibration_slope", term="slope")
    assert slope.upper.item() < 0
    assert rows(results.warnings, check="folds_reverse_calibration").model.tolist() == ["nothing"]
    page = Page(results.report).text
    assert "the wrong way round" not in page
    assert "It predicts too little for cross-validation" in page


def test_a_case_control_study_of_noise_ranks_by_chance_and_its_reversed_slope_is_a_warning():
    model = {"type": "case_control", "formula": "x", "rates": flat()["rates"]}
    aucs = []
    warned = []
    for seed in range(12):
        study = cohort(x=np.random.default_rng(seed).normal(size=300), event=np.arange(300) % 3 == 0)

        results = fit(study.astype({"event": int}), model, folds=20)

        aucs.append(metric(results, "case_control_auc").estimate)
        warned.append("folds_reverse_calibration" in set(results.warnings.check))
        assert warned[-1] == (metric(results, "log_odds_ratio_slope").upper < 0)
    assert any(warned)
    assert np.mean(aucs) == pytest.approx(0.5, abs=0.04)
