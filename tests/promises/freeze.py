"""Made the folder release-1 from the commit 0027f9b, which is format 1 of the tables and of saved models.

Never run it again for that folder: later releases are held to these files. To freeze a later release, point
`released.FROZEN` at a new folder.
"""

import contextlib
import json
import shutil
import tempfile

import released
from released import FROZEN

import riskspark


def write_json(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value, indent=1) + "\n")


def freeze_job(name):
    with tempfile.TemporaryDirectory() as output:
        results = released.run_job(name, output)
        write_json(FROZEN / "jobs" / name / "run.json", released.frozen_record(results))
        for table_name, table in released.frozen_tables(results).items():
            table.to_parquet(FROZEN / "jobs" / name / f"{table_name}.parquet", compression="zstd")


def freeze_output():
    """Store a validation and three fits in one output, and score some people with every saved model."""
    with contextlib.chdir(FROZEN):
        stored = {"output": "output", "report": False}
        released.fit_cohort_models(run_id="cohort-models", **stored)
        released.fit_case_control(run_id="case-control", **stored)
        released.fit_with_imputation(run_id="imputed", **stored)
        released.validate_with_hidden_counts(run_id="validation", name="by-site", **stored)
    models = sorted((FROZEN / "output" / "models").glob("*/*.json"))
    scores = riskspark.score(released.small_cohort()[:10], models, max_rejected=1).scores
    scores.drop(columns="run_id").to_parquet(FROZEN / "saved-model-scores.parquet", compression="zstd")


if __name__ == "__main__":
    shutil.rmtree(FROZEN, ignore_errors=True)
    write_json(FROZEN / "signatures.json", released.public_signatures())
    write_json(FROZEN / "flags.json", released.command_flags())
    freeze_output()
    for job in (*released.PYTHON_JOBS, *released.EXAMPLE_JOBS):
        print(job, flush=True)
        freeze_job(job)
