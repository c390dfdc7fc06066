"""A sheet is read as it looks on the screen, in each of the formats."""

import re
from dataclasses import dataclass, field
from datetime import date
from zipfile import ZipFile

import openpyxl
import pytest
import xlwt
from odf import opendocument, table, text
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from support import FIXTURES, assert_same_numbers, cohort, flat, reasons, score

from riskspark import RiskSparkError
from riskspark.inputs.failed_cells import NEVER_CALCULATED
from riskspark.inputs.packaged import read_packaged
from riskspark.inputs.settings import Reading

ENDINGS = ["xlsx", "xls", "ods"]
NAMES = ["person_id", "entry_age", "site", "dose"]
RECORDS = [["a", 50, "north", 1], ["b", 60, "south", 2]]


@dataclass
class Sheet:
    """A text that starts with = is a formula, which none of the writers here calculates."""

    rows: list
    merges: list = field(default_factory=list)
    """Each as (top, bottom, left, right), from 0."""
    hidden_rows: tuple = ()

    def save(self, folder, ending="xlsx"):
        path = folder / f"a.{ending}"
        getattr(self, ending)().save(str(path))
        return path

    def xlsx(self):
        book = openpyxl.Workbook()
        for row in self.rows:
            book.active.append(row)
        for top, bottom, left, right in self.merges:
            book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
        for row in self.hidden_rows:
            book.active.row_dimensions[row + 1].hidden = True
        return book

    def xls(self):
        book = xlwt.Workbook()
        sheet = book.add_sheet("Sheet", cell_overwrite_ok=True)
        for merge in self.merges:
            sheet.merge(*merge)
        for row, cells in enumerate(self.rows):
            sheet.row(row).hidden = row in self.hidden_rows
            for column, cell in enumerate(cells):
                sheet.write(row, column, xlwt.Formula(cell[1:]) if str(cell).startswith("=") else cell)
        return book

    def ods(self):
        book = opendocument.OpenDocumentSpreadsheet()
        sheet = table.Table(name="Sheet")
        book.spreadsheet.addElement(sheet)
        for row, cells in enumerate(self.rows):
            element = table.TableRow(visibility="filter" if row in self.hidden_rows else "visible")
            sheet.addElement(element)
            for column, cell in enumerate(cells):
                element.addElement(self.ods_cell(cell, row, column))
        return book

    def ods_cell(self, cell, row, column):
        keys = {}
        for top, bottom, left, right in self.merges:
            if (top, left) == (row, column):
                keys = {"numberrowsspanned": bottom - top + 1, "numbercolumnsspanned": right - left + 1}
        if cell is None:
            return table.TableCell()
        if not isinstance(cell, str):
            return table.TableCell(valuetype="float", value=cell, **keys)
        if cell.startswith("="):
            return table.TableCell(formula=f"of:{cell}")
        element = table.TableCell(valuetype="string", **keys)
        element.addElement(text.P(text=cell))
        return element


def read(path, **keys):
    """Return a workbook's columns, and its notes by their codes."""
    packaged = read_packaged(path, "excel", Reading(**keys))
    arrays = packaged.columns(list(range(len(packaged.header))))
    columns = {name: array.to_pylist() for name, array in zip(packaged.header, arrays, strict=True)}
    return columns, {note.code: note for note in packaged.header.notes}


def rewrite(path, pattern, replacement):
    """Change the XML of an .xlsx file, to what another program would have saved."""
    with ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    assert any(re.search(pattern, part) for part in parts.values())
    with ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(pattern, replacement, part))
    return path


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_workbook_that_libreoffice_calculated_is_read_as_it_looks(ending):
    columns, notes = read(FIXTURES / "packaged" / f"libreoffice.{ending}")

    assert columns == {
        "person_id": ["a", "b", "c"],
        "birth_date": ["1950-03-28", "1948-01-02", "9999-12-31"],
        "site": ["north", "north", "south"],
        "mother": [0, 1, 1],
        "sisters": [0, 1, 0],
        "relatives": [0, 2, 1],
        "ratio": ["0.5", "#DIV/0!", ""],
        "remark": ["", "x", "x"],
    }
    assert notes["workbook_totals"].endswith("as totals: 7.")
    assert notes["workbook_footnotes"].endswith("as footnotes: 9.")
    assert "(Lists)" in notes["hidden_sheets"]
    assert notes["workbook_hidden_rows"].fields["hidden"].count == 1


# Merged cells.


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_merged_cell_fills_what_it_covers_and_no_other_blank(tmp_path, ending):
    rows = [NAMES, ["a", 50, "north", 1], ["b", 60, None, None], ["c", 70, None, 3]]

    columns, notes = read(Sheet(rows, merges=[(1, 2, 2, 2)], hidden_rows=(3,)).save(tmp_path, ending))

    assert columns["site"] == ["north", "north", ""]
    assert columns["dose"] == [1, None, 3]
    assert notes.keys() == {"workbook_merges", "workbook_hidden_rows"}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_name_that_recurs_in_a_header_of_two_rows_takes_that_of_its_group(tmp_path, ending):
    rows = [["id", "Mother", None, "Sister", None], [None, "age", "cancer", "age", "twin"], ["a", 70, 1, 45, 0]]

    columns, _ = read(Sheet(rows, merges=[(0, 1, 0, 0), (0, 0, 1, 2), (0, 0, 3, 4)]).save(tmp_path, ending))

    assert columns == {"id": ["a"], "Mother age": [70], "cancer": [1], "Sister age": [45], "twin": [0]}


def test_a_merged_title_is_no_header(tmp_path):
    columns, notes = read(Sheet([["Export"], NAMES, *RECORDS], merges=[(0, 0, 0, 3)]).save(tmp_path))

    assert list(columns) == NAMES
    assert notes.keys() == {"workbook_title"}


def test_a_record_may_be_two_rows_high(tmp_path):
    merges = [(top, top + 1, column, column) for top in (1, 3) for column in range(4)]

    columns, _ = read(Sheet([NAMES, RECORDS[0], [], RECORDS[1], []], merges).save(tmp_path))

    assert columns["person_id"] == ["a", "b"]


# Totals and footnotes.


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize(
    ("foot", "code"),
    [
        ([["Total", 110, None, 3]], "workbook_totals"),
        ([["Mean", 55]], "workbook_totals"),
        ([[None, None, "Grand total", 3]], "workbook_totals"),
        ([[], ["* by self-report"], ["Confidential"]], "workbook_footnotes"),
        ([["Exported on 3 May"]], "workbook_footnotes"),
    ],
)
def test_a_total_or_a_footnote_is_left_out_with_a_note(tmp_path, ending, foot, code):
    columns, notes = read(Sheet([NAMES, *RECORDS, *foot]).save(tmp_path, ending))

    assert columns["entry_age"] == [50, 60]
    assert notes.keys() == {code}


@pytest.mark.parametrize("ending", ENDINGS)
def test_subtotals_and_totals_in_any_language_are_known_by_their_formulas(tmp_path, ending):
    rows = [
        NAMES,
        *RECORDS,
        [None, "=AVERAGE(B2:B3)"],
        ["c", 70, "east", 3],
        ["Yhteensä", "=SUM(B2:B5)", "all", 6],
    ]

    columns, notes = read(Sheet(rows).save(tmp_path, ending))

    assert columns["person_id"] == ["a", "b", "c"]
    assert notes["workbook_totals"].endswith("4, 6.")


@pytest.mark.parametrize(
    "last_row", [["c"], ["Max", 45, "east", 1], ["Total", 45, "east", 1], ["c", 45, "east", "=AVERAGE(D2:D3)"]]
)
def test_a_record_with_one_sign_of_a_total_stays(tmp_path, last_row):
    columns, _ = read(Sheet([NAMES, *RECORDS, last_row]).save(tmp_path))

    assert columns["person_id"] == ["a", "b", last_row[0]]


def test_a_table_of_rates_keeps_its_stratum_called_total(tmp_path):
    rates = [["sex", "start_age", "end_age", "hazard"], ["f", 0, 99, 0.01], ["m", 0, 99, 0.02]]
    path = Sheet([*rates, ["Total", 0, 99, 0.015]]).save(tmp_path)

    results = score(cohort(sex=["total"]), flat(rates=path, by="sex"), engine="local")

    assert results.scores.cumulative_hazard.item() == pytest.approx(0.075)


# Formulas and errors.


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_formula_without_a_result_rejects_its_row_even_as_a_category(tmp_path, ending):
    rows = [[*NAMES, "unread"], ["a", 50, "north", 1, "=B2"], ["b", 60, "=C2", 2], ["c", 70, "north", "=D2+D3"]]
    model = flat(relative_risk="dose", coefficients={"site": {"north": 0}})

    rejected = reasons(score(Sheet(rows).save(tmp_path, ending), model, engine="local"))

    reason = "a formula that was never calculated: open the workbook, recalculate it and save it"
    assert rejected == {"b": f"site: {reason}", "c": f"dose: {reason}"}


def with_saved_results(folder, *results):
    rows = [[f"p{row}", 50, "north", f"={result}"] for row, result in enumerate(results)]
    return rewrite(Sheet([NAMES, *rows]).save(folder), r"<f>(\d)</f><v ?/>", r"<f>\1</f><v>\1</v>")


def test_zeros_are_doubted_only_in_a_workbook_that_asks_to_be_calculated(tmp_path):
    path = with_saved_results(tmp_path, 0, 0)
    assert read(path)[0]["dose"] == [NEVER_CALCULATED] * 2

    assert read(rewrite(path, 'fullCalcOnLoad="1"', ""))[0]["dose"] == [0, 0]


def test_a_zero_among_other_results_is_read_with_a_note(tmp_path):
    columns, notes = read(with_saved_results(tmp_path, 0, 2))

    assert columns["dose"] == [0, 2]
    assert "some in dose are saved as 0" in notes["workbook_zeros"]


def test_cells_need_not_state_their_positions(tmp_path):
    path = Sheet([NAMES, RECORDS[0], ["b", 60, "#REF!", "=D2"]], hidden_rows=(1,)).save(tmp_path)

    columns, notes = read(rewrite(path, r' r="[A-Z]*\d+"', ""))

    assert (columns["site"], columns["dose"]) == (["north", "#REF!"], ["1", NEVER_CALCULATED])
    assert "workbook_hidden_rows" in notes


def test_an_error_rejects_its_row_unless_it_stands_for_a_missing_value(tmp_path):
    path = Sheet([NAMES, RECORDS[0], ["b", 50, "x", "#DIV/0!"], ["c", 50, "x", "#N/A"]]).save(tmp_path)
    model = flat(relative_risk="dose")

    rejected = reasons(score(path, model, engine="local"))
    as_missing = reasons(score(path, model, missing={"dose": "#DIV/0!"}, engine="local"))

    assert rejected["b"].startswith("dose: a formula's error")
    assert rejected["c"] == as_missing["b"] == "dose: missing: fill it in"


def test_a_failed_cell_in_a_pedigree_rejects_the_woman(tmp_path):
    names = ["family_id", "person_id", "father_id", "mother_id", "sex", "age", "breast_cancer_age"]
    path = Sheet([names, ["f", 1, 0, "=B3", "F", 50], ["f", 2, 0, 0, "F", 75]]).save(tmp_path)

    results = score(cohort(family_id=["f", "g"]), "claus", pedigrees=path, engine="local")

    assert reasons(results)["1"].startswith("pedigrees.mother_id: a formula that was never calculated")


def test_a_failed_cell_in_a_table_of_rates_is_refused(tmp_path):
    path = Sheet([["start_age", "end_age", "hazard"], [0, "=A2+50", 0.01]]).save(tmp_path)

    with pytest.raises(RiskSparkError, match=r"row 1: end_age is .* never calculated"):
        score(cohort(entry_age=[20]), flat(rates=path), engine="local")


@pytest.mark.spark
def test_spark_rejects_the_same_cells(spark, tmp_path):
    path = Sheet([NAMES, *RECORDS, ["c", 70, "x", "=D2"], ["Total", 180]]).save(tmp_path, "ods")

    local, on_spark = (score(path, flat(relative_risk="dose"), engine=engine) for engine in ("local", "spark"))

    assert_same_numbers(local, on_spark, ["scores"])
    assert reasons(local) == reasons(on_spark) != {}


# Sheets, dates and whole files.


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book = Sheet([NAMES, *RECORDS]).xlsx()
    book.create_sheet("Form").append(NAMES)
    book["Sheet"].sheet_state = "hidden"
    book.save(tmp_path / "a.xlsx")

    with pytest.raises(RiskSparkError, match=r"only on hidden sheets \(Sheet\)"):
        read(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx", sheet="Sheet")[0]["dose"] == [1, 2]


def test_dates_may_count_from_1904(tmp_path):
    modern = Sheet([["id", "day"], ["a", date(1961, 3, 28)]]).xlsx()
    modern.epoch = CALENDAR_MAC_1904
    modern.save(tmp_path / "a.xlsx")
    old = Sheet([["id", "day"], ["a"]]).xls()
    old.dates_1904 = True
    days_since_1904 = (date(1961, 3, 28) - date(1904, 1, 1)).days
    old.get_sheet(0).write(1, 1, days_since_1904, xlwt.easyxf(num_format_str="yyyy-mm-dd"))
    old.save(str(tmp_path / "a.xls"))

    assert read(tmp_path / "a.xlsx")[0]["day"] == read(tmp_path / "a.xls")[0]["day"] == ["1961-03-28"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_workbook_that_is_cut_short_is_refused(tmp_path, ending):
    path = Sheet([NAMES, *RECORDS * 200]).save(tmp_path, ending)
    content = path.read_bytes()

    for size in (100, len(content) // 2, len(content) - 512, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(RiskSparkError, match="is cut short"):
            read(path)
