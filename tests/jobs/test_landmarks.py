"""Landmarks, against cohorts that were cut there beforehand and a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, estimates, family, fit, flat, oe, one, pandas, reasons, rows, score, validate

import riskspark
from riskspark import RiskSparkError

MODEL = flat(0.05, 0.02, coefficients={"density": 0.6})
VALIDATION = {"horizons": 2, "analyses": ["calibration", "discrimination"]}
PIECEWISE = {
    "type": "piecewise",
    "formula": "density",
    "time_scale": "follow_up",
    "breaks": [0, 2],
    "competing_formula": 1,
}


def drifting(size, seed=1):
    """Simulate people whose density is measured every two years, and acts until the next measurement."""
    random = np.random.default_rng(seed)
    visits = np.arange(0, 8, 2)
    density = random.normal(0, 0.7, (size, 4)).cumsum(axis=1)
    waits = random.exponential(1 / (0.05 * np.exp(0.6 * density)))
    disease = np.where(waits < 2, visits + waits, 99).min(axis=1)
    times = np.stack([np.full(size, 8.0), disease, random.exponential(50, size)])
    people = cohort(
        entry_age=random.integers(50, 60, size), follow_up=times.min(axis=0), event=times.argmin(axis=0)
    )
    person, visit = np.nonzero(visits < people.follow_up.to_numpy()[:, None])
    measurements = pd.DataFrame(
        {"person_id": person + 1, "time": visits[visit], "density": density[person, visit]}
    )
    return people, measurements


def cut_at(people, measurements, years):
    latest = measurements[measurements.time <= years].sort_values("time").groupby("person_id").density.last()
    at_risk = people[people.follow_up > years].join(latest, on="person_id")
    return at_risk.assign(entry_age=at_risk.entry_age + years, follow_up=at_risk.follow_up - years)


def without_names(table):
    return table.drop(columns=["run_id", "landmark"]).reset_index(drop=True)


def test_each_landmark_is_the_job_on_the_cohort_cut_there(engine):
    people, measurements = drifting(600)

    results = validate(
        people, MODEL, measurements=measurements[::-1], landmarks=[0, 3], engine=engine, **VALIDATION
    )

    scores = pandas(results.scores)
    for years in (0, 3):
        expected = validate(cut_at(people, measurements, years), MODEL, **VALIDATION)
        for table in ("calibration", "metrics", "coefficients"):
            at_landmark = rows(getattr(results, table), landmark=str(years))
            pd.testing.assert_frame_equal(
                without_names(at_landmark), without_names(getattr(expected, table)), rtol=1e-9
            )
        assert sorted(rows(scores, landmark=str(years)).absolute_risk) == sorted(expected.scores.absolute_risk)
    rejected = pandas(results.rejected)
    assert len(scores) + len(rejected) == results.runs.rows_in.item() == 1200
    assert set(rejected.landmark) == {"3"}
    assert set(rejected.reason) == {"not eligible: no longer at risk at the landmark"}


def test_the_page_and_the_figures_have_each_landmark(tmp_path):
    people, measurements = drifting(600)
    results = validate(
        people, MODEL, measurements=measurements, landmarks=[0, 3], output=tmp_path, **VALIDATION
    )

    def points_of_roc(landmark):
        lines = riskspark.figures.roc(results, landmark=landmark).axes[0].lines
        return max(len(line.get_xdata()) for line in lines)

    page = results.report.read_text()
    assert "From year 3" in page
    assert riskspark.write_report(tmp_path).read_text() == page
    assert points_of_roc(None) != points_of_roc(3)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    people, measurements = drifting(20_000)
    output = tmp_path_factory.mktemp("fit")
    return fit(people, PIECEWISE, measurements=measurements, landmarks=[0, 4], output=output, report=False)


@pytest.mark.parametrize("landmark", ["0", "4"])
def test_a_fit_at_each_landmark_recovers_the_effect(fitted, landmark):
    standard_error = estimates(fitted, column="se", landmark=landmark)

    assert abs(estimates(fitted, landmark=landmark) - 0.6) < 3 * standard_error < 0.1


def test_a_stale_measurement_tells_less_than_the_latest(fitted):
    people, measurements = drifting(20_000)

    stale = fit(people, PIECEWISE, measurements=rows(measurements, time=0), landmarks=4)

    assert estimates(stale, column="se") > estimates(fitted, column="se", landmark="4")


def test_a_saved_model_is_validated_at_its_own_landmark_alone(fitted):
    people, measurements = drifting(20_000, seed=2)
    saved = [
        f"{fitted.output}/models/{fitted.run_id}/m@0.json",
        {"type": "saved", "output": fitted.output, "model": "m@4"},
    ]

    results = validate(
        people, saved, measurements=measurements, landmarks=[0, 4], horizons=2, analyses="calibration"
    )

    assert list(fitted.models) == ["m@0", "m@4"]
    assert oe(results)[["model", "landmark"]].to_numpy().tolist() == [["m@0", "0"], ["m@4", "4"]]
    np.testing.assert_allclose(oe(results).oe, 1, atol=3 * np.sqrt(2 / 1900))
    with pytest.raises(RiskSparkError, match="fitted at the landmark 4: add that"):
        validate(people, saved, measurements=measurements, landmarks=0, horizons=2)


def score_by_x(people, measurements, landmark, **keys):
    """Score by a model whose cumulative hazard over five years is x / 100."""
    model = flat(1 / 500, relative_risk="x")
    return score(people, model, measurements=pd.DataFrame(measurements), landmarks=landmark, **keys)


def x_taken(results):
    """The value of x that each person was scored with."""
    return (100 * results.scores.set_index("person_id").cumulative_hazard).round(9).to_dict()


MEASUREMENTS_WITH_GAPS = {
    "person_id": [1, 1, 1, 2, 2, 2, 3, 99],
    "time": [2.001, 2, -1, 0, 1, 1.5, 3, 0],
    "x": ["nonsense", "2", "1", "3", "NA", "-99", "4", "5"],
}


def test_the_latest_value_by_the_landmark_is_taken_and_nothing_after_it():
    results = score_by_x(cohort(other=[0] * 4), MEASUREMENTS_WITH_GAPS, 2, missing={"x": -99}, max_rejected=0)

    assert x_taken(results) == {"1": 2, "2": 3}
    assert set(results.rejected.reason) == {"not eligible: no measurement by the landmark"}
    assert any("1 rows have no person_id, or one that nobody" in note for note in results.notes)


def test_a_person_without_a_measurement_keeps_her_value_at_entry():
    results = score_by_x(cohort(x=[7] * 4), MEASUREMENTS_WITH_GAPS, 2, missing={"x": -99})

    assert x_taken(results) == {"1": 2, "2": 3, "3": 7, "4": 7}


def test_measurements_may_be_dated():
    people = cohort(entry_age=[50, 58, 61], entry_date="2015-03-01")
    measurements = {
        "person_id": [1, 1, 2, 3],
        "date": ["2017-03-01", "2017-03-02", "2016-01-01", "2015-03-01"],
        "x": [1, 2, 3, 4],
    }

    assert x_taken(score_by_x(people, measurements, 2)) == {"1": 1, "2": 3, "3": 4}


def test_measurements_and_the_landmark_may_be_at_ages():
    people = cohort(entry_age=[50, 58, 61], entry_date="2015-03-01")
    measurements = {"person_id": [1, 1, 2, 3], "age": [60, 60.1, 59, 59], "x": [1, 2, 3, 4]}

    results = score_by_x(people, measurements, "age:60")

    assert x_taken(results) == {"1": 1, "2": 3}
    assert set(results.scores.entry_age) == {60}
    assert reasons(results) == {"3": "None: not eligible: entered after the landmark"}


def test_a_measurement_without_a_time_or_at_odds_with_another_rejects_the_person():
    measurements = {"person_id": [1, 1, 2, 2, 3, 3], "time": ["soon", 0, 1, 1, 1, 1], "x": [1, 1, 3, 2, 4, 4.0]}

    results = score_by_x(cohort(other=[0] * 3), measurements, 2)

    assert x_taken(results) == {"3": 4}
    assert results.rejected.column.tolist() == ["measurements.time", "measurements.x"]
    assert results.rejected.value.tolist() == ["soon", "2"]


def test_a_family_is_read_as_of_the_landmark():
    mother = ("mum - - F", {"birth_date": "1950-01-01", "breast_cancer_age": 62, "age": 70})
    tree = family("her dad mum F", "dad - - M", mother)
    her = pd.DataFrame([{"person_id": "her", "family_id": "f", "entry_age": 40.0, "entry_date": "2010-01-01"}])
    four_years_on = score(her.assign(entry_age=44.0, entry_date="2014-01-01"), "claus", pedigrees=tree)

    results = score(her, "claus", pedigrees=tree, landmarks=[0, 4])

    assert one(results.scores, landmark="4").absolute_risk == four_years_on.scores.absolute_risk.item()
    assert any(
        note.startswith("At the landmark 0: A relative's diagnosis after entry") for note in results.notes
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"landmarks": None}, "measurements need `landmarks`"),
        ({"landmarks": "exit"}, "is not a landmark"),
        ({"landmarks": 9}, "At the landmark 9: Every row was rejected"),
        ({"landmarks": [0, 9]}, "At the landmark 9: Every row was rejected"),
        ({"models": flat()}, r"Nothing reads a column of the measurements \(density\)"),
    ],
)
def test_wrong_landmarks_say_what_to_write(keys, message):
    people, measurements = drifting(50)

    with pytest.raises(RiskSparkError, match=message):
        validate(people, **{"models": MODEL, "measurements": measurements, "landmarks": 2} | keys)


def test_scoring_leaves_out_those_who_have_left():
    results = score(cohort(follow_up=[1.0, 6]), landmarks=[4, 7])

    assert results.scores[["person_id", "landmark"]].to_numpy().tolist() == [["2", "4"]]
    assert len(results.rejected) == 3
    assert set(results.rejected.reason) == {"not eligible: no longer at risk at the landmark"}


def test_a_precomputed_risk_from_entry_is_refused_at_a_later_landmark():
    with pytest.raises(RiskSparkError, match="run from entry"):
        score(cohort(r=[0.1]), {"type": "precomputed", "risk": {5: "r"}}, landmarks=4)


def test_the_value_in_the_cohort_is_as_of_entry_and_shares_its_units():
    measurements = {"person_id": [1, 2, 3, 3], "time": [-8, -8, 0.5, 1], "x": [12, 24, 36, 999]}

    results = score_by_x(cohort(x=[60, None, 60]), measurements, 2, units={"x": "months"}, missing={"x": 999})

    assert x_taken(results) == {"1": 5, "2": 2, "3": 3}


def test_bad_rows_are_a_share_of_the_eligible():
    people = cohort(entry_age=[70] * 198 + [50, 50], rr=[1] * 199 + [None])

    with pytest.raises(RiskSparkError, match="1 of 2 rows"):
        score(people, flat(relative_risk="rr"), landmarks="age:60", max_rejected=0.01)


def test_pedigrees_may_be_for_the_model_of_the_first_landmark_alone():
    women, pedigrees = riskspark.simulate_families(400)
    with_genes = {"type": "recalibrated", "model": "tyrer-cuzick"}
    at_entry = fit(women, with_genes, pedigrees=pedigrees, landmarks=0).models
    later = fit(women, {"type": "recalibrated", "model": flat()}, landmarks=2).models

    results = score(women, [*at_entry.values(), *later.values()], pedigrees=pedigrees, landmarks=[0, 2])

    assert set(results.scores.model) == {"m@0", "m@2"}


def test_pedigrees_that_no_landmark_reads_are_refused():
    women, pedigrees = riskspark.simulate_families(5)

    with pytest.raises(RiskSparkError, match="no model of this job reads them"):
        score(women, flat(), pedigrees=pedigrees, landmarks=[0, 2])


def test_a_stray_key_named_model_is_reported_as_it_is_without_landmarks():
    with pytest.raises(RiskSparkError, match="unknown key 'model'"):
        score(cohort(entry_age=[50]), flat(model="x"), landmarks=0)
