"""The frames of the page and of the summary serve a kind of job that they have never heard of."""

import json
import subprocess
import sys
from collections import Counter
from datetime import UTC, datetime

import pytest

from riskspark.core.row_counts import RowCounts
from riskspark.output.tables import to_arrow
from riskspark.report.finished import FinishedRun
from riskspark.report.kind import KindReport
from riskspark.report.page import page
from riskspark.report.parts import Text
from riskspark.report.summary import run_summary

AUDIT = KindReport(
    title=lambda run: "Audit of",
    page_sections=lambda run: {"Opinion": [Text("All is well.")], "Empty": []},
    verb="audited",
    model_lines=lambda run, model: [f"  {model} passed."],
)


@pytest.fixture
def run():
    record = {
        "job": "audit",
        "engine": "local",
        "finished_at": datetime(2020, 1, 2, tzinfo=UTC),
        "settings": json.dumps({"models": [{"name": "m"}], "horizons": ["5"]}),
        "notes": "A note.",
        "alarms": "An alarm.",
    }
    return FinishedRun("one", {"runs": to_arrow("runs", [record])}, Counter())


def test_a_new_kind_gets_a_page_with_alarms_first_and_notes_last(run):
    html = page(AUDIT, run)

    assert "<h1>Audit of m</h1>" in html
    assert html.index("An alarm.") < html.index("All is well.") < html.index("A note.")
    assert "Empty" not in html


def test_a_new_kind_gets_a_summary(run):
    summary = run_summary(AUDIT, run, RowCounts(rows=3), output=None, page=None, model_folder=None)

    assert summary.splitlines()[:5] == [
        "audit on the local engine, run one",
        "3 rows in: 3 audited, 0 rejected.",
        "",
        "Model m",
        "  m passed.",
    ]


def test_matplotlib_and_jinja_are_not_imported_until_a_page_is_made():
    program = "import sys, riskspark.api; print('matplotlib' in sys.modules, 'jinja2' in sys.modules)"

    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout

    assert printed.split() == ["False", "False"]
