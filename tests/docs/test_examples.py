"""The manual's examples run as they stand, and print what their pages say.

When a page is out of date, `make docs-examples` refreshes its output and figures. Mend its prose by hand.
"""

import ast
import re
import subprocess
from pathlib import Path

import pytest
from manual_examples import DOCS, FENCED_BLOCK, ROOT, Reader, copy_example_data, examples_of, pages, shows

import riskspark

TUTORIAL = DOCS / "tutorial.md"
GUIDES = sorted(set((DOCS / "guides").glob("*.md")) - {DOCS / "guides" / "index.md"})
PAGES_WITH_EXAMPLES = [page for page in pages() if examples_of(page)]

NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?%?")
LINK_TARGET = re.compile(r"\]\(([^)]*)\)")


def name_of(page):
    return str(page.relative_to(ROOT))


def prose_of(text):
    without_code = FENCED_BLOCK.sub("", text)
    return LINK_TARGET.sub("]", without_code)


def numbers_in_examples(page):
    numbers = set()
    for block in FENCED_BLOCK.finditer(page.read_text()):
        numbers.update(NUMBER.findall(block["code"]))
    return numbers


@pytest.fixture
def reader(tmp_path, monkeypatch):
    copy_example_data(tmp_path)
    monkeypatch.chdir(tmp_path)
    return Reader()


@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES, ids=name_of)
def test_examples_run_and_print_what_the_page_shows(reader, page):
    examples = [example for example in examples_of(page) if example.runs_here]
    commands = "".join(example.code for example in examples if example.language == "sh")

    for example in examples:
        printed = reader.run(example)
        if example.shown is not None:
            assert shows(example.shown, printed), f"The page shows:\n{example.shown}\nIt prints:\n{printed}"
        if example.language == "yaml" and f"riskspark run {example.job_file}" not in commands:
            riskspark.run(example.job_file, engine="local")


@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES, ids=name_of)
def test_examples_that_need_more_than_the_local_engine_parse(page):
    for example in examples_of(page):
        if example.runs_here:
            continue
        assert example.shown is None
        if example.language == "python":
            ast.parse(example.code)
        elif example.language == "sh":
            subprocess.run(["bash", "-n"], input=example.code, text=True, check=True)
        else:
            assert example.language == "sql"


@pytest.mark.spark
def test_the_example_of_a_column_runs_on_spark(reader, spark):
    example = examples_of(DOCS / "guides" / "python.md")[-1]
    reader.variables["spark"] = spark

    assert "absolute_risk" in reader.run(example)


@pytest.mark.spark
def test_the_example_of_sql_runs_on_spark(reader, spark):
    validation, *_, query = examples_of(DOCS / "guides" / "tables.md")
    reader.run(validation)
    for table in ("runs", "calibration"):
        spark.read.format("delta").load(str(Path("results", table).resolve())).createTempView(table)

    try:
        deciles = spark.sql(query.code).collect()
    finally:
        spark.catalog.dropTempView("runs")
        spark.catalog.dropTempView("calibration")

    assert [row["group"] for row in deciles] == [str(decile) for decile in range(1, 11)]


def test_an_excerpt_must_match_but_for_its_omitted_lines():
    printed = "one\ntwo\nthree\n"

    assert shows("...\ntwo\n...\n", printed)
    assert not shows("two\n...\n", printed)
    assert not shows("...\nthree\n...\ntwo\n", printed)
    assert not shows("", printed)


def test_every_number_in_the_tutorials_prose_comes_from_its_examples():
    # The numbers of steps, the level of the intervals, and what the next test checks.
    explained = {"6", "7", "8", "95%", "15", "100", "20%", "70%"}

    in_prose = set(NUMBER.findall(prose_of(TUTORIAL.read_text())))

    assert in_prose - explained - numbers_in_examples(TUTORIAL) == set()


def test_what_the_tutorial_reads_from_its_figures_is_so(reader):
    for example in examples_of(TUTORIAL):
        if example.language == "python":
            reader.run(example)
    results = reader.variables["results"]
    disease = results.calibration.query("model == 'full' and cause == 'disease'")
    counts = disease.query("method == 'cumulative_hazard'")
    deciles = counts.query("grouping == 'decile'").sort_values("oe")
    years = counts.query("grouping == 'follow_up_year'").sort_values("group_order")
    benefit = results.metrics.query("model == 'full' and metric == 'net_benefit' and threshold == 0.3")
    curves = results.curves.query("grouping == 'overall' and curve.str.startswith('net_benefit')")
    lines = curves.query("0.3 <= x <= 0.7").pivot(index=["model", "x"], columns="curve", values="y")
    gain = curves.query("curve == 'net_benefit_difference'")

    assert set(deciles["group"].head(2)) == {"1", "2"}
    assert (years["oe"].head(5) < 0.9).all()
    assert (years["oe_upper"].iloc[5:] > 1).all()
    assert round(100 * benefit["estimate"].item()) == 15
    assert results.scores["absolute_risk"].quantile(0.01) > 0.2
    assert (lines["net_benefit"] > lines["net_benefit_treat_all"].clip(lower=0)).all()
    assert ((gain["lower"] < 0) & (gain["upper"] > 0)).mean() > 0.5


@pytest.mark.parametrize("guide", GUIDES, ids=name_of)
def test_a_guide_asks_a_question_and_quotes_only_decimals_that_its_examples_show(guide):
    text = guide.read_text()
    title = text.splitlines()[0]
    reading = text.partition("## How to read the result")[2].partition("\n## ")[0]
    decimals = {number for number in NUMBER.findall(prose_of(reading)) if "." in number}

    assert title.endswith("?")
    assert examples_of(guide)
    assert decimals - numbers_in_examples(guide) == set()


def test_the_readme_links_to_files_that_exist():
    targets = LINK_TARGET.findall((ROOT / "README.md").read_text())

    assert [target for target in targets if not (ROOT / target).exists()] == []


def example_jobs():
    jobs = []
    for path in sorted((ROOT / "conf").glob("*.yaml")):
        marks = [pytest.mark.slow] if path.stem == "screening-intervals" else []
        jobs.append(pytest.param(path, id=path.name, marks=marks))
    return jobs


@pytest.mark.parametrize("job", example_jobs())
def test_the_job_files_in_conf_run_as_they_are(tmp_path, job):
    least_rows = 2 if job.stem == "score-family" else 1000

    results = riskspark.run(job, output=tmp_path, engine="local")

    assert results.runs["rows_scored"].item() >= least_rows
