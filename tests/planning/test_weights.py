"""A column `weight` says how many people a row stands for."""

import numpy as np
from planning.examples import EVERY_QUESTION, has_note, model_with_covariance, plan, population, value
from support import assert_same_numbers, cohort, given_risks, metric


def with_whole_weights(data):
    return data.assign(weight=1 + np.arange(len(data)) % 3)


def with_rows_repeated(data):
    repeated = data.loc[data.index.repeat(data.weight)].drop(columns="weight")
    return repeated.assign(person_id=range(len(repeated)))


def test_a_weight_of_2_equals_a_row_twice_in_every_result():
    data = with_whole_weights(population())
    keys = {**EVERY_QUESTION, "horizons": [5, "age:80"]}

    weighted = plan(data, **keys)
    repeated = plan(with_rows_repeated(data), **keys)

    assert_same_numbers(weighted, repeated, ("metrics", "curves"))


def test_a_weight_of_2_equals_a_row_twice_in_the_models_intervals_and_a_trial_of_all():
    data = with_whole_weights(cohort(x=np.linspace(-2, 2, 100)))
    keys = {"scenarios": {"s": {"x": {"at_most": 0}}}, "trial": {"hazard_ratio": 0.7, "thresholds": 0.1}}
    model = model_with_covariance()

    weighted = plan(data, model, **keys)
    repeated = plan(with_rows_repeated(data), model, **keys)

    assert metric(weighted, "cases_prevented").se > 0
    assert_same_numbers(weighted, repeated, ("metrics",))


def test_the_note_on_weights_says_that_there_is_no_sampling_variance():
    results = plan(population(), **EVERY_QUESTION)

    assert results.metrics.se.isna().all()
    assert has_note(results, "No result has a sampling variance: give `sampling`")
    assert not has_note(results, "drawn independently")


def test_a_few_treated_people_are_hidden_whatever_their_weight():
    data = cohort(r=[0.2] * 2 + [0.01] * 38, weight=[19] * 2 + [1] * 38)
    treatment = {"relative_risk": 0.5, "outcomes": {"harm": {"risk": 0.05, "relative_risk": 2}}}

    results = plan(data, given_risks("r"), treatments={"t": treatment}, min_cell_count=5)

    assert np.isnan(value(results, "share_treated", method="treat_by_risk"))
    assert value(results, "share_treated", method="treat_all") == 1
