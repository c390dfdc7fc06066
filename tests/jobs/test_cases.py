"""The acceptance cases of ../shared, on both engines. To add one, name its folder in CASES."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import riskspark
from riskspark import cli

CASES = [
    "flchain-life-table",
    "mgus-fit",
    "mgus-two-models",
    "published-pedigrees",
    "screening-rounds",
    "lifestyle-plan",
]
"""Run in this process, where they share one Spark session."""

COMMAND_CASE = "bcrat-grid"
"""Also run by check-case itself, through the installed command, which starts a Spark of its own."""


@pytest.mark.parametrize("name", [*CASES, COMMAND_CASE, "mgus-fit in passes"])
def test_a_case_holds(shared, tmp_path, monkeypatch, engine, name):
    case, in_passes = shared / "cases" / name.split()[0], name.endswith("in passes")
    monkeypatch.setenv("RISKSPARK_DRIVER_BUDGET_MB", "0" * in_passes)
    cli.invoke(["run", str(case / "job.yaml"), "--engine", engine, "--output", str(tmp_path)])
    faults = runpy.run_path(str(shared / "check-case"))["faults"]
    assert faults(case, tmp_path) == []
    assert ("fitted in passes" in str(riskspark.read_table(tmp_path, "runs").notes.item())) == in_passes


@pytest.mark.parametrize(
    "engine", ["local", pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.slow])]
)
def test_a_case_holds_through_the_installed_command(shared, engine):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [sys.executable, shared / "check-case", "--engine", engine, shared / "cases" / COMMAND_CASE]
    ran = subprocess.run(command, env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert ran.stdout.strip() == f"1 of 1 cases hold on {engine}", ran.stdout + ran.stderr
