"""CanRisk files as editors and spreadsheets save them. The families are invented."""

import csv
import io

import pytest
from support import score

from riskspark import RiskSparkError

COLUMNS = (
    "##FamID Name Target IndivID FathID MothID Sex MZtwin Dead Age Yob BC1 BC2 OC PRO PAN Ashkn BRCA1 BRCA2"
)
HEADER = ["##menarche=11", "##height=178", "##PRS_BC=alpha=0.45,zscore=1.0"]
OTHER_HEADER = ["##menarche=15"]


def relatives(family="A", onset=48):
    return [
        f"{family} Zoë 1 w d m F 0 0 45 1980 0 0 0 0 0 0 0:0 0:0",
        f"{family} Mum 0 m 0 0 F 0 0 70 1955 {onset} 0 0 0 0 0 S:N 0:0",
        f"{family} Dad 0 d 0 0 M 0 0 72 1953 0 0 0 0 0 0 0:0 0:0",
    ]


def text_of(*lines):
    return "##CanRisk 2.0\n" + "".join(line.replace(" ", "\t") + "\n" for line in lines)


PLAIN = text_of(*HEADER, COLUMNS, *relatives())


def through_a_spreadsheet(delimiter, quoting=csv.QUOTE_MINIMAL):
    """Pad the short lines, and turn 0:0 into a time of day."""
    rows = [line.replace("0:0", "00:00").split("\t") for line in PLAIN.splitlines()]
    width = max(map(len, rows))
    saved = io.StringIO()
    writer = csv.writer(saved, delimiter=delimiter, quoting=quoting)
    writer.writerows(row + [""] * (width - len(row)) for row in [*rows, []])
    return saved.getvalue()


SAVED = {
    "repeated tabs": PLAIN.replace("\t", "\t\t").encode(),
    "spaces": PLAIN.replace("\t", "   ").encode(),
    "tabs and spaces": PLAIN.replace("\t0\t0\t", " 0 \t 0\t").encode(),
    "a name with a space": PLAIN.replace("Mum", "Her mum").replace("A\t", "A\t\t").encode(),
    "no name": PLAIN.replace("Mum", "").encode(),
    "CRLF and a byte-order mark": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": PLAIN.replace("\n", "\r").encode(),
    "blank lines": ("\n" + PLAIN.replace("\n", "\t\n\n")).encode(),
    "Unicode text": through_a_spreadsheet("\t").encode("utf-16"),
    "Windows text": through_a_spreadsheet("\t").replace(HEADER[2], f'"{HEADER[2]}"').encode("cp1252"),
    "commas": through_a_spreadsheet(",").encode(),
    "semicolons": through_a_spreadsheet(";").encode("utf-8-sig"),
    "all in quotes": through_a_spreadsheet(",", csv.QUOTE_ALL).encode(),
}


@pytest.fixture
def risks(tmp_path):
    def score_file(content):
        (tmp_path / "family.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        results = score(tmp_path / "family.txt", "tyrer-cuzick", horizons=10, engine="local")
        return dict(zip(results.scores.person_id, results.scores.absolute_risk, strict=True))

    return score_file


@pytest.mark.parametrize("form", SAVED)
def test_a_file_gives_the_same_risk_however_it_was_saved(form, risks):
    assert risks(SAVED[form]) == {"A:w": risks(PLAIN)["A:w"]}


@pytest.mark.parametrize("delimiter", [";", "\t"])
def test_a_header_may_have_decimal_commas(delimiter, risks):
    def with_header(*header):
        return text_of("##menopause=44", *header, COLUMNS, *relatives()).replace("\t", delimiter)

    with_points = risks(with_header("##BMI=31.5", "##height=170.5", "##PRS_BC=alpha=0.45,zscore=-1.2"))

    assert (
        risks(with_header("##BMI=31,5;;", "##height=170,5", "##PRS_BC=alpha=0,45,zscore=-1,2")) == with_points
    )


def test_each_family_has_the_header_above_it_and_no_other(risks):
    second = relatives("B", onset=35)
    third = relatives("C")
    alone = risks(PLAIN) | risks(text_of(*OTHER_HEADER, COLUMNS, *second)) | risks(text_of(COLUMNS, *third))

    assert risks(text_of(*HEADER, COLUMNS, *relatives(), *OTHER_HEADER, *second, *third)) == alone
    assert len(set(alone.values())) == 3


def test_files_that_were_joined_end_to_end_may_share_a_family_id(risks):
    second = text_of(*OTHER_HEADER, COLUMNS, *relatives(onset=35))

    joined = risks(PLAIN.encode("utf-8-sig") + second.encode("utf-8-sig"))

    assert joined == {"A:w": risks(PLAIN)["A:w"], "A#2:w": risks(second)["A:w"]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("Mum\t0", "Mum\t1"), "line 7: a second target"),
        (PLAIN.replace("\t1955", "").replace("\t", "\t\t"), "line 7 has 18 fields"),
        (text_of(*relatives()), "line 2 has no line of columns above it"),
        (PLAIN.replace("A\t", "Å\t").encode("cp1252"), "line 6 has an id that is not UTF-8"),
    ],
    ids=["two targets", "a field short", "no columns", "an id in a code page"],
)
def test_a_file_that_is_in_doubt_is_refused_with_its_line(content, message, risks):
    with pytest.raises(RiskSparkError, match=message):
        risks(content)


@pytest.mark.parametrize(("hidden", "is_noted"), [(PLAIN, True), ("", False)])
def test_a_family_that_is_skipped_for_the_name_of_its_file_is_noted(tmp_path, hidden, is_noted):
    (tmp_path / "a.txt").write_text(PLAIN, encoding="utf-8")
    (tmp_path / "_b.txt").write_text(hidden, encoding="utf-8")

    results = score(tmp_path, "tyrer-cuzick", horizons=10, engine="local")

    assert list(results.scores.person_id) == ["a:A:w"]
    assert any("were not read" in note for note in results.notes) == is_noted
