"""Landmarks, against cohorts that were cut by hand and a simulated truth."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, estimates, family, fit, flat, oe, one, pandas, reasons, rows, score, validate

import riskspark
from riskspark import RiskSparkError

MODEL = flat(0.05, 0.02, coefficients={"density": 0.6})


def drifting(size, seed=1):
    """Density is measured every two years, and acts until the next measurement."""
    random, visits = np.random.default_rng(seed), np.arange(0, 8, 2)
    density = random.normal(0, 0.7, (size, 4)).cumsum(axis=1)
    waits = random.exponential(1 / (0.05 * np.exp(0.6 * density)))
    times = np.stack(
        [np.full(size, 8.0), np.where(waits < 2, visits + waits, 99).min(axis=1), random.exponential(50, size)]
    )
    people = cohort(
        entry_age=random.integers(50, 60, size), follow_up=times.min(axis=0), event=times.argmin(axis=0)
    )
    who, visit = np.nonzero(visits < people.follow_up.to_numpy()[:, None])
    return people, pd.DataFrame({"person_id": who + 1, "time": visits[visit], "density": density[who, visit]})


def cut_by_hand(people, measurements, years):
    latest = measurements[measurements.time <= years].sort_values("time").groupby("person_id").density.last()
    left = people[people.follow_up > years].join(latest, on="person_id")
    return left.assign(entry_age=left.entry_age + years, follow_up=left.follow_up - years)


def test_each_landmark_is_the_job_on_the_cohort_cut_there(engine, tmp_path):
    people, measurements = drifting(600)
    keys = {"horizons": 2, "analyses": ["calibration", "discrimination"]}
    output = {"output": tmp_path} if engine == "local" else {}
    results = validate(
        people, MODEL, measurements=measurements[::-1], landmarks=[0, 3], engine=engine, **keys, **output
    )
    scores, rejected = pandas(results.scores), pandas(results.rejected)
    for years in (0, 3):
        by_hand = validate(cut_by_hand(people, measurements, years), MODEL, **keys)
        for table in ("calibration", "metrics", "coefficients"):
            found, wanted = rows(getattr(results, table), landmark=str(years)), getattr(by_hand, table)
            pd.testing.assert_frame_equal(
                *(it.drop(columns=["run_id", "landmark"]).reset_index(drop=True) for it in (found, wanted)),
                rtol=1e-9,
            )
        assert sorted(rows(scores, landmark=str(years)).absolute_risk) == sorted(by_hand.scores.absolute_risk)
    assert len(scores) + len(rejected) == results.runs.rows_in.item() == 1200
    assert set(zip(rejected.landmark, rejected.reason, strict=True)) == {
        ("3", "not eligible: no longer at risk at the landmark")
    }
    if output:
        page = results.report.read_text()
        assert "From year 3" in page and riskspark.write_report(tmp_path).read_text() == page
        lines = [riskspark.figures.roc(results, landmark=at).axes[0].lines for at in (None, 3)]
        assert max(len(it.get_xdata()) for it in lines[0]) != max(len(it.get_xdata()) for it in lines[1])


def test_a_fit_at_each_landmark_recovers_the_effect_and_validates_there(tmp_path):
    people, measurements = drifting(20_000)
    keys = {
        "type": "piecewise",
        "formula": "density",
        "time_scale": "follow_up",
        "breaks": [0, 2],
        "competing_formula": 1,
    }
    results = fit(people, keys, measurements=measurements, landmarks=[0, 4], output=tmp_path, report=False)
    for at in ("0", "4"):
        assert (
            abs(estimates(results, landmark=at) - 0.6) < 3 * estimates(results, column="se", landmark=at) < 0.1
        )
    stale = fit(people, keys, measurements=rows(measurements, time=0), landmarks=4)
    assert list(results.models) == ["m@0", "m@4"] and estimates(stale, column="se") > estimates(
        results, column="se", landmark="4"
    )

    people, measurements = drifting(20_000, seed=2)
    saved = [
        tmp_path / "models" / results.run_id / "m@0.json",
        {"type": "saved", "output": tmp_path, "model": "m@4"},
    ]
    checked = validate(
        people, saved, measurements=measurements, landmarks=[0, 4], horizons=2, analyses="calibration"
    )
    assert oe(checked)[["model", "landmark"]].to_numpy().tolist() == [["m@0", "0"], ["m@4", "4"]]
    np.testing.assert_allclose(oe(checked).oe, 1, atol=3 * np.sqrt(2 / 1900))
    with pytest.raises(RiskSparkError, match="fitted at the landmark 4: add that"):
        validate(people, saved, measurements=measurements, landmarks=0, horizons=2)


def taken(people, measurements, landmark, **keys):
    """The value of x that each person was scored with."""
    results = score(
        people,
        flat(1 / 500, relative_risk="x"),
        measurements=pd.DataFrame(measurements),
        landmarks=landmark,
        **keys,
    )
    return dict(
        zip(results.scores.person_id, (100 * results.scores.cumulative_hazard).round(9), strict=True)
    ), results


def test_the_latest_value_by_the_landmark_is_taken_and_nothing_after_it():
    measurements = {
        "person_id": [1, 1, 1, 2, 2, 2, 3, 99],
        "time": [2.001, 2, -1, 0, 1, 1.5, 3, 0],
        "x": ["nonsense", "2", "1", "3", "NA", "-99", "4", "5"],
    }
    found, results = taken(cohort(other=[0] * 4), measurements, 2, missing={"x": -99}, max_rejected=0)
    assert found == {"1": 2, "2": 3} and set(results.rejected.reason) == {
        "not eligible: no measurement by the landmark"
    }
    assert any("1 rows have no person_id, or one that nobody" in note for note in results.notes)
    assert taken(cohort(x=[7] * 4), measurements, 2, missing={"x": -99})[0] == {"1": 2, "2": 3, "3": 7, "4": 7}


def test_measurements_by_date_or_age_and_a_landmark_at_an_age():
    people = cohort(entry_age=[50, 58, 61], entry_date="2015-03-01")
    by_date = {
        "person_id": [1, 1, 2, 3],
        "date": ["2017-03-01", "2017-03-02", "2016-01-01", "2015-03-01"],
        "x": [1, 2, 3, 4],
    }
    assert taken(people, by_date, 2)[0] == {"1": 1, "2": 3, "3": 4}
    found, results = taken(
        people, {"person_id": [1, 1, 2, 3], "age": [60, 60.1, 59, 59], "x": [1, 2, 3, 4]}, "age:60"
    )
    assert found == {"1": 1, "2": 3} and set(results.scores.entry_age) == {60}
    assert reasons(results) == {"3": "None: not eligible: entered after the landmark"}


def test_a_measurement_without_a_time_or_at_odds_with_another_rejects_the_person():
    measurements = {"person_id": [1, 1, 2, 2, 3, 3], "time": ["soon", 0, 1, 1, 1, 1], "x": [1, 1, 3, 2, 4, 4.0]}
    found, results = taken(cohort(other=[0] * 3), measurements, 2)
    assert found == {"3": 4}
    assert results.rejected[["column", "value"]].to_numpy().tolist() == [
        ["measurements.time", "soon"],
        ["measurements.x", "2"],
    ]


def test_a_family_is_read_as_of_the_landmark():
    tree = family(
        "her dad mum F",
        "dad - - M",
        ("mum - - F", {"birth_date": "1950-01-01", "breast_cancer_age": 62, "age": 70}),
    )
    her = pd.DataFrame([{"person_id": "her", "family_id": "f", "entry_age": 40.0, "entry_date": "2010-01-01"}])
    later = score(
        her.assign(entry_age=44.0, entry_date="2014-01-01"), "claus", pedigrees=tree
    ).scores.absolute_risk.item()
    results = score(her, "claus", pedigrees=tree, landmarks=[0, 4])
    assert one(results.scores, landmark="4").absolute_risk == later
    assert any(
        note.startswith("At the landmark 0: A relative's diagnosis after entry") for note in results.notes
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"landmarks": None}, "measurements need `landmarks`"),
        ({"landmarks": "exit"}, "is not a landmark"),
        ({"landmarks": 9}, "At the landmark 9: Every row was rejected"),
        ({"models": flat()}, r"Nothing reads a column of the measurements \(density\)"),
    ],
)
def test_wrong_landmarks_say_what_to_write(keys, message):
    people, measurements = drifting(50)
    with pytest.raises(RiskSparkError, match=message):
        validate(people, **{"models": MODEL, "measurements": measurements, "landmarks": 2} | keys)


def test_scoring_leaves_out_those_who_left_and_takes_no_risk_from_entry():
    results = score(cohort(follow_up=[1.0, 6]), landmarks=4)
    assert reasons(results) == {"1": "None: not eligible: no longer at risk at the landmark"}
    with pytest.raises(RiskSparkError, match="run from entry"):
        score(cohort(r=[0.1]), {"type": "precomputed", "risk": {5: "r"}}, landmarks=4)


def test_the_cohort_s_value_is_as_of_entry_and_shares_its_units():
    measurements = {"person_id": [1, 2, 3, 3], "time": [-8, -8, 0.5, 1], "x": [12, 24, 36, 999]}
    found = taken(cohort(x=[60, None, 60]), measurements, 2, units={"x": "months"}, missing={"x": 999})[0]
    assert found == {"1": 5, "2": 2, "3": 3}


def test_bad_rows_are_a_share_of_the_eligible():
    people = cohort(entry_age=[70] * 198 + [50, 50], rr=[1] * 199 + [None])
    with pytest.raises(RiskSparkError, match="1 of 2 rows"):
        score(people, flat(relative_risk="rr"), landmarks="age:60", max_rejected=0.01)
