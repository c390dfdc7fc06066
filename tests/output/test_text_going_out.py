"""Users' text stays text in CSV, and any name that a job accepts can be written."""

import csv
import io

import numpy as np
import pyarrow as pa
import pytest
from support import cohort, fit

import riskspark
from riskspark.pipelines.job_file import parse_yaml
from riskspark.report.text import write_csv

PEOPLE = cohort(follow_up=np.arange(1, 41) / 4, event=[0, 1] * 20, x=np.sin(np.arange(40)))
COX = {"type": "cox", "formula": "x", "time_scale": "follow_up"}


@pytest.mark.parametrize("line_break", ["\r", "\n", "\r\n"])
def test_a_line_break_in_an_id_does_not_start_a_row(line_break):
    person_id = f"a{line_break}=1+1"
    file = io.StringIO(newline="")

    write_csv([pa.table({"person_id": [person_id], "risk": [0.5]})], ["person_id", "risk"], file)

    assert file.getvalue() == f'person_id,risk\n"{person_id}",0.5\n'
    assert list(csv.reader(io.StringIO(file.getvalue(), newline="")))[1:] == [[person_id, "0.5"]]


@pytest.mark.parametrize("name", ["m" * 300, "乳がん" * 20])
def test_models_with_long_names_are_saved_apart(tmp_path, name):
    models = [COX | {"name": name + "a"}, COX | {"name": name + "b"}]

    riskspark.fit(PEOPLE, models, output=tmp_path, run_id="one", report=False, engine="local")

    saved = sorted((tmp_path / "models" / "one").iterdir())
    scores = riskspark.score(PEOPLE, saved, engine="local").scores
    assert set(scores.model) == {name + "a", name + "b"}


def test_a_job_file_may_escape_a_character_as_json_does():
    assert parse_yaml(r'{"name": "\ud835\udefd model"}', "The job") == {"name": "\U0001d6fd model"}


def test_half_a_character_in_a_name_is_refused_before_any_work():
    with pytest.raises(riskspark.RiskSparkError, match="no whole character"):
        fit(PEOPLE, COX | {"name": "\ud835"})
