"""The acceptance cases of ../shared, through the installed command."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

CASES = {"spark": ["bcrat-grid", "flchain-life-table", "mgus-two-models"]}
CASES["local"] = [*CASES["spark"], "published-pedigrees"]
"""Each case costs Spark a minute. test_pedigrees holds its family risks to the local engine's."""


@pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=pytest.mark.spark)])
def test_cases_hold(shared, engine):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [
        sys.executable,
        shared / "check-case",
        "--engine",
        engine,
        *(shared / "cases" / c for c in CASES[engine]),
    ]
    environment = os.environ | {"PATH": path, "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1"}  # as in conftest
    ran = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert ran.stdout.strip() == f"{len(CASES[engine])} of {len(CASES[engine])} cases hold on {engine}", (
        ran.stdout + ran.stderr
    )
