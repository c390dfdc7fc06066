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
    "competing-c",
    "censored-at-the-horizon",
    "censoring-by-site",
    "flchain-life-table",
    "mgus-fit",
    "mgus-two-models",
    "published-pedigrees",
    "screening-rounds",
    "lifestyle-plan",
    "thin-risk-set",
    "censoring-undeclared",
]
"""Run in this process, where they share one Spark session."""

INPUT_CASES = [
    "body-weight",
    "cases-rejected",
    "status-one-two",
    "files/canrisk-repeated-tabs",
    "files/canrisk-two-families",
    "files/codes-leading-zeros",
    "files/codes-letter-case",
    "files/csv-partitioned-folder",
    "files/decimal-codes",
    "files/duration-with-units",
    "files/event-at-time-zero",
    "files/event-is-cnsr",
    "files/excel-formula-saved-zero",
    "files/excel-merged-cells",
    "files/excel-total-row",
    "files/family-id-lost-zero",
    "files/five-years-in-days",
    "files/float32-ages-at-horizon",
    "files/labelled-event-codes",
    "files/parquet-int96-still-alive",
    "files/parquet-local-midnight",
    "files/pedigree-sex-three",
    "files/spline-many-zeros",
    "files/spss-declared-missing",
    "files/start-stop-anniversaries",
    "files/stata-date-format",
    "files/stata-float-date",
    "files/tidy-table-of-ratios",
    "files/unknown-parent-code",
]
"""Only the slow tests run these on Spark."""

COMMAND_CASE = "bcrat-grid"
"""Also run by check-case itself, through the installed command, which starts a Spark of its own."""


def run_case(case, engine, output):
    cli.invoke(["run", str(case / "job.yaml"), "--engine", engine, "--output", str(output)])


def faults_of_case(shared, case, output):
    """Return what check-case finds wrong with a case's output."""
    check_case = runpy.run_path(str(shared / "check-case"))
    return check_case["faults"](case, output)


def notes_of_run(output):
    return str(riskspark.read_table(output, "runs").notes.item())


@pytest.mark.parametrize("name", [*CASES, COMMAND_CASE])
def test_a_case_holds(shared, tmp_path, monkeypatch, engine, name):
    case = shared / "cases" / name
    monkeypatch.delenv("RISKSPARK_DRIVER_BUDGET_MB", raising=False)

    run_case(case, engine, tmp_path)

    assert faults_of_case(shared, case, tmp_path) == []
    assert "fitted in passes" not in notes_of_run(tmp_path)


def test_the_case_of_fine_gray_with_strata_of_censoring(shared, tmp_path, engine):
    # The case's estimate is where cmprsk's crr stops by default, at a score of 0.004, which is further from the
    # maximum than the case's tolerance. This one is crr's with gtol = 1e-13.
    case = shared / "cases" / "censoring-fine-gray"

    run_case(case, engine, tmp_path)

    coefficients = riskspark.read_table(tmp_path, "coefficients")
    assert coefficients.estimate.item() == pytest.approx(0.576986073857, rel=1e-9)
    assert [fault for fault in faults_of_case(shared, case, tmp_path) if ".estimate:" not in fault] == []


@pytest.mark.parametrize(
    "engine", ["local", pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.slow])], indirect=True
)
@pytest.mark.parametrize("name", INPUT_CASES)
def test_a_case_of_misread_input_holds(shared, tmp_path, engine, name):
    case = shared / "cases" / name

    try:
        run_case(case, engine, tmp_path)
    except riskspark.RiskSparkError as error:
        assert runpy.run_path(str(shared / "check-case"))["rightly_refused"](case, str(error)), error
    else:
        assert faults_of_case(shared, case, tmp_path) == []


def test_a_case_holds_when_it_is_fitted_in_passes(shared, tmp_path, monkeypatch, engine):
    case = shared / "cases" / "mgus-fit"
    monkeypatch.setenv("RISKSPARK_DRIVER_BUDGET_MB", "0")

    run_case(case, engine, tmp_path)

    assert faults_of_case(shared, case, tmp_path) == []
    assert "fitted in passes" in notes_of_run(tmp_path)


@pytest.mark.parametrize(
    "engine", ["local", pytest.param("spark", marks=[pytest.mark.spark, pytest.mark.slow])]
)
def test_a_case_holds_through_the_installed_command(shared, engine):
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [sys.executable, shared / "check-case", "--engine", engine, shared / "cases" / COMMAND_CASE]

    process = subprocess.run(command, env=os.environ | {"PATH": search_path}, capture_output=True, text=True)

    assert process.stdout.strip() == f"1 of 1 cases hold on {engine}", process.stdout + process.stderr
