"""The generated pages are current, complete and linked rightly."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from reference import job_file
from reference.markup import prose, table
from typer.testing import CliRunner

import riskspark
from riskspark.cli import app
from riskspark.pipelines.schema import job_schema

ROOT = Path(__file__).parents[2]
PAGES = ROOT / "docs" / "reference"


def text_of(page):
    return (PAGES / page).read_text(encoding="utf-8")


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", text_of(page))
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_pages_are_current_in_any_folder_terminal_and_hash_order(tmp_path):
    # It needs a process of its own, as other tests add measures and models to the registries.
    environment = os.environ | {"COLUMNS": "40", "LC_ALL": "C", "PYTHONHASHSEED": "7", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, ROOT / "scripts" / "make_reference.py", "--check"]

    finished = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("page", sorted(path.name for path in PAGES.glob("*.md")))
def test_every_link_to_a_heading_finds_exactly_one(page):
    for target, anchor in re.findall(r"\]\(([\w.-]*)#([\w-]+)\)", text_of(page)):
        assert anchors_of(target or page).count(anchor) == 1, f"{target}#{anchor}"


def test_every_public_name_has_a_section():
    names = [name for name in riskspark.__all__ if name != "figures"]
    names += [f"figures.{name}" for name in riskspark.figures.__all__]

    for name in names:
        assert f"### `riskspark.{name}`" in text_of("python.md")


def test_every_key_of_the_schema_has_a_row():
    schema = job_schema()
    pages = "\n".join(job_file.keys_page(schema) + job_file.models_page(schema))

    for name, definition in schema["definitions"].items():
        for key in definition.get("properties", {}).keys() - {"job", "type", "name"}:
            description = prose(definition["properties"][key]["description"])
            row = re.compile(rf"\| `{key}` \|.*{re.escape(description[:20])}")
            assert row.search(pages), f"{name}: {key}"


def test_the_options_of_each_command_are_those_of_its_help():
    sections = text_of("commands.md").split("\n## `riskspark ")[1:]
    assert sections

    for section in sections:
        command = section.partition("`")[0]
        help_text = CliRunner().invoke(app, [*command.split(), "--help"], env={"COLUMNS": "200"}).output
        plain_help = re.sub(r"\x1b\[[\d;]*m", "", help_text)
        in_help = set(re.findall(r"(?m)^\W*?(--[\w-]+)", plain_help)) - {"--help"}
        assert set(re.findall(r"(?m)^\| `(--[\w-]+)", section)) == in_help, command


def test_a_bar_or_a_star_in_a_description_does_not_break_its_table():
    row = table(["Formula"], [[prose("P(case | r) * 2, or `a | b * c`")]]).splitlines()[-1]

    assert row == r"| P(case &#124; r) \* 2, or <code>a &#124; b * c</code> |"
