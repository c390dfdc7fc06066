"""A name is a file or a catalog table, and a missing file is named with its nearest neighbour."""

import pytest
from support import cohort, flat, score

from riskspark.core.errors import InputError
from riskspark.core.locations import FILE_ENDINGS, input_keys, output_location

ENDINGS = [ending for endings in FILE_ENDINGS.values() for ending in endings]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("letter_case", [str.lower, str.upper])
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_mistyped_file_is_missing_and_the_nearest_is_suggested(tmp_path, ending, letter_case):
    ending = letter_case(ending)
    (tmp_path / f"cohort{ending}").touch()

    with pytest.raises(
        InputError, match=f"no file or folder at .*cohrt{ending}. Did you mean 'cohort{ending}'"
    ):
        score(f"cohrt{ending}", engine="local")


def test_a_mistyped_table_of_pedigrees_or_rates_is_a_missing_file_too(tmp_path):
    (tmp_path / "trees.tab").touch()
    people = cohort(family_id=["f"])

    with pytest.raises(InputError, match=r"Did you mean 'trees\.tab'"):
        score(people, "claus", pedigrees="tres.tab", engine="local")
    with pytest.raises(InputError, match=r"Did you mean 'trees\.tab'"):
        score(people, flat(rates="tres.tab"), engine="local")


def test_a_mistyped_folder_is_suggested(tmp_path):
    (tmp_path / "registry").mkdir()

    with pytest.raises(InputError, match="Did you mean 'registry'"):
        score("registy/2024/cohort.csv", engine="local")


@pytest.mark.parametrize(
    "name", ["main.cohort", "main.risk.cohort", "main.ods.cohort", "main.crosstab", "main.risk.`tab`"]
)
def test_a_catalog_name_is_a_table(name):
    assert input_keys(name)["table"] == name


@pytest.mark.spark
def test_a_name_that_ends_like_a_file_is_a_table_if_the_catalog_has_it(spark):
    spark.createDataFrame(cohort(entry_age=[50.0, 60.0])).createOrReplaceGlobalTempView("tab")

    assert score("global_temp.tab", engine="spark").runs.rows_scored.item() == 2
    with pytest.raises(InputError, match=r"no file or folder at .*cohort\.tab"):
        score("cohort.tab", engine="spark")


@pytest.mark.parametrize("name", ["main.risk", "main.ods", "main.tab"])
def test_an_output_may_be_a_schema_that_ends_like_a_file(tmp_path, name):
    assert output_location(name, tmp_path) == name
