"""Which run a reader gets from an output that holds several."""

import shutil

import pytest
from deltalake import DeltaTable
from support import ROOT, cohort, fit, flat, pandas, score, validate

import riskspark
from riskspark import RiskSparkError, cli
from riskspark.engine import open_store
from riskspark.engine.local_store import LocalStore
from riskspark.output.runs import find_run_to_report

PEOPLE = cohort(entry_age=[50, 50, 50, -1], follow_up=[1.0, 6, 3, 1], event=[1, 0, 2, 0])
SOUND_PEOPLE = PEOPLE.head(3)


def fit_into(output, run_id):
    model = {"type": "piecewise", "formula": 1}
    return fit(SOUND_PEOPLE, model, output=output, run_id=run_id, report=False)


def runs_read(output, table, **keys):
    return set(pandas(riskspark.read_table(output, table, **keys)).run_id)


@pytest.fixture(scope="module")
def validation_then_fit(tmp_path_factory):
    output = tmp_path_factory.mktemp("output")
    validate(PEOPLE, output=output, run_id="validation", report=False)
    fit_into(output, "fit")
    return output


@pytest.fixture
def output(validation_then_fit, tmp_path):
    return shutil.copytree(validation_then_fit, tmp_path / "output")


def test_a_table_is_read_from_the_latest_run_that_has_it(tmp_path):
    validate(PEOPLE, output=tmp_path, run_id="first", report=False)
    validate(PEOPLE, output=tmp_path, run_id="second", report=False)
    score(PEOPLE, output=tmp_path, run_id="third", report=False)
    assert runs_read(tmp_path, "calibration") == {"second"}
    assert runs_read(tmp_path, "scores") == {"third"}


@pytest.mark.parametrize("table", ["calibration", "scores"])
def test_a_fit_does_not_hide_what_it_did_not_compute(validation_then_fit, table, engine):
    assert runs_read(validation_then_fit.as_uri(), table, engine=engine) == {"validation"}


@pytest.mark.parametrize("table", ["metrics", "coefficients", "curves", "saved_models", "runs"])
def test_a_fit_is_read_for_what_it_did_compute(validation_then_fit, table):
    assert runs_read(validation_then_fit, table) == {"fit"}


def test_a_run_that_is_named_gives_its_own_empty_table(validation_then_fit):
    assert runs_read(validation_then_fit, "calibration", run_id="fit") == set()


def test_show_finds_the_validation_behind_a_fit(validation_then_fit, capsys):
    cli.invoke(["show", str(validation_then_fit), "calibration", "--csv"])
    assert "\nvalidation," in capsys.readouterr().out.replace('"', "")


def test_a_validation_without_calibration_does_not_hide_one_with_it(output):
    validate(PEOPLE, analyses="discrimination", output=output, run_id="ranks", report=False)
    assert runs_read(output, "calibration") == {"validation"}
    assert runs_read(output, "metrics") == {"ranks"}


def test_a_run_that_rejected_nobody_has_an_empty_table_of_rejected_rows(validation_then_fit):
    assert runs_read(validation_then_fit, "rejected", run_id="validation") == {"validation"}
    assert runs_read(validation_then_fit, "rejected") == set()


def test_a_run_that_rejected_everybody_has_an_empty_table_of_scores(output):
    score(PEOPLE.tail(1), output=output, run_id="nobody", report=False)
    assert runs_read(output, "scores") == set()
    assert runs_read(output, "rejected") == {"nobody"}


def test_a_table_that_no_run_filled_is_empty_and_one_that_none_wrote_is_an_error(tmp_path):
    fit_into(tmp_path, "fit")
    score(PEOPLE, output=tmp_path, report=False)
    assert runs_read(tmp_path, "calibration") == set()
    with pytest.raises(RiskSparkError, match="which has no exams"):
        riskspark.read_table(tmp_path, "exams")


def test_the_rows_of_an_unfinished_run_are_not_read(output):
    validate(PEOPLE, output=output, run_id="unfinished", report=False)
    DeltaTable(output / "runs").delete("run_id = 'unfinished'")
    assert runs_read(output, "calibration") == {"validation"}


def test_the_copy_of_a_run_that_has_been_replaced_is_not_read(output, monkeypatch):
    delete = LocalStore.delete

    def keep_the_copy(store, table, run_ids):
        if run_ids != ["validation~kept"]:
            delete(store, table, run_ids)

    monkeypatch.setattr(LocalStore, "delete", keep_the_copy)
    score(PEOPLE, flat(), output=output, run_id="validation", report=False)
    assert runs_read(output, "calibration") == set()


def test_a_fit_does_not_hide_a_validation_that_the_release_wrote(tmp_path):
    output = shutil.copytree(ROOT / "tests/promises/release-1/output", tmp_path / "output")
    before = riskspark.read_table(output, "calibration")
    fit_into(output, "later")
    assert len(before) > 0
    assert riskspark.read_table(output, "calibration").equals(before)


def test_the_report_is_of_the_latest_validation(output):
    score(PEOPLE, output=output, run_id="scoring", report=False)
    store = open_store(output, None)
    assert find_run_to_report(store, None) == "validation"
    assert find_run_to_report(store, "scoring") == "scoring"
    validate(PEOPLE, analyses="discrimination", output=output, run_id="ranks", report=False)
    assert find_run_to_report(store, None) == "ranks"


def test_without_a_validation_the_report_is_of_a_fit_before_a_scoring(tmp_path):
    fit_into(tmp_path, "fit")
    score(PEOPLE, output=tmp_path, report=False)
    assert find_run_to_report(open_store(tmp_path, None), None) == "fit"


def test_the_report_is_of_the_latest_scoring_if_there_is_nothing_else(tmp_path):
    for run_id in ("first", "second"):
        score(PEOPLE, output=tmp_path, run_id=run_id, report=False)
    assert find_run_to_report(open_store(tmp_path, None), None) == "second"
