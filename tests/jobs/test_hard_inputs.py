"""Inputs that broke other tools, where no other file here has them."""

import tracemalloc

import numpy as np
import pytest
from support import assert_same_numbers, cohort, curve, flat, given_risks, metric, pandas, score, validate

import riskspark


def test_errors_on_600_000_rows_take_memory_in_proportion_to_the_rows():
    random, size = np.random.default_rng(1), 600_000
    people = cohort(
        r=random.uniform(size=size), follow_up=random.uniform(0.1, 9, size), event=random.binomial(1, 0.1, size)
    )
    tracemalloc.start()
    try:
        results = validate(people, given_risks("r"), analyses="discrimination")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0 < metric(results, "auc").se < 0.01 and peak < 1000 * size


def test_incidence_is_computed_on_the_event_times_whatever_the_grid():
    results = validate(
        cohort(follow_up=[1.0, 2, 3, 4, 5, 6], event=[0, 2, 2, 1, 1, 0]), flat(), horizons=[2, 4, 6]
    )
    assert [metric(results, "observed_risk", horizon=it).estimate for it in "246"] == pytest.approx(
        [0, 0.2, 0.4]
    )
    assert len(curve(results, "observed_hazard"))


def test_a_disease_and_a_death_at_one_time_give_the_same_in_either_order():
    people = cohort(follow_up=[1.0, 2, 2, 3, 6, 6], event=[0, 1, 2, 1, 0, 0], r=[0.1, 0.5, 0.6, 0.3, 0.2, 0.4])
    assert_same_numbers(*(validate(it, given_risks("r"), analyses="all") for it in (people, people[::-1])))


def test_users_columns_may_have_our_internal_names(engine):
    names = ["N", "count", "group", "model", "position", "ragged", "key", "c0"]
    people = cohort(follow_up=[1.0, 2], event=[1, 0], **{name: [0, 1] for name in names})
    results = validate(
        people,
        flat(coefficients=dict.fromkeys(names, 0.1)),
        group_by=names,
        analyses="calibration",
        engine=engine,
    )
    assert set(names) <= set(results.calibration.grouping)
    assert sorted(pandas(results.scores).cumulative_hazard) == pytest.approx([0.05, 0.05 * np.exp(0.8)])


class Threads(riskspark.Model):
    def hazards(self, people):
        import pyarrow
        from threadpoolctl import threadpool_info

        return riskspark.Hazards(
            [0, 130], [max(pyarrow.cpu_count(), *(it["num_threads"] for it in threadpool_info()))]
        )


@pytest.mark.spark
def test_a_task_takes_one_thread(spark):
    assert (
        pandas(score(cohort(x=[1]), Threads(), horizons=1, engine="spark").scores).cumulative_hazard.item() == 1
    )
