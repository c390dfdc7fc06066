"""The command line and the job file, as a user meets them."""

import csv
import io
import os
import re
import subprocess
import sys

import pytest
from support import ROOT, cohort

import riskspark
from riskspark import RiskSparkError, cli

RATES = "start_age,end_age,hazard\n0,,0.01\n"
MODEL = "{type: rates, rates: rates.csv}"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `riskspark ...` in an empty folder, and returns its exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rates.csv").write_text(RATES)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["riskspark", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, *capsys.readouterr()

    return run


def test_help_imports_nothing_heavy():
    program = (
        "import sys; from riskspark import cli; cli.invoke(['--help']);"
        "print(sorted({'pyspark', 'numba', 'pandas', 'numpy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).endswith("[]\n")


def test_the_demo_prints_progress_a_summary_and_the_truth(command):
    code, out, err = command("demo", "--rows", 5000, "--engine", "local")
    assert code == 0 and "Writing Delta tables" in err
    assert "5,000 rows in: 5,000 scored" in out and "Calibration slope" in out and "simulated" in out
    assert max(map(len, out.splitlines()[:-8])) <= 100
    assert re.search(r"net_risk_to_exit .* biased", out)
    assert "cumulative_hazard" in command("show", "demo-output", "calibration")[1]


def test_missing_java_gets_one_sentence(tmp_path):
    environment = {"PATH": str(tmp_path), "HOME": os.environ["HOME"]}
    ran = subprocess.run(
        [sys.executable, "-m", "riskspark", "demo"],
        env=environment,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 4 and not list(tmp_path.iterdir())
    assert ran.stderr == (
        "Error: Spark needs Java 17 or 21 and none was found: install OpenJDK 17, or use --engine local.\n"
    )


@pytest.mark.parametrize("name", ["women.csv", "women.csv.gz", "women.parquet", "women"])
def test_simulate_then_validate_without_a_job_file(command, name):
    assert command("simulate", "cohort", "--rows", 300, "--output", name)[0] == 0
    assert "--overwrite" in command("simulate", "cohort", "--rows", 300, "--output", name)[2]
    options = ["--model", "bcrat", "--model", MODEL, "--horizon", 10, "--group-by", "site", "--engine", "local"]
    code, out, _ = command("validate", name, *options, "--output", "out")
    assert code == 0 and "Model bcrat" in out and "Model rates" in out
    from_python = riskspark.score(riskspark.simulate_cohort(300), "bcrat", horizons=10).scores
    stored = riskspark.read_table("out", "scores").query("model == 'bcrat'")
    assert stored.absolute_risk.tolist() == from_python.absolute_risk.tolist()


def test_show_prints_csv_that_a_spreadsheet_will_not_run(command):
    cohort(NHS=["=1+1", "@x", "007", "a,b"]).to_csv("people.csv", index=False)
    options = ["--column", "person_id=NHS", "--output", "out", "--engine", "local"]
    assert command("score", "people.csv", "--model", MODEL, *options)[0] == 0
    rows = list(csv.DictReader(io.StringIO(command("show", "out", "scores", "--csv")[1])))
    assert [row["person_id"] for row in rows] == ["'=1+1", "'@x", "007", "a,b"]
    assert float(rows[0]["cumulative_hazard"]) == 0.05
    assert "first 2 rows" in command("show", "out", "scores", "--limit", 2)[1]
    assert "no rows" in command("show", "out", "rejected")[1]
    assert "Did you mean 'scores'" in command("show", "out", "score")[2]
    assert "was a score job" in command("show", "out", "calibration")[2]
    assert "no complete run" in command("show", "elsewhere", "runs")[2]


def test_check_reports_bad_rows_and_writes_nothing(command, tmp_path):
    cohort(entry_age=[50, 600]).to_csv("people.csv", index=False)
    job = f"job: score\ninput: {{path: people.csv, max_rejected: LIMIT}}\nmodels: [{MODEL}]\noutput: out"
    for limit, status, verdict in (("0.5", 0, "The job can run."), ("0.1", 3, "The job would fail")):
        (tmp_path / "job.yaml").write_text(job.replace("LIMIT", limit))
        code, out, _ = command("check", "job.yaml", "--engine", "local")
        assert code == status and verdict in out and "600" in out
    assert not (tmp_path / "out").exists()


def test_paths_in_a_job_file_start_from_it_and_flags_from_the_working_folder(command, tmp_path):
    (folder := tmp_path / "project").mkdir()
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
    lines = [line for line in usual if not keys.startswith(line.partition(" ")[0])]
    (tmp_path / "job.yaml").write_text("\n".join([*lines, keys]))
    code, _, err = command("run", "job.yaml", "--engine", "local")
    assert code in (2, 3, 4) and message in err


def test_the_entry_point_for_schedulers_returns_or_raises(tmp_path):
    assert cli.invoke(["simulate", "cohort", "--rows", "5", "--output", str(tmp_path / "a.csv")]) is None
    with pytest.raises(RiskSparkError):
        cli.invoke(["run", str(tmp_path / "absent.yaml")])


@pytest.mark.parametrize(
    "job",
    [
        pytest.param(it, id=it.name, marks=[pytest.mark.slow] * (it.stem == "screening-intervals"))
        for it in sorted((ROOT / "conf").glob("*.yaml"))
    ],
)
def test_the_job_files_in_conf_run_as_they_are(tmp_path, job):
    assert riskspark.run(job, output=tmp_path, engine="local").runs.rows_scored.item() >= (
        2 if job.stem == "score-family" else 1000
    )


def test_the_python_in_the_docs_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    blocks = [block for page in pages for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.S)]
    runnable = [
        block
        for block in blocks
        if block.startswith("import") and "spark." not in block.replace("riskspark", "")
    ]
    for block in runnable:
        exec(block, {"__name__": "__main__"})
    assert len(runnable) >= 2
