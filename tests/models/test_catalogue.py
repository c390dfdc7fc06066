"""The registry of model types."""

import json

import pytest
from support import cohort, fit, fixture_cohort, score

from riskspark import RiskSparkError
from riskspark.models import catalogue
from riskspark.models.fitted.literature import Literature, Published

KEY_CLASSES = [*(model_type.keys for model_type in catalogue.TYPES), Literature.Keys, Published]


def test_each_type_has_its_own_name_and_a_sentence():
    types = catalogue.model_types()

    assert len(types) == len(catalogue.TYPES)
    assert {"bcrat", "tyrer-cuzick", "claus", "brca-mendelian", "rates", "precomputed", "saved"} <= types.keys()
    for model_type in types.values():
        assert model_type.description.endswith(".")


@pytest.mark.parametrize("keys", KEY_CLASSES, ids=lambda keys: keys.__qualname__)
def test_every_key_is_described(keys):
    assert [name for name, field in keys.model_fields.items() if not field.description] == []


@pytest.fixture
def published_model(tmp_path, monkeypatch):
    """Register a model of the family `rates` that is only data."""
    (tmp_path / "rates.csv").write_text("start_age,end_age,hazard\n0,100,0.01\n")
    entry = {"type": "rates", "rates": "rates.csv", "coefficients": {"x": 0.0}}
    (tmp_path / "example.json").write_text(json.dumps(entry))
    model_type = catalogue.of_data_file("example", tmp_path / "example.json", "An example.")
    monkeypatch.setattr(catalogue, "TYPES", [*catalogue.TYPES, model_type])
    return "example"


def test_a_data_file_and_one_line_make_a_model(published_model):
    scores = score(cohort(x=[1]), published_model).scores

    assert scores.model.item() == "example"
    assert scores.cumulative_hazard.item() == pytest.approx(0.05, rel=1e-14)


def test_a_model_from_a_data_file_can_be_recalibrated_and_saved(published_model, tmp_path):
    model = fit(fixture_cohort(), {"type": "recalibrated", "model": published_model}).models["m"]
    woman = cohort(x=[1])

    reopened = score(woman, model.save(tmp_path / "m.json")).scores

    assert reopened.absolute_risk.item() == score(woman, model).scores.absolute_risk.item()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("bcrt", "no model of type 'bcrt'. Did you mean 'bcrat'"),
        (5, "5 is not a model"),
        ({"type": "bcrat", "rates": "rates.csv"}, "models.bcrat: unknown key 'rates'"),
        ({"type": "cox", "formula": "x"}, "a cox model must be fitted"),
        ({"type": "saved"}, "needs the `path` of its file"),
        ({"type": "saved", "path": "m.json", "run_id": "1"}, "go with `output`"),
    ],
)
def test_a_wrong_entry_is_told_how(entry, message):
    with pytest.raises(RiskSparkError, match=message):
        score(cohort(x=[1]), [entry])
