"""The acceptance cases of ../shared, through the installed command."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

CASES = ["bcrat-grid", "flchain-life-table", "mgus-two-models", "published-pedigrees"]


@pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=pytest.mark.spark)])
def test_cases_hold(shared, engine):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [
        sys.executable,
        shared / "check-case",
        "--engine",
        engine,
        *(shared / "cases" / c for c in CASES),
    ]
    environment = os.environ | {"PATH": path, "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1"}  # as in conftest
    ran = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ran.stdout.strip() == f"{len(CASES)} of {len(CASES)} cases hold on {engine}", ran.stdout + ran.stderr
