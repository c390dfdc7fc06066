"""What a fit or an imputation reads of each row beyond its ages and outcome."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import DISEASE, Floats, Ints
from riskspark.core.errors import JobError
from riskspark.fitting.fitter import Fitter
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import columns_of, read_variables
from riskspark.formulas.time_scale import SUPPLIED, TimeScale
from riskspark.formulas.variables import Variables, is_blank
from riskspark.inputs import values
from riskspark.inputs.cohort import Times
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.people import People, Rejections
from riskspark.kernels.random import drawn_fold
from riskspark.pipelines.cohort.age_copies import add_age_sums, mapped_to_entry_age, variables_of
from riskspark.pipelines.cohort.needs import CohortNeeds
from riskspark.pipelines.cohort.start_stop import check_rows_of_each_person, years_since_entry
from riskspark.statistics.batch import Study

_CHANGE_WITH_TIME = SUPPLIED[1:]
"""The supplied variables that a fit works out for itself at each time, and that a `Study` does not keep."""


class StudyReader:
    """Reads the variables of the formulas, the strata, the matched sets and the folds."""

    def __init__(
        self,
        needs: CohortNeeds,
        fitters: Sequence[Fitter],
        auxiliary: Sequence[Formula],
        folds: int = 0,
        seed: int = 1,
        allows_missing: bool = False,
    ) -> None:
        """`auxiliary` are formulas of further variables, which may always be missing, for an imputation."""
        self._formulas = [formula for fitter in fitters for formula in fitter.formulas]
        self._auxiliary = auxiliary
        self._allows_missing = allows_missing
        self._folds = folds
        self._seed = seed
        self._needs = needs
        self._strata = [name for fitter in fitters for name in fitter.label_columns]
        self._strata_of_rates = {fitter.name: fitter.by for fitter in fitters}
        self._variables_on_rates = [
            variable for fitter in fitters for variable in variables_of(fitter.name, fitter.formulas_on_rates)
        ]

        self._columns_by_user: dict[str, list[str]] = {}
        for fitter in fitters:
            columns = [*columns_of(fitter.formulas, SUPPLIED), *fitter.label_columns, *fitter.by.columns]
            self._columns_by_user[f"the model {fitter.name}"] = columns
        self._columns_by_user["`auxiliary`"] = columns_of(auxiliary, SUPPLIED)

        self.matched_set = next((fitter.matched_set for fitter in fitters if fitter.matched_set), None)
        is_adjusted = any(fitter.is_case_control and fitter.formulas[-1].terms for fitter in fitters)
        self.allows_for_matching = bool(self.matched_set) or is_adjusted
        """Whether a case-control fit conditions on matched sets, or has terms that may stand for them."""
        self.grouped = bool(self.matched_set or needs.start_stop)
        """Whether several rows may share the key, and must come together."""

    def choose(self, column_map: ColumnMap) -> None:
        """Choose its columns on the driver, and raise if the input lacks one."""
        for needed_by, columns in self._columns_by_user.items():
            for column in columns:
                column_map.choose(needed_by, (column,))
        if self.matched_set:
            column_map.choose("matched_set", (self.matched_set,))
        ages = mapped_to_entry_age(self._variables_on_rates, column_map)
        if ages:
            raise JobError(
                f"models.{ages[0].model}: The rates hold the effect of age, and {ages[0].column} is the entry "
                "age: take it out of the formula, or use attained_age."
            )

    def folds(self, columns: Mapping[str, pa.Array], id_column: str) -> Ints:
        """Return each row's fold, which is drawn by the seed and the id alone. A cluster stays whole."""
        if not self._folds:
            return np.zeros(len(columns[id_column]), dtype=np.int8)
        cluster = self._needs.sampling.cluster if self._needs.sampling else None
        return drawn_fold(self._seed, values.key_numbers(columns[cluster or id_column]), self._folds)

    def read(
        self, columns: Mapping[str, pa.Array], rejections: Rejections, times: Times, id_column: str
    ) -> Study:
        """Return the study's values for all of a batch's rows, and reject the rows that cannot be fitted."""
        people = People(columns, rejections, times.entry_age)
        keys = values.key_numbers(columns[self.matched_set or id_column])
        group = np.unique(keys, return_inverse=True)[1] if self.grouped else np.arange(len(people))
        start = years_since_entry(group, times) if self._needs.start_stop else np.zeros(len(people))
        variables = self._read_variables(people, columns, times.entry_age - start)
        if self._needs.start_stop:
            check_rows_of_each_person(people, group, times, columns, self._needs.sampling_columns)
        if self.matched_set:
            _check_matched_sets(people, group, times, columns, self.matched_set)
        add_age_sums(self._variables_on_rates, columns, times.entry_age - start, rejections)
        return Study(variables, start, keys, self.folds(columns, id_column))

    def _read_variables(self, people: People, columns: Mapping[str, pa.Array], entry_age: Floats) -> Variables:
        supplied = TimeScale("age").supplied(entry_age)
        fitted = read_variables(self._formulas, people, supplied, self._allows_missing)
        auxiliary = read_variables(self._auxiliary, people, fitted.numbers, missing=True)

        labels = {**fitted.labels, **auxiliary.labels}
        for name in self._strata:
            labels[name] = values.labels(columns[name])
            people.reject(is_blank(labels[name]), name, "missing: name the stratum")
            people.rejections.count_spellings(name, labels[name])
        for model, strata in self._strata_of_rates.items():
            strata.read(people, f"the rates of {model} have no rows for this person: add them")
            labels |= {name: values.labels(columns[name]) for name in strata.columns}

        names = {name for formula in (*self._formulas, *self._auxiliary) for name in formula.numbers}
        numbers = {name: auxiliary.numbers[name] for name in names if name not in _CHANGE_WITH_TIME}
        return Variables(len(people), numbers, labels)


def _check_matched_sets(
    people: People, matched_set: Ints, times: Times, columns: Mapping[str, pa.Array], name: str
) -> None:
    """Reject every row of a matched set that does not have one usable case and a usable control."""
    people.reject(values.blank(values.texts(columns[name])), name, "missing: name the matched set")
    accepted = people.rejections.accepted
    cases_in_set = np.bincount(matched_set, accepted & (times.event == DISEASE))[matched_set]
    people_in_set = np.bincount(matched_set, accepted)[matched_set]
    people.reject(
        cases_in_set != 1, name, "its matched set does not have exactly one usable case: check the set"
    )
    people.reject(people_in_set < 2, name, "its matched set has no usable control: check the set")

    # Sound rows that go with their set say nothing of whether cases are rejected more often than controls.
    rejections = people.rejections
    if rejections.outcomes is not None:
        rejections.outcomes = np.where(accepted & ~rejections.accepted, -1, rejections.outcomes)
