"""Files as people save them: each gives the clean file's result, or a message that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import assert_same_numbers, cohort, family, flat, oe, pandas, reasons, score, validate

import riskspark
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


def result(path, **keys):
    """All that reading decides, in a form to compare."""
    found = validate(path, MODEL, group_by="site", analyses="calibration", engine="local", **keys)
    tables = found.scores, found.rejected[["person_id", "row", "reason"]], oe(found, "site")
    return [it.drop(columns="run_id", errors="ignore").to_csv(index=False) for it in tables]


GERMAN = csv(sep=";", decimal=",", date_format="%d.%m.%Y")
TITLE = "Cohort export, 2024;;;;;;\r\n\r\n;;;;;;\r\n"
TEXTS = {
    "semicolons and decimal commas": ("a.csv", GERMAN, "utf-8", {}),
    "a title and empty rows": (
        "a.csv",
        TITLE + GERMAN.replace("\nc;", "\n;;;;;;\n\n;;\nc;") + ";;;;;;\n",
        "utf-8-sig",
        {},
    ),
    "Excel's Unicode text": ("a.txt", "Cohort\r\n" + csv(sep="\t", lineterminator="\r\n"), "utf-16", {}),
    "a code page": ("a.csv.gz", GERMAN, "cp1252", {"encoding": "windows-1252"}),
    "UTF-16 without a mark": ("a.csv", csv(), "utf-16-be", {}),
    "UTF-32": ("a.csv", csv(), "utf-32", {}),
    "tabs": ("a.tsv", csv(sep="\t"), "utf-8", {}),
    "bars": ("a.txt", csv(sep="|"), "utf-8", {}),
    "Excel's hint": ("a.csv", "sep=;\n" + csv(sep=";"), "utf-8", {}),
    "comments": ("a.csv", "# one, two, three, four, five\n# more\n" + csv(), "utf-8", {}),
    "stated rows to skip": ("a.csv", "a,b,c,d,e,f,g\n\n" + csv(), "utf-8", {"skip_rows": 2}),
    "old Mac line ends": ("a.csv", csv(lineterminator="\r"), "mac-roman", {"encoding": "macroman"}),
    "everything quoted": ("a.csv", csv(quoting=1), "utf-8", {}),
    "capitals": ("a.csv", csv(PEOPLE.rename(columns=str.upper)), "utf-8", {}),
    "names as words": (
        "a.csv",
        csv(PEOPLE.rename(columns=lambda it: f" {it.replace('_', ' ').title()} ")),
        "utf-8",
        {},
    ),
    "stray spaces": ("a.csv", csv().replace(",", ",\u00a0 ").replace("\n", " \n"), "utf-8", {}),
    "an index column": ("a.csv", PEOPLE.to_csv(), "utf-8", {}),
    "quoted decimal commas": ("a.csv", csv(decimal=","), "utf-8", {"decimal": ","}),
    **{
        f"dates as {form}": ("a.csv", csv(date_format=form), "utf-8", {})
        for form in (
            "%m/%d/%Y",
            "%d-%m-%Y",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d%b%Y",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%d/%m/%Y %H:%M",
        )
    },
    **{
        f"{word} for missing": ("a.csv", csv(na_rep=word), "utf-8", {})
        for word in ("NA", ".", "#N/A", "NULL", "\\N")
    },
    **{
        f"{yes} and {no}": (
            "a.csv",
            csv(PEOPLE.assign(smoker=[yes, no, no, yes, no], event=[yes, no, no, yes, no])),
            "utf-8",
            {},
        )
        for yes, no in (("Y", "N"), ("TRUE", "FALSE"), ("Ja", "Nein"), ("1.0", "0.0"))
    },
}


def written(folder, name):
    file, text, encoding, reading = TEXTS[name]
    content = text.encode(encoding)
    (folder / file).write_bytes(gzip.compress(content) if file.endswith(".gz") else content)
    return folder / file, reading


@pytest.fixture(scope="module")
def clean():
    return result(PEOPLE)


@pytest.mark.parametrize("name", TEXTS)
def test_a_text_file_gives_the_clean_result(tmp_path, clean, name):
    path, reading = written(tmp_path, name)
    assert result(path, reading=reading) == clean


@pytest.mark.spark
@pytest.mark.parametrize(
    ("name", "as_uri"), [*((it, False) for it in list(TEXTS)[1:5]), ("a title and empty rows", True)]
)
def test_spark_reads_it_alike(spark, tmp_path, name, as_uri):
    path, reading = written(tmp_path, name)
    keys = {"columns": {"person_id": "site"}} if name == "a code page" else {}
    model = MODEL | {"relative_risk": "event"}
    found = [
        score(data, model, horizons="exit", engine=engine, **keys, **more)
        for data, engine, more in (
            (PEOPLE, "local", {}),
            (path.as_uri() if as_uri else path, "spark", {"reading": reading}),
        )
    ]
    assert_same_numbers(*found, ["scores"])
    assert [sorted(pandas(it.rejected).row) for it in found] == [sorted(found[0].rejected.row)] * 2 != [[], []]


@pytest.mark.spark
def test_a_file_with_a_title_is_still_read_in_pieces(spark, tmp_path, request):
    people = cohort(entry_age=[-1.5 if i % 1001 == 0 else 50.5 for i in range(1, 3001)])
    (tmp_path / "a.csv").write_text("Title\n\n" + csv(people, sep=";", decimal=","))
    spark.conf.set("spark.sql.files.maxPartitionBytes", "6000")
    request.addfinalizer(lambda: spark.conf.unset("spark.sql.files.maxPartitionBytes"))
    results = score(tmp_path / "a.csv")
    assert sorted(pandas(results.rejected).row) == [1001, 2002] and results.scores.rdd.getNumPartitions() > 3


def packaged(folder, kind):
    path, dated = (
        folder / f"a.{kind}",
        PEOPLE.assign(**{it: PEOPLE[it].dt.date for it in ("birth_date", "entry_date")}),
    )
    coded = dated.assign(smoker=dated.smoker.map({"yes": 1, "no": 2}))
    if kind == "xlsx":
        with pd.ExcelWriter(path) as book:
            dated.to_excel(book, startrow=2, startcol=1, index=False)
            book.sheets["Sheet1"]["A1"] = "Cohort export"
            book.book.create_sheet("Empty")
    elif kind == "xpt":
        pyreadstat.write_xport(dated.rename(columns=str.upper), str(path))
    else:
        write = pyreadstat.write_dta if kind == "dta" else pyreadstat.write_sav
        write(coded, str(path), variable_value_labels={"smoker": {1: "Yes", 2: "No"}})
    return path


@pytest.mark.parametrize("kind", ["xlsx", "xpt", "dta", "sav"])
def test_a_workbook_or_a_statistics_package_s_file_gives_the_clean_result(tmp_path, clean, kind):
    assert result(packaged(tmp_path, kind)) == clean


@pytest.mark.spark
def test_spark_reads_a_workbook(spark, tmp_path):
    path = packaged(tmp_path, "xlsx")
    assert_same_numbers(
        *(score(path, MODEL, horizons="exit", engine=it) for it in ("local", "spark")), ["scores"]
    )


def test_codes_in_place_of_labels_and_one_sheet_of_several(tmp_path):
    results = score(
        packaged(tmp_path, "dta"), flat(relative_risk="smoker"), reading={"value_labels": False}, engine="local"
    )
    np.testing.assert_allclose(results.scores.cumulative_hazard, [0.05, 0.1, 0.1, 0.05, 0.1])
    with pd.ExcelWriter(path := tmp_path / "two.xlsx") as book:
        for name, rows in (("2023", 2), ("2024", 3)):
            PEOPLE.head(rows).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(RiskSparkError, match="sheets 2023, 2024: name one as `sheet`"):
        score(path, engine="local")
    assert len(score(path, reading={"sheet": 2024}, engine="local").scores) == 3


def test_a_missing_code_with_a_label_and_dates_that_excel_may_have_swapped(tmp_path):
    results = score(packaged(tmp_path, "sav"), MODEL, missing={"smoker": 2}, engine="local")
    assert list(reasons(results)) == ["b", "c", "e"]
    PEOPLE.assign(birth_date=["28/03/1950", *PEOPLE.birth_date[1:]]).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(RiskSparkError, match="birth_date mixes dates with text"):
        score(tmp_path / "a.xlsx", engine="local")


def test_a_header_with_many_blank_names_is_no_title(tmp_path):
    (tmp_path / "a.csv").write_text("person_id,entry_age,,,\n1,50,1,2,3\n2,60,1,2,3\n")
    assert len(score(tmp_path / "a.csv", engine="local").scores) == 2


def test_any_part_of_a_folder_may_show_the_order_of_dates(tmp_path, clean):
    for part, rows in enumerate((PEOPLE[:1], PEOPLE[1:])):
        (tmp_path / f"{part}.csv").write_text(csv(rows, sep=";", decimal=",", date_format="%d/%m/%Y"))
    (tmp_path / "2.csv").touch()
    assert result(tmp_path)[::2] == clean[::2]
    (tmp_path / "2.csv").write_text(csv(sep=";", decimal=",", date_format="%m/%d/%Y"))
    with pytest.raises(RiskSparkError, match="differ in how they write dates"):
        result(tmp_path)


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
                PEOPLE.assign(note=['"tall', "", '6ft 2"', "", ""]), quoting=3, sep="\t", quotechar="'"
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
        result(tmp_path / "a.csv", reading=reading, max_rejected=0.3)
    assert "007" not in str(raised.value).replace(str(tmp_path), "")


def test_what_the_job_states_settles_it(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(
        "person_id;entry_age;x;note\n1,5;50;1.250;é\n2;50;1.000,5;\n3;50;1,250;\n".encode("cp1252")
    )
    results = score(path, flat(1e-4, relative_risk="x"), reading={"decimal": ","}, horizons=1, engine="local")
    assert results.scores.person_id.tolist() == ["1,5", "2", "3"]
    np.testing.assert_allclose(results.scores.cumulative_hazard, [0.125, 0.10005, 0.000125])
    people = cohort(birth_date=["01/02/1950"], entry_date="02/01/2000").drop(columns="entry_age")
    ages = [score(people, reading={"date_order": it}).scores.entry_age.item() for it in ("dmy", "mdy")]
    assert ages[0] < 50 < ages[1]


def test_months_and_percent_are_caught_and_can_be_stated():
    people = cohort(entry_age=np.arange(40, 60), follow_up=5.5, event=[1] + [0] * 19, risk=0.025)
    models, keys = {"type": "precomputed", "risk": {5: "risk"}}, {"analyses": "calibration", "max_rejected": 0}
    for column, factor, unit in (
        ("entry_age", 12, "months"),
        ("follow_up", 12, "months"),
        ("risk", 100, "percent"),
    ):
        wrong = people.assign(**{column: people[column] * factor})
        with pytest.raises(RiskSparkError, match=r"input\.units"):
            validate(wrong, models, **keys)
        assert_same_numbers(
            validate(people, models, **keys), validate(wrong, models, units={column: unit}, **keys)
        )
    small = validate(cohort(follow_up=[6.0] * 200, event=[1] + [0] * 199, risk=0.5), models, **keys)
    assert any("not in percent" in note for note in small.notes)


def test_a_column_weight_in_another_case_is_not_guessed_at():
    people = cohort(follow_up=[2.0], event=0, Weight=70)
    results = validate(people, analyses="calibration")
    assert (
        oe(results).person_years.item() == 2 and "Weight was not taken as a sampling weight" in results.notes[0]
    )
    with pytest.raises(RiskSparkError, match="Is WEIGHT a sampling weight"):
        validate(people.rename(columns=str.upper))
    with pytest.raises(RiskSparkError, match="two columns named"):
        score(cohort(Rr=[1], RR=[2]), flat(relative_risk="rr"))
    assert reasons(score(cohort(rr=[1], RR=["x"]), flat(relative_risk="rr"))) == {}


def test_rates_pedigrees_exams_saved_models_and_job_files_are_read_the_same_way(tmp_path):
    def save(name, table, encoding="utf-16"):
        text = "Export\n" + csv(table.rename(columns=str.upper), sep=";", decimal=",")
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    rates = flat(0.0125)["rates"].assign(region="Köln")
    people, models = (
        cohort(region=["köln"]),
        [flat(rates=it, by="region") for it in (rates, save("r.csv", rates))],
    )
    models += [flat(rates={"path": save("l.csv", rates, "cp1252"), "encoding": "cp1252"}, by="region")]
    rates.to_excel(tmp_path / "r.xlsx", index=False)
    models += [flat(rates=tmp_path / "r.xlsx", by="region")]
    assert len({score(people, it).scores.absolute_risk.item() for it in models}) == 1

    tree = family("1 d m F", "d - - M", ("m - - F", {"breast_cancer_age": 41.5, "age": 70}))
    her = cohort(family_id=["f"])
    assert_same_numbers(*(score(her, "claus", pedigrees=it) for it in (tree, save("p.csv", tree))), ["scores"])

    exams, keys = (
        riskspark.simulate_exams(2000, risk=0.05),
        {"imputation": False, "folds": 0, "engine": "local"},
    )
    exams["age"] += 0.5
    found = [riskspark.screening(it, {"formula": "age"}, **keys) for it in (exams, save("e.csv", exams))]
    assert_same_numbers(*found, ["coefficients"])

    model = riskspark.fit(
        cohort(follow_up=[1.0, 2], event=[1, 0]), {"type": "piecewise", "formula": 1, "breaks": [50, 60]}
    )
    (tmp_path / "m.json").write_bytes(model.models["piecewise"].to_json().encode("utf-16"))
    save("people.csv", people)
    job = "# Prüfung\r\njob:\u00a0score\r\ninput: {path: people.csv}\r\nmodels: [m.json]\r\n"
    for encoding in ("utf-16", "utf-8-sig", "cp1252"):
        (tmp_path / "job.yaml").write_bytes(job.encode(encoding).replace(b":\xa0", b": "))
        assert riskspark.check(tmp_path / "job.yaml", engine="local").ok


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("job: score\nname: Prüfung".encode("cp1252"), "Line 2 of the job file .* is not UTF-8"),
        (b"#" * (5 << 20), "too large for a job file"),
        (
            b"a: &a0 [1]\n" + b"".join(b"k%d: &a%d [%s]\n" % (k, k + 1, b"*a%d, " % k * 10) for k in range(9)),
            "aliases",
        ),
        (b"a: " + b"[" * 5000, "nested too deeply"),
    ],
    ids=["code page", "size", "aliases", "depth"],
)
def test_a_job_file_beyond_the_limits_is_refused_at_once(tmp_path, content, message):
    (tmp_path / "job.yaml").write_bytes(content)
    with pytest.raises(RiskSparkError, match=message):
        riskspark.check(tmp_path / "job.yaml", engine="local")
