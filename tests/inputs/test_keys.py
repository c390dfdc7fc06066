"""Ids and codes in any column type and spelling. All of the data are simulated."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import cohort, estimates, family, fit, flat, oe, one, score, validate

from riskspark.inputs import values
from riskspark.inputs.keys import loose_keys

KEY_OF_TEXT = {
    **dict.fromkeys(["100000", " 100000 ", "100000.0", "100000.0000000000", "1e+05", "1.0E5"], "100000"),
    "1.000000000000000000e+05": "100000",
    "1.2345678E7": "12345678",
    "0E-10": "0",
    "-999.0": "-999",
    "0203.0": "0203",
    **{text: text for text in ["0203", "12E3", "1e5", "1.10", "1.5e+00", "1e+16", "1e+999", "a.0", "a+b", ""]},
    "9007199254740993.00": "9007199254740993",
}
TEXT_OF_DECIMAL = {"0": "0", "40": "40", "-1000": "-1000", "174.9": "174.9", str(10**27 + 1): str(10**27 + 1)}


def decimals(numbers, scale=10):
    exact = [None if number is None else Decimal(str(number)) for number in numbers]
    return pa.array(exact, pa.decimal128(38, scale))


def as_decimals(frame, path, *names):
    columns = {name: decimals(frame[name]) if name in names else pa.array(frame[name]) for name in frame}
    pq.write_table(pa.table(columns), path)
    return path


def test_a_whole_number_has_one_key_however_it_is_written():
    for text, key in KEY_OF_TEXT.items():  # Alone, as no key may depend on the rest of its batch.
        assert values.as_keys(pa.array(["x.y", text]).slice(1)).to_pylist() == [key]
    assert values.as_keys(pa.array(list(KEY_OF_TEXT))).to_pylist() == list(KEY_OF_TEXT.values())


@pytest.mark.parametrize("scale", [1, 7, 10])
def test_a_decimal_is_written_without_the_zeros_of_its_scale(scale):
    assert values.texts(decimals([*TEXT_OF_DECIMAL, None], scale)).to_pylist() == [
        *TEXT_OF_DECIMAL.values(),
        None,
    ]


def test_loose_keys_drop_only_what_an_export_may_change():
    alike = [("0203", "203"), ("000", "0"), ("F-007", "f7"), ("'0203", "203\t"), ("01-02", "1-2")]
    unlike = [("1-23", "12-3"), ("1.01", "1.1"), ("A12", "B12"), ("102", "12"), ("10", "1")]
    for first, second in alike + unlike:
        is_alike = loose_keys(pa.array([first])) == loose_keys(pa.array([second]))
        assert is_alike == ((first, second) in alike)


@pytest.mark.spark
def test_spark_makes_the_same_keys(spark):
    from riskspark.engine.spark_keys import as_key

    floats = pa.array([0.0, -3.0, 12345678.0, 1.5, np.nan, None])
    for column in (pa.array(list(KEY_OF_TEXT)), decimals([*TEXT_OF_DECIMAL, None]), floats):
        frame = spark.createDataFrame(pa.table({"c0": column}))
        keys = [key or "" for (key,) in frame.select(as_key(frame, 0)).collect()]
        assert keys == values.as_keys(column).to_pylist()


def test_decimal_ids_events_and_strata_are_read_as_whole_numbers_are(tmp_path):
    people = cohort(person_id=[0, 10, 20, 30], follow_up=[1, 2, 3, 4], event=[0, 1, 2, 0], site=[0, 1, 0, 1])
    rates = {"site": [0, 1], "start_age": [0, 0], "end_age": [130, 130], "hazard": [0.01, 0.03]}
    path = as_decimals(people, tmp_path / "people.parquet", "person_id", "event", "site")

    results = validate(path, {"type": "rates", "rates": rates, "by": "site"}, group_by="site", engine="local")

    assert list(results.scores.person_id) == ["0", "10", "20", "30"]
    assert oe(results).observed.item() == 1
    assert oe(results).expected.item() == pytest.approx(4 * 0.01 + 6 * 0.03)
    assert set(results.calibration.query("grouping == 'site'").group) == {"0", "1"}


def test_codes_that_were_saved_as_text_from_decimals_or_by_r():
    people = cohort(follow_up=[1, 2], event=["0E-10", "1.0000000000"], site=["1e+05", "0E-7"])
    rates = {"site": [0, 100000], "start_age": [0, 0], "end_age": [130, 130], "hazard": [0.01, 0.03]}

    overall = one(oe(validate(people, {"type": "rates", "rates": rates, "by": "site"})))

    assert (overall.observed, overall.expected) == (1, pytest.approx(0.03 + 2 * 0.01))


def test_an_id_in_two_spellings_is_repeated_but_a_leading_zero_makes_another():
    ids = ["100000", "1e+05", "7", "7.00", "203", "0203", "12E3", "12000"]

    results = score(cohort(person_id=ids), max_rejected=1)

    assert list(results.rejected.person_id) == ids[:4]
    assert list(results.scores.person_id) == ids[4:]


def test_folds_do_not_depend_on_how_the_ids_are_stored(tmp_path):
    random = np.random.default_rng(1)
    x = random.normal(size=120)
    time = random.exponential(5 * np.exp(-x))
    people = cohort(person_id=100000 * np.arange(120), follow_up=time.clip(max=6), event=1 * (time < 6), x=x)
    model = {"type": "cox", "formula": "x", "time_scale": "follow_up"}
    in_r_s_words = people.assign(person_id=[f"{number:.2e}" for number in people.person_id])

    as_integers, *others = (
        fit(table, model, folds=3, horizons=2, analyses="calibration", engine="local")
        for table in (people, in_r_s_words, as_decimals(people, tmp_path / "people.parquet", "person_id"))
    )

    for other in others:
        assert estimates(other) == estimates(as_integers)
        assert oe(other).expected.item() == oe(as_integers).expected.item()


@pytest.mark.parametrize("family_ids", [["1.23457E+11", "7"], np.array([2**24 + 1, 7], dtype=np.float32)])
def test_family_ids_that_have_lost_digits_are_warned_of(family_ids):
    women = cohort(person_id=["her", "she"], family_id=family_ids)
    trees = [
        family(f"{name} - - F", family_id=key) for name, key in zip(women.person_id, family_ids, strict=True)
    ]

    results = score(women, "tyrer-cuzick", pedigrees=pd.concat(trees))

    assert "In 1 rows, family_id" in one(results.warnings, check="ids_rounded").message


def test_ids_that_r_has_written_are_not_taken_for_rounded_ones():
    assert score(cohort(person_id=["1e+05", "1.2e+11", "3"]), flat()).warnings.empty
