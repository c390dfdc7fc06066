"""The example jobs give the release's tables, notes and count of passes, but for the listed corrections."""

import json

import pandas as pd
import pytest
from promises import released
from promises.corrections import Corrections
from promises.released import FROZEN

from riskspark.core.metrics import find_metric

FROZEN_JOBS = (*released.PYTHON_JOBS, *released.EXAMPLE_JOBS)
SLOW_JOBS = ("screening-intervals",)
ROW_COUNTS = ("rows_in", "rows_scored", "rows_rejected", "rows_not_eligible", "score_rows")


def job_parameter(name):
    return pytest.param(name, marks=pytest.mark.slow) if name in SLOW_JOBS else name


def with_limits_in_range(metrics):
    """Correct the release, in which `lower` and `upper` of `metrics` could leave the measure's range."""
    metrics = metrics.copy()
    for row in metrics.dropna(subset=["lower", "upper"]).itertuples():
        if measure := find_metric(row.metric):
            metrics.loc[row.Index, "lower"] = measure.within_range(row.lower)
            metrics.loc[row.Index, "upper"] = measure.within_range(row.upper)
    return metrics


def without_later_measures(table, frozen):
    """Leave out the rows of any metric or curve that the release did not give for this job."""
    for column in {"metric", "curve"} & set(frozen.columns):
        table = table[table[column].isin(frozen[column])]
    return table.reset_index(drop=True)


@pytest.mark.parametrize("name", [job_parameter(name) for name in FROZEN_JOBS])
def test_a_job_gives_what_the_release_gave(name, tmp_path):
    results = released.run_job(name, tmp_path)
    folder = FROZEN / "jobs" / name

    corrections = Corrections(name)
    tables = released.frozen_tables(results)
    for path in sorted(folder.glob("*.parquet")):
        frozen = pd.read_parquet(path)
        # A later release may add columns. The order of adding may move the last digits of a sum.
        table = tables[path.stem][frozen.columns]
        if path.stem == "metrics":
            frozen = with_limits_in_range(frozen)
        table = corrections.uncorrected_part(path.stem, without_later_measures(table, frozen))
        frozen = corrections.uncorrected_part(path.stem, frozen)
        pd.testing.assert_frame_equal(table, frozen, obj=path.stem, rtol=1e-7, atol=1e-10)

    record = released.frozen_record(results)
    frozen = json.loads((folder / "run.json").read_text())
    assert {name: record[name] for name in ROW_COUNTS} == {name: frozen[name] for name in ROW_COUNTS}
    assert record["passes"] <= frozen["passes"]
    assert corrections.uncorrected_notes(record["notes"]) == corrections.uncorrected_notes(frozen["notes"])
    assert set(record["settings_keys"]) >= set(frozen["settings_keys"])
    for column, total in frozen["score_totals"].items():
        if not corrections.changes("scores", column):
            assert record["score_totals"][column] == pytest.approx(total, rel=1e-9)
