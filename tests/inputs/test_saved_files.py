"""Files as people save them: each gives the clean file's result, or a message that names the cause."""

import gzip
from csv import QUOTE_ALL, QUOTE_NONE
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import assert_same_numbers, cohort, flat, oe, pandas, reasons, score, validate

from riskspark import RiskSparkError

PEOPLE = pd.DataFrame(
    {
        "person_id": ["007", "b", "c", "d", "e"],
        "birth_date": pd.to_datetime(["1950-03-28", "1948-01-02", "1961-12-11", "1955-07-04", "1952-05-05"]),
        "entry_date": pd.to_datetime(["2005-02-01", "2006-11-30", "2010-06-07", "2008-01-01", "2009-09-13"]),
        "follow_up": [1.125, 2.5, 10, 0.75, None],
        "event": [1, 0, 0, 1, 0],
        "smoker": ["yes", "no", "no", "yes", "no"],
        "site": ["Köln", "Århus; east", "Köln", "Côte d\u2019Or", "Köln"],
    }
)
MODEL = flat(coefficients={"smoker": 0.5})


def csv(people=PEOPLE, **keys):
    return people.to_csv(index=False, **keys)


class Outcome(NamedTuple):
    """All that reading a file decides, as text to compare."""

    scores: str
    rejected: str
    calibration: str


def outcome_of(data, **keys):
    results = validate(data, MODEL, group_by="site", analyses="calibration", engine="local", **keys)
    tables = [results.scores, results.rejected[["person_id", "row", "reason"]], oe(results, "site")]
    return Outcome(*(csv(table.drop(columns="run_id", errors="ignore")) for table in tables))


@pytest.fixture(scope="module")
def clean():
    return outcome_of(PEOPLE)


# Text files.


@dataclass
class TextFile:
    text: str
    encoding: str = "utf-8"
    name: str = "a.csv"
    reading: dict = field(default_factory=dict)
    """What the job must state about it."""

    def save(self, folder):
        content = self.text.encode(self.encoding)
        path = folder / self.name
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
        return path


def as_words(name):
    return f" {name.replace('_', ' ').title()} "


GERMAN = csv(sep=";", decimal=",", date_format="%d.%m.%Y")
TITLE = "Cohort export, 2024;;;;;;\r\n\r\n;;;;;;\r\n"
GERMAN_WITH_EMPTY_ROWS = GERMAN.replace("\nc;", "\n;;;;;;\n\n;;\nc;") + ";;;;;;\n"
TEXT_FILES = {
    "semicolons and decimal commas": TextFile(GERMAN),
    "a title and empty rows": TextFile(TITLE + GERMAN_WITH_EMPTY_ROWS, "utf-8-sig"),
    "Excel's Unicode text": TextFile("Cohort\r\n" + csv(sep="\t", lineterminator="\r\n"), "utf-16", "a.txt"),
    "a code page": TextFile(GERMAN, "cp1252", "a.csv.gz", reading={"encoding": "windows-1252"}),
    "UTF-16 without a mark": TextFile(csv(), "utf-16-be"),
    "UTF-32": TextFile(csv(), "utf-32"),
    "tabs": TextFile(csv(sep="\t"), name="a.tsv"),
    "bars": TextFile(csv(sep="|"), name="a.txt"),
    "Excel's hint": TextFile("sep=;\n" + csv(sep=";")),
    "comments": TextFile("# one, two, three, four, five\n# more\n" + csv()),
    "stated rows to skip": TextFile("a,b,c,d,e,f,g\n\n" + csv(), reading={"skip_rows": 2}),
    "old Mac line ends": TextFile(csv(lineterminator="\r"), "mac-roman", reading={"encoding": "macroman"}),
    "everything quoted": TextFile(csv(quoting=QUOTE_ALL)),
    "capitals": TextFile(csv(PEOPLE.rename(columns=str.upper))),
    "names as words": TextFile(csv(PEOPLE.rename(columns=as_words))),
    "stray spaces": TextFile(csv().replace(",", ",\u00a0 ").replace("\n", " \n")),
    "an index column": TextFile(PEOPLE.to_csv()),
    "quoted decimal commas": TextFile(csv(decimal=","), reading={"decimal": ","}),
}
for form in ("%m/%d/%Y", "%d-%m-%Y", "%Y/%m/%d", "%Y%m%d", "%d%b%Y", "%d-%b-%Y", "%B %d, %Y", "%d/%m/%Y %H:%M"):
    TEXT_FILES[f"dates as {form}"] = TextFile(csv(date_format=form))
for word in ("NA", ".", "#N/A", "NULL", "\\N"):
    TEXT_FILES[f"{word} for missing"] = TextFile(csv(na_rep=word))
for yes, no in (("Y", "N"), ("TRUE", "FALSE"), ("Ja", "Nein"), ("1.0", "0.0")):
    answers = [yes, no, no, yes, no]
    TEXT_FILES[f"{yes} and {no}"] = TextFile(csv(PEOPLE.assign(smoker=answers, event=answers)))


@pytest.mark.parametrize("name", TEXT_FILES)
def test_a_text_file_gives_the_clean_result(tmp_path, clean, name):
    file = TEXT_FILES[name]

    assert outcome_of(file.save(tmp_path), reading=file.reading) == clean


@pytest.mark.spark
@pytest.mark.parametrize(
    ("name", "as_uri"),
    [
        ("a title and empty rows", False),
        ("a title and empty rows", True),
        ("Excel's Unicode text", False),
        ("a code page", False),
        ("UTF-16 without a mark", False),
    ],
)
def test_spark_reads_a_text_file_alike(spark, tmp_path, name, as_uri):
    file = TEXT_FILES[name]
    path = file.save(tmp_path)
    model = MODEL | {"relative_risk": "event"}
    keys = {"horizons": "exit"}
    if name == "a code page":  # so that its letters are read
        keys["columns"] = {"person_id": "site"}

    from_frame = score(PEOPLE, model, engine="local", **keys)
    from_file = score(path.as_uri() if as_uri else path, model, engine="spark", reading=file.reading, **keys)

    assert_same_numbers(from_frame, from_file, ["scores"])
    assert len(from_frame.rejected) > 0
    assert sorted(pandas(from_file.rejected).row) == sorted(from_frame.rejected.row)


@pytest.mark.spark
def test_a_file_with_a_title_is_still_read_in_pieces(spark, tmp_path, request):
    people = cohort(entry_age=[-1.5 if row % 1001 == 0 else 50.5 for row in range(1, 3001)])
    (tmp_path / "a.csv").write_text("Title\n\n" + csv(people, sep=";", decimal=","))
    spark.conf.set("spark.sql.files.maxPartitionBytes", "6000")
    request.addfinalizer(lambda: spark.conf.unset("spark.sql.files.maxPartitionBytes"))

    results = score(tmp_path / "a.csv")

    assert sorted(pandas(results.rejected).row) == [1001, 2002]
    assert results.scores.rdd.getNumPartitions() > 3


def test_a_header_with_many_blank_names_is_no_title(tmp_path):
    (tmp_path / "a.csv").write_text("person_id,entry_age,,,\n1,50,1,2,3\n2,60,1,2,3\n")

    assert len(score(tmp_path / "a.csv", engine="local").scores) == 2


def test_any_part_of_a_folder_may_show_the_order_of_dates(tmp_path, clean):
    (tmp_path / "0.csv").write_text(csv(PEOPLE[:1], sep=";", decimal=",", date_format="%d/%m/%Y"))
    (tmp_path / "1.csv").write_text(csv(PEOPLE[1:], sep=";", decimal=",", date_format="%d/%m/%Y"))
    (tmp_path / "2.csv").touch()

    outcome = outcome_of(tmp_path)

    assert outcome.scores == clean.scores
    assert outcome.calibration == clean.calibration

    (tmp_path / "2.csv").write_text(csv(sep=";", decimal=",", date_format="%m/%d/%Y"))
    with pytest.raises(RiskSparkError, match="differ in how they write dates"):
        outcome_of(tmp_path)


@pytest.mark.parametrize(
    ("content", "reading", "message"),
    [
        (
            csv().encode("cp1252"),
            {},
            "its column site has letters .* reads 'Côte d\u2019Or'. Give the file's `encoding`",
        ),
        (csv().encode(), {"encoding": "cp1252"}, "is UTF-8, not cp1252"),
        (csv().encode("cp1252"), {"encoding": "utf-8"}, "is not utf-8 text throughout"),
        (csv(PEOPLE[1:4], date_format="%d/%m/%Y").encode(), {}, "(?s)birth_date.*set date_order to dmy or mdy"),
        (csv(date_format="%d/%m/%y").encode(), {"date_order": "dmy"}, "not a date"),
        (csv(PEOPLE[:1], sep=";").encode(), {}, r"'1.125 \(thousands\? set decimal\)'"),
        (csv(PEOPLE[:1], sep=";", decimal=",").encode(), {}, r"'1,125 \(thousands\? set decimal\)'"),
        (csv(PEOPLE[:1].assign(icd="174.9"), sep="\t").encode(), {}, "thousands"),
        (
            csv(PEOPLE[1:4], date_format="%d/%m/%Y").replace("/07/1955", "/99/1955").encode(),
            {},
            "3  birth_date|2  birth_date",
        ),
        (
            csv(
                PEOPLE.assign(note=['"tall', "", '6ft 2"', "", ""]), quoting=QUOTE_NONE, sep="\t", quotechar="'"
            ).encode(),
            {},
            "look like other rows",
        ),
        (csv(decimal=",").encode(), {}, "or set decimal"),
        (csv(header=False).encode(), {}, "Its first row looks like data"),
        (b"PK\x03\x04...", {}, "a zip archive or a workbook"),
        (gzip.compress(csv().encode()), {}, "end its name in .gz"),
        (csv().encode(), {"sheet": "one"}, "sheet is for excel files, and this is csv"),
        (csv().encode(), {"encoding": "klingon"}, "there is no encoding 'klingon'"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_an_ambiguous_file_names_the_cause_and_prints_no_record(tmp_path, content, reading, message):
    (tmp_path / "a.csv").write_bytes(content)

    with pytest.raises(RiskSparkError, match=message) as raised:
        outcome_of(tmp_path / "a.csv", reading=reading, max_rejected=0.3)

    assert "007" not in str(raised.value).replace(str(tmp_path), "")


def test_a_stated_decimal_mark_settles_numbers_and_leaves_ids_alone(tmp_path):
    text = "person_id;entry_age;x;note\n1,5;50;1.250;é\n2;50;1.000,5;\n3;50;1,250;\n"
    path = TextFile(text, "cp1252").save(tmp_path)

    results = score(path, flat(1e-4, relative_risk="x"), reading={"decimal": ","}, horizons=1, engine="local")

    assert results.scores.person_id.tolist() == ["1,5", "2", "3"]
    np.testing.assert_allclose(results.scores.cumulative_hazard, [0.125, 0.10005, 0.000125])


def test_a_stated_order_settles_dates():
    people = cohort(birth_date=["01/02/1950"], entry_date="02/01/2000").drop(columns="entry_age")

    day_first = score(people, reading={"date_order": "dmy"})
    month_first = score(people, reading={"date_order": "mdy"})

    assert day_first.scores.entry_age.item() < 50 < month_first.scores.entry_age.item()


# Workbooks, and the files of statistics packages.


def saved_as(ending, folder):
    path = folder / f"a.{ending}"
    people = PEOPLE.assign(birth_date=PEOPLE.birth_date.dt.date, entry_date=PEOPLE.entry_date.dt.date)
    if ending == "xlsx":
        with pd.ExcelWriter(path) as book:
            people.to_excel(book, startrow=2, startcol=1, index=False)
            book.sheets["Sheet1"]["A1"] = "Cohort export"
            book.book.create_sheet("Empty")
    elif ending == "xpt":
        pyreadstat.write_xport(people.rename(columns=str.upper), str(path))
    else:
        coded = people.assign(smoker=people.smoker.map({"yes": 1, "no": 2}))
        write = pyreadstat.write_dta if ending == "dta" else pyreadstat.write_sav
        write(coded, str(path), variable_value_labels={"smoker": {1: "Yes", 2: "No"}})
    return path


@pytest.mark.parametrize("ending", ["xlsx", "xpt", "dta", "sav"])
def test_a_workbook_or_a_statistics_package_s_file_gives_the_clean_result(tmp_path, clean, ending):
    assert outcome_of(saved_as(ending, tmp_path)) == clean


@pytest.mark.spark
def test_spark_reads_a_workbook(spark, tmp_path):
    path = saved_as("xlsx", tmp_path)

    local = score(path, MODEL, horizons="exit", engine="local")
    on_spark = score(path, MODEL, horizons="exit", engine="spark")

    assert_same_numbers(local, on_spark, ["scores"])


def test_codes_can_be_read_in_place_of_their_labels(tmp_path):
    path = saved_as("dta", tmp_path)

    results = score(path, flat(relative_risk="smoker"), reading={"value_labels": False}, engine="local")

    np.testing.assert_allclose(results.scores.cumulative_hazard, [0.05, 0.1, 0.1, 0.05, 0.1])


def test_a_missing_code_may_have_a_label(tmp_path):
    results = score(saved_as("sav", tmp_path), MODEL, missing={"smoker": 2}, engine="local")

    assert list(reasons(results)) == ["b", "c", "e"]


def test_one_sheet_of_several_must_be_named(tmp_path):
    path = tmp_path / "two.xlsx"
    with pd.ExcelWriter(path) as book:
        PEOPLE.head(2).to_excel(book, sheet_name="2023", index=False)
        PEOPLE.head(3).to_excel(book, sheet_name="2024", index=False)

    with pytest.raises(RiskSparkError, match="sheets 2023, 2024: name one as `sheet`"):
        score(path, engine="local")
    assert len(score(path, reading={"sheet": 2024}, engine="local").scores) == 3


def test_dates_that_excel_may_have_swapped_are_refused(tmp_path):
    people = PEOPLE.assign(birth_date=["28/03/1950", *PEOPLE.birth_date[1:]])
    people.to_excel(tmp_path / "a.xlsx", index=False)

    with pytest.raises(RiskSparkError, match="birth_date mixes dates with text"):
        score(tmp_path / "a.xlsx", engine="local")
