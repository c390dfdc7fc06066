"""The acceptance cases of ../shared, on both engines. To add one, name its folder in CASES."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from riskspark import cli

CASES = ["flchain-life-table", "mgus-two-models", "published-pedigrees"]
"""Run in this process, where they share one Spark session."""

COMMAND_CASE = "bcrat-grid"
"""Run by check-case itself, through the installed command, which starts a Spark of its own."""


@pytest.mark.parametrize("name", CASES)
def test_a_case_holds(shared, tmp_path, engine, name):
    case = shared / "cases" / name
    cli.invoke(["run", str(case / "job.yaml"), "--engine", engine, "--output", str(tmp_path)])
    faults = runpy.run_path(str(shared / "check-case"))["faults"]
    assert faults(case, tmp_path) == []


@pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=pytest.mark.spark)])
def test_a_case_holds_through_the_installed_command(shared, engine):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [sys.executable, shared / "check-case", "--engine", engine, shared / "cases" / COMMAND_CASE]
    ran = subprocess.run(command, env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert ran.stdout.strip() == f"1 of 1 cases hold on {engine}", ran.stdout + ran.stderr
