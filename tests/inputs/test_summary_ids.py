"""A spreadsheet's total stays in its export, and must not become a person."""

import pandas as pd
from support import cohort, reasons, score


def test_a_total_in_a_csv_file_is_set_aside(tmp_path):
    path = tmp_path / "women.csv"
    path.write_text("person_id,entry_age\na,50\nb,60\nAverage,55\nGrand Total:,110\n")

    results = score(path, max_rejected=0, engine="local")

    assert results.scores.person_id.tolist() == ["a", "b"]
    assert set(reasons(results)) == {"Average", "Grand Total:"}
    assert "taken for a summary" in reasons(results)["Average"]


def test_max_may_be_a_name_so_it_stays_with_a_note():
    results = score(cohort(person_id=["Ada", "Max"]))

    assert results.scores.person_id.tolist() == ["Ada", "Max"]
    assert results.notes == [
        "An id of Min, Max or SD was taken for a person's, and not for a summary: 1 of the scored rows."
    ]


def test_typed_means_are_no_total_to_a_workbook_but_their_id_sets_them_aside(tmp_path):
    path = tmp_path / "people.xlsx"
    pd.DataFrame({"person_id": ["a", "b", "Average"], "entry_age": [50, 60, 55]}).to_excel(path, index=False)

    results = score(path, engine="local")

    assert list(results.scores.person_id) == ["a", "b"]
    assert list(reasons(results)) == ["Average"]
    assert any("labelled like a total" in note for note in results.notes)
