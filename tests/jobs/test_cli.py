"""The command line and the job file, as a user meets them."""

import csv
import io
import os
import re
import subprocess
import sys
from typing import NamedTuple

import pytest
from support import cohort

import riskspark
from riskspark import RiskSparkError, cli

RATES = "start_age,end_age,hazard\n0,,0.01\n"
MODEL = "{type: rates, rates: rates.csv}"


class Ended(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `riskspark ...` in an empty folder, and returns its exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rates.csv").write_text(RATES)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["riskspark", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return Ended(ended.value.code, *capsys.readouterr())

    return run


def test_help_imports_nothing_heavy():
    program = (
        "import sys; from riskspark import cli; cli.invoke(['--help']);"
        "print(sorted({'pyspark', 'numba', 'pandas', 'numpy'} & set(sys.modules)))"
    )

    printed = subprocess.check_output([sys.executable, "-c", program], text=True)

    assert printed.endswith("[]\n")


def test_the_demo_prints_progress_a_summary_and_the_truth(command):
    code, out, err = command("demo", "--rows", 5000, "--engine", "local")

    assert code == 0
    assert "Writing Delta tables" in err
    assert "5,000 rows in: 5,000 scored" in out
    assert "Calibration slope" in out
    assert "simulated" in out
    lines_before_the_paths = out.splitlines()[:-8]
    assert max(map(len, lines_before_the_paths)) <= 100
    assert re.search(r"net_risk_to_exit .* biased", out)
    assert "cumulative_hazard" in command("show", "demo-output", "calibration").out


def test_missing_java_gets_one_sentence(tmp_path):
    environment = {"PATH": str(tmp_path), "HOME": os.environ["HOME"]}
    ran = subprocess.run(
        [sys.executable, "-m", "riskspark", "demo"],
        env=environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )

    assert ran.returncode == 4
    assert not list(tmp_path.iterdir())
    assert ran.stderr == (
        "Error: Spark needs Java 17 or 21 and none was found: install OpenJDK 17, or use --engine local.\n"
    )


@pytest.mark.parametrize("name", ["women.csv", "women.csv.gz", "women.parquet", "women"])
def test_simulate_then_validate_without_a_job_file(command, name):
    assert command("simulate", "cohort", "--rows", 300, "--output", name).code == 0
    assert "--overwrite" in command("simulate", "cohort", "--rows", 300, "--output", name).err
    options = ["--model", "bcrat", "--model", MODEL, "--horizon", 10, "--group-by", "site", "--engine", "local"]
    code, out, _ = command("validate", name, *options, "--output", "out")

    assert code == 0
    assert "Model bcrat" in out
    assert "Model rates" in out
    from_python = riskspark.score(riskspark.simulate_cohort(300), "bcrat", horizons=10).scores
    stored = riskspark.read_table("out", "scores").query("model == 'bcrat'")
    assert stored.absolute_risk.tolist() == from_python.absolute_risk.tolist()


def test_show_prints_csv_that_a_spreadsheet_will_not_run(command):
    cohort(NHS=["=1+1", "@x", "007", "a,b"]).to_csv("people.csv", index=False)
    options = ["--column", "person_id=NHS", "--output", "out", "--engine", "local"]
    assert command("score", "people.csv", "--model", MODEL, *options).code == 0

    shown = command("show", "out", "scores", "--csv").out

    rows = list(csv.DictReader(io.StringIO(shown)))
    assert [row["person_id"] for row in rows] == ["'=1+1", "'@x", "007", "a,b"]
    assert float(rows[0]["cumulative_hazard"]) == 0.05
    assert "first 2 rows" in command("show", "out", "scores", "--limit", 2).out
    assert "no rows" in command("show", "out", "rejected").out
    assert "Did you mean 'scores'" in command("show", "out", "score").err
    assert "was a score job" in command("show", "out", "calibration").err
    assert "no complete run" in command("show", "elsewhere", "runs").err


@pytest.mark.parametrize(
    ("max_rejected", "exit_code", "verdict"), [(0.5, 0, "The job can run."), (0.1, 3, "The job would fail")]
)
def test_check_reports_bad_rows_and_writes_nothing(command, tmp_path, max_rejected, exit_code, verdict):
    cohort(entry_age=[50, 600]).to_csv("people.csv", index=False)
    (tmp_path / "job.yaml").write_text(
        f"job: score\ninput: {{path: people.csv, max_rejected: {max_rejected}}}\nmodels: [{MODEL}]\noutput: out"
    )

    checked = command("check", "job.yaml", "--engine", "local")

    assert checked.code == exit_code
    assert verdict in checked.out
    assert "600" in checked.out
    assert not (tmp_path / "out").exists()


def test_paths_in_a_job_file_start_from_it_and_flags_from_the_working_folder(command, tmp_path):
    folder = tmp_path / "project"
    folder.mkdir()
    (folder / "rates.csv").write_text(RATES.replace("0.01", "0.02"))
    cohort(x=[1]).to_csv(folder / "people.csv", index=False)
    cohort(x=[1, 2]).to_csv("people.csv", index=False)
    (folder / "job.yaml").write_text(f"job: score\ninput: {{path: people.csv}}\nmodels: [{MODEL}]\noutput: out")
    command("run", "project/job.yaml", "--engine", "local")
    command("run", "project/job.yaml", "--engine", "local", "--input", "people.csv", "--output", "out")
    assert riskspark.read_table(folder / "out", "scores").cumulative_hazard.tolist() == [0.1]
    assert riskspark.read_table("out", "scores").cumulative_hazard.tolist() == [0.1, 0.1]
    assert len(riskspark.run(folder / "job.yaml", input=cohort(x=[1, 2, 3])).scores) == 3


def test_yes_no_and_leading_zeros_in_a_job_file_stay_as_typed(command, tmp_path):
    cohort(follow_up=1.0, event=["yes", "no", "010", "8"]).to_csv("people.csv", index=False)
    (tmp_path / "job.yaml").write_text(
        f"job: validate\nmodels: [{MODEL}]\ninput:\n  path: people.csv\n  max_rejected: 1\n"
        "  events: {censored: no, disease: yes, competing: 010}"
    )
    assert riskspark.check("job.yaml", engine="local").rejected.value.tolist() == ["8"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("horizon: 5", "unknown key 'horizon'. Did you mean 'horizons'?"),
        ("input: {path: a.csv, colums: {}}", "input: unknown key 'colums'. Did you mean 'columns'?"),
        ("input: a.csv", "input: expected keys with values (path, table"),
        (
            "input: {path: a.csv, max_rejected: 5}",
            "input.max_rejected: should be less than or equal to 1, not 5.",
        ),
        ("input: {path: absent.csv}", "no file or folder"),
        ("input: {table: main.registry.cohort}", "needs the Spark engine"),
        ("input: {}", "give the cohort's path"),
        ("models: [bcrta]", "Did you mean 'bcrat'?"),
        ("models: [bcrat, bcrat]", "Two models are named 'bcrat'"),
        ("models: [{type: rates, rate: r.csv}]", "models.rates: unknown key 'rate'. Did you mean 'rates'?"),
        ("models: [{name: v, type: precomputed}]", "models.v.risk: this key is required."),
        ("horizons: [5y]", "'5y' is not a horizon"),
        ("horizons: [5, 5.0]", "5 is listed twice"),
        ("horizons: [exit]", "depends on the outcome"),
        ("horizons: 5\nhorizons: 10", "repeats the key 'horizons'"),
        ("horizons: [5", "not valid YAML"),
        ("risk_groups: [2, 3]", "0.02 for 2%"),
        ("risk_groups: [0.05, 0.02]", "increasing order"),
        ("group_by: [decile]", "built-in grouping"),
        ("calibration_covariates: [bmi]", "{bmi: numeric, site: categorical}"),
        ("job: score\ngroup_by: [site]", "a score job cannot use group_by"),
        ("job: forecast", "should be one of score, validate, fit, plan, screening"),
        ("job: plan\nlandmarks: 2", "a plan job cannot use landmarks"),
        ("job: screening\nanalyses: all", "a screening job cannot use analyses"),
        ("job: fit\nfold: 3", "Did you mean 'folds'"),
    ],
)
def test_a_wrong_job_file_says_what_to_write(command, tmp_path, keys, message):
    usual = ["job: validate", "input: {path: a.csv}", "models: [bcrat]", "output: out"]
    changed_key = keys.partition(":")[0]
    lines = [line for line in usual if not line.startswith(f"{changed_key}:")]
    (tmp_path / "job.yaml").write_text("\n".join([*lines, keys]))
    code, _, err = command("run", "job.yaml", "--engine", "local")

    assert code in (2, 3, 4)
    assert message in err


def test_the_entry_point_for_schedulers_returns_or_raises(tmp_path):
    assert cli.invoke(["simulate", "cohort", "--rows", "5", "--output", str(tmp_path / "a.csv")]) is None
    with pytest.raises(RiskSparkError):
        cli.invoke(["run", str(tmp_path / "absent.yaml")])
