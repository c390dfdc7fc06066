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


def test_the_error_says_how_to_name_a_catalog_table_that_ends_like_a_file():
    with pytest.raises(InputError, match=r"For a catalog table, write main\.risk\.`tab`"):
        score("main.risk.tab", engine="local")


@pytest.mark.parametrize("name", ["main.risk", "main.ods", "main.tab"])
def test_an_output_may_be_a_schema_that_ends_like_a_file(tmp_path, name):
    assert output_location(name, tmp_path) == name
