"""The outcome as the imputation sees it, on a few rows that are worked out by hand."""

import numpy as np
import pytest

from riskspark.formulas.formula import Formula
from riskspark.formulas.variables import Variables
from riskspark.imputation.outcome import EVENT, NelsonAalen
from riskspark.imputation.sample import TrainingSample
from riskspark.imputation.start_stop import RowsByPerson, last_value_name
from riskspark.statistics.batch import Batch, Study

NAN = np.nan
ROWS = np.array(
    [
        # person, start, stop, event, height, dose
        [1, 1, 2, 1, 160, 3],
        [1, 0, 1, 0, NAN, 2],
        [2, 0, 3, 1, NAN, NAN],
        [3, 2, 4, 2, 170, 1],
        [4, 0, 1, 0, 150, 5],
        [4, 3, 4, 0, 150, NAN],
    ]
)


@pytest.fixture
def by_person():
    person, start, stop, event, height, dose = ROWS.T
    variables = Variables(len(ROWS), {"height": height, "dose": dose}, {})
    study = Study(variables, start, person.astype(np.int64), np.zeros(len(ROWS), np.int8))
    batch = Batch(50 + start, stop - start, event.astype(np.int8), np.full(len(ROWS), NAN), study=study)
    return RowsByPerson([Formula.parse("height + dose")], batch)


def test_only_two_observed_values_make_a_variable_change(by_person):
    profile = by_person.profile()

    assert profile.changing == {"dose"}
    assert profile.people == 4
    assert profile.never_observed == {"height": 1, "dose": 1}
    assert profile.missing_at_entry == {"height": 2, "dose": 1}


def test_a_person_has_her_last_event_and_her_first_and_last_observed_values(by_person):
    people = by_person.people().variables.numbers

    np.testing.assert_array_equal(people[EVENT], [1, 1, 2, 0])
    np.testing.assert_array_equal(people["height"], [160, NAN, 170, 150])
    np.testing.assert_array_equal(people["dose"], [2, NAN, 1, 5])
    np.testing.assert_array_equal(people[last_value_name("dose")], [3, NAN, 1, 5])


def test_the_cumulative_hazard_allows_for_late_entry_and_for_gaps(by_person):
    """Person 3 enters at 2, so three are at risk of each case. Person 4 is at risk for half of her span."""
    people = by_person.people()

    hazards = NelsonAalen.of(TrainingSample(people, np.ones(4), whole=True))

    np.testing.assert_allclose(hazards.cumulative_hazard, [[1 / 3, 2 / 3, 2 / 3], [0, 0, 1 / 2]])
    np.testing.assert_allclose(hazards.met_by(people.variables, cause=0), [1 / 3, 2 / 3, 1 / 3, 1 / 3])


def test_each_row_has_a_key_of_its_own(by_person):
    assert len(set(by_person.rows().key)) == len(ROWS)
