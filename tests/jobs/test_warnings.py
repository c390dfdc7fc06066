"""A named check that fires reaches the table `warnings`, the terminal, Python's warnings and the page."""

import shutil

import pandas as pd
import pytest
from deltalake import write_deltalake
from promises.released import FROZEN
from support import cohort, flat, score

import riskspark
from riskspark import cli
from riskspark.core.checks import CheckSpec
from riskspark.core.notes import PeopleCount
from riskspark.pipelines.score.steps import ScoreJob

ODD = CheckSpec(name="odd", fires_when="Always.", puts_in_doubt="Everything.", remedy="None.")
PEOPLE = cohort(entry_age=[50, 60])


@pytest.fixture
def fire(monkeypatch):
    """Return a function that makes every score job end with these warnings."""
    return lambda *fired: monkeypatch.setattr(ScoreJob, "closing_notes", lambda job: fired)


def test_a_run_without_warnings_writes_an_empty_table(tmp_path, engine):
    results = score(PEOPLE, flat(), output=tmp_path, engine=engine)

    stored = riskspark.read_table(tmp_path, "warnings")

    assert list(stored.columns) == ["run_id", "check", "model", "message", "landmark"]
    assert stored.empty
    assert "Warnings" not in repr(results)


def test_a_warning_shows_everywhere_and_is_no_note(tmp_path, fire):
    fire(ODD.warning("{column} is <odd>.", column="age"))

    with pytest.warns(riskspark.RiskSparkWarning, match="odd: age is <odd>.") as issued:
        results = riskspark.score(PEOPLE, flat(), engine="local", output=tmp_path)

    assert issued[0].filename == __file__
    assert riskspark.read_table(tmp_path, "warnings").message.tolist() == ["age is <odd>."]
    assert repr(results).index("Warnings\n  - odd: age is <odd>.") < repr(results).index("Delta tables")
    assert results.notes == []
    page = results.report.read_text()
    assert page.index("odd: age is &lt;odd&gt;.") < page.index("<table")
    assert riskspark.write_report(tmp_path, tmp_path / "again.html").read_text() == page


def test_a_check_has_one_row_for_each_model(fire):
    first = ODD.warning("One.", model="a")
    fire(first, first, first.about("b"), ODD.warning("Two.", model="a"))

    warnings = score(PEOPLE, flat()).warnings

    assert warnings[["model", "message"]].values.tolist() == [["a", "One. Two."], ["b", "One."]]


def test_a_message_obeys_min_cell_count(fire):
    fire(ODD.warning("It has {cases} cases.", cases=PeopleCount(3)), ODD.warning("It is odd."))

    results = score(PEOPLE, flat(), min_cell_count=10)

    assert results.warnings.message.item() == "It has fewer than 10 cases. It is odd."


def test_a_warning_at_every_landmark_has_a_row_for_each_and_is_shown_once(fire):
    fire(ODD.warning("It is odd."))

    results = score(PEOPLE, flat(), landmarks=[0, 1])

    assert results.warnings.landmark.tolist() == ["0", "1"]
    assert repr(results).count("It is odd.") == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("command", ["run", "check"])
def test_a_command_prints_a_warning_once(tmp_path, capsys, fire, command):
    fire(ODD.warning("It is odd."))
    PEOPLE.to_csv(tmp_path / "people.csv", index=False)
    job_file = tmp_path / "job.yaml"
    job_file.write_text("{job: score, input: {path: people.csv}, models: [claus], output: out, report: no}")

    cli.invoke([command, str(job_file), "--engine", "local"])

    assert capsys.readouterr().out.count("odd: It is odd.") == 1


def test_the_latest_run_has_no_warnings_though_an_earlier_one_had(tmp_path, fire):
    fire(ODD.warning("It is odd."))
    score(PEOPLE, flat(), output=tmp_path, report=False)
    fire()
    score(PEOPLE, flat(), output=tmp_path, report=False)

    assert riskspark.read_table(tmp_path, "warnings").empty


def test_a_users_own_table_of_that_name_is_left_alone(tmp_path, fire):
    write_deltalake(tmp_path / "warnings", pd.DataFrame({"drug": ["warfarin"]}))
    before = sorted((tmp_path / "warnings").rglob("*"))
    fire(ODD.warning("It is odd."))

    score(PEOPLE, flat(), output=tmp_path)

    assert sorted((tmp_path / "warnings").rglob("*")) == before
    assert "odd: It is odd." in riskspark.write_report(tmp_path).read_text()


def test_an_output_of_the_first_release_says_that_it_has_no_such_table(tmp_path):
    output = shutil.copytree(FROZEN / "output", tmp_path / "output")

    with pytest.raises(riskspark.RiskSparkError, match="stored no table of warnings"):
        riskspark.read_table(output, "warnings")
