"""Inputs that broke other tools, where no other file here has them."""

import tracemalloc

import numpy as np
import pytest
from support import assert_same_numbers, cohort, curve, flat, given_risks, metric, pandas, score, validate

import riskspark


def test_standard_errors_on_600_000_rows_take_memory_in_proportion_to_the_rows():
    rows = 600_000
    random = np.random.default_rng(1)
    people = cohort(
        r=random.uniform(size=rows), follow_up=random.uniform(0.1, 9, rows), event=random.binomial(1, 0.1, rows)
    )

    tracemalloc.start()
    try:
        results = validate(people, given_risks("r"), analyses="discrimination")
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert 0 < metric(results, "auc").se < 0.01
    assert peak_bytes < 1000 * rows


def test_incidence_is_computed_on_the_event_times_whatever_the_grid():
    people = cohort(follow_up=[1.0, 2, 3, 4, 5, 6], event=[0, 2, 2, 1, 1, 0])

    results = validate(people, flat(), horizons=[2, 4, 6])

    risks = [metric(results, "observed_risk", horizon=horizon).estimate for horizon in ("2", "4", "6")]
    assert risks == pytest.approx([0, 0.2, 0.4])
    assert len(curve(results, "observed_hazard")) > 0


def test_a_disease_and_a_death_at_one_time_give_the_same_in_either_order():
    people = cohort(follow_up=[1.0, 2, 2, 3, 6, 6], event=[0, 1, 2, 1, 0, 0], r=[0.1, 0.5, 0.6, 0.3, 0.2, 0.4])

    disease_first = validate(people, given_risks("r"), analyses="all")
    death_first = validate(people[::-1], given_risks("r"), analyses="all")

    assert_same_numbers(disease_first, death_first)


def test_users_columns_may_have_our_internal_names(engine):
    names = ["N", "count", "group", "model", "position", "ragged", "key", "c0"]
    people = cohort(follow_up=[1.0, 2], event=[1, 0], **{name: [0, 1] for name in names})
    model = flat(coefficients=dict.fromkeys(names, 0.1))

    results = validate(people, model, group_by=names, analyses="calibration", engine=engine)

    assert set(names) <= set(results.calibration.grouping)
    assert sorted(pandas(results.scores).cumulative_hazard) == pytest.approx([0.05, 0.05 * np.exp(0.8)])


class ThreadCount(riskspark.Model):
    """Its hazard is the size of the largest pool of threads in the process that runs it."""

    def hazards(self, people):
        import pyarrow
        from threadpoolctl import threadpool_info

        pool_sizes = [pyarrow.cpu_count(), *(pool["num_threads"] for pool in threadpool_info())]
        return riskspark.Hazards([0, 130], [max(pool_sizes)])


@pytest.mark.spark
def test_a_task_takes_one_thread(spark):
    results = score(cohort(x=[1]), ThreadCount(), horizons=1, engine="spark")

    assert pandas(results.scores).cumulative_hazard.item() == 1
