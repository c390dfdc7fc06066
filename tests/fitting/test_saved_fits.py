"""What a fit job leaves behind: its saved models, and its page."""

import json

import pandas as pd
import pytest
from fitting.example_models import BY_NAME, DATA, MODELS
from support import (
    FIXTURES,
    assert_same_numbers,
    estimates,
    fit,
    score,
)

import riskspark


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    return fit(DATA, MODELS, horizons=5, output=tmp_path_factory.mktemp("fit"), run_id="first")


def test_saved_models_give_the_same_risks_from_a_file_and_from_the_output(fitted, tmp_path):
    files = [fitted.models[name].save(tmp_path / f"{name}.json") for name in BY_NAME]
    written = [f"{fitted.output}/models/first/{name}.json" for name in BY_NAME]
    stored = [{"type": "saved", "output": fitted.output, "model": name} for name in BY_NAME]

    for models in (files, written, stored):
        assert_same_numbers(score(DATA, models), fitted, ["scores"])
    assert set(riskspark.read_table(fitted.output, "saved_models").model) == set(BY_NAME)


def test_a_saved_model_has_its_coefficients_and_provenance(fitted, tmp_path):
    document = json.loads(fitted.models["since"].save(tmp_path / "m.json").read_text())

    assert document["format_version"] == 1
    assert list(document["disease"]["coefficients"].values()) == list(estimates(fitted, model="since"))
    assert document["provenance"]["events"]["disease"] == (DATA.event == 1).sum()


def test_models_saved_in_format_1_still_open():
    wanted = pd.read_csv(FIXTURES / "format-1" / "scores.csv", dtype={"person_id": str})

    scores = score(DATA[:3], sorted((FIXTURES / "format-1").glob("*.json"))).scores

    pd.testing.assert_frame_equal(scores[wanted.columns], wanted, rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:500], "not whole JSON"),
        (lambda text: "[1]", "not a saved model"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "later riskspark"),
        (lambda text: text.replace('"baseline"', '"other"'), "damaged .it lacks 'baseline'"),
        (lambda text: text.replace('"sex[m]"', '"sex[f]"'), "not those of its formula"),
        (lambda text: text.replace("[40.0, 60.0,", "[40.0, 50.0, 60.0,"), "an array has the shape"),
        (lambda text: text.replace('"`x`"', '"open(x)"'), "no function 'open'"),
    ],
)
def test_a_damaged_model_is_refused(fitted, tmp_path, change, message):
    (tmp_path / "m.json").write_text(change(fitted.models["bands"].to_json()))
    with pytest.raises(riskspark.RiskSparkError, match=message):
        score(DATA, tmp_path / "m.json")


class Own(riskspark.Model):
    def hazards(self, people):
        return riskspark.Hazards([0, 120], [0.01])


def test_a_recalibrated_class_needs_its_instance_back(tmp_path):
    path = fit(DATA, {"type": "recalibrated", "model": Own()}).models["m"].save(tmp_path / "m.json")
    with pytest.raises(riskspark.RiskSparkError, match="the Python class Own"):
        score(DATA, path)
    hazard = score(DATA[:1], {"type": "saved", "path": path, "base": Own()}).scores.cumulative_hazard.item()
    assert hazard == pytest.approx(5 * (DATA.event == 1).sum() / DATA.follow_up.sum(), rel=1e-12)


def test_the_page_is_rebuilt_from_the_tables(fitted, tmp_path):
    page = fitted.report.read_text()

    for text in ("Fitted models", "x:attained_age[65+]", "Subdistribution hazard ratio"):
        assert text in page
    assert riskspark.write_report(fitted.output, tmp_path / "again.html").read_text() == page
    assert max(map(len, str(fitted).splitlines()[:-3])) <= 100
