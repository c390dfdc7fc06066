"""The tables and saved models that the released version stored open whole."""

import shutil

import pandas as pd
import pytest
from promises import released
from promises.released import FROZEN
from support import pandas

import riskspark

STORED_RUNS = ("cohort-models", "case-control", "imputed", "validation")


@pytest.fixture
def output(tmp_path):
    return shutil.copytree(FROZEN / "output", tmp_path / "output")


def stored_rows(table, run_id):
    """Read a run's Parquet file without the product."""
    (path,) = (FROZEN / "output" / table / f"run_id={run_id}").glob("*.parquet")
    return pd.read_parquet(path, partitioning=None)


@pytest.mark.parametrize("table", ["scores", "rejected", "calibration", "metrics", "coefficients", "curves"])
def test_a_stored_table_opens_whole(output, table, engine):
    stored = stored_rows(table, "validation")
    table_read = pandas(riskspark.read_table(output, table, run_id="validation", engine=engine))
    assert len(stored)
    pd.testing.assert_frame_equal(table_read[stored.columns], stored)


@pytest.mark.parametrize("run_id", STORED_RUNS)
def test_a_stored_run_still_makes_its_report(output, run_id):
    page = riskspark.write_report(output, run_id=run_id).read_text()
    assert run_id in page
    assert "<table" in page


def test_a_new_run_joins_the_stored_ones(output):
    released.validate_with_hidden_counts(output=output, run_id="new", name="by-site", report=False)

    assert set(riskspark.prune(output, keep=2, dry_run=True).kept) == {*STORED_RUNS, "new"}
    stored = stored_rows("calibration", "validation")
    table_read = riskspark.read_table(output, "calibration", run_id="validation")
    pd.testing.assert_frame_equal(table_read[stored.columns], stored)


def assert_scores_as_released(models):
    frozen = pd.read_parquet(FROZEN / "saved-model-scores.parquet")
    scores = riskspark.score(released.small_cohort()[:10], models, max_rejected=1).scores
    assert frozen.model.nunique() == len(models)
    pd.testing.assert_frame_equal(scores[frozen.columns], frozen, rtol=1e-12)


def test_every_type_of_saved_model_gives_the_risks_that_it_gave():
    assert_scores_as_released(sorted((FROZEN / "output" / "models").glob("*/*.json")))


def test_the_table_of_saved_models_gives_the_same_risks(output):
    files = sorted((output / "models").glob("*/*.json"))
    assert_scores_as_released([{"type": "saved", "output": output, "model": path.stem} for path in files])
