"""What a fit job reads of each row beyond its ages and outcome, and the checks between one person's rows."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import CENSORED, DISEASE, TIE, Floats, Ints, Mask
from riskspark.fitting.fitter import Fitter
from riskspark.formulas.expressions import Variables, is_blank
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import columns_of, read_variables
from riskspark.formulas.time_scale import SUPPLIED, TimeScale
from riskspark.inputs import values
from riskspark.inputs.cohort import Times
from riskspark.inputs.column_map import ColumnMap
from riskspark.inputs.people import People, Rejections
from riskspark.kernels.random import drawn_fold
from riskspark.pipelines.job import Job
from riskspark.statistics.batch import Study


class StudyReader:
    def __init__(self, job: Job, recipes: Sequence[Fitter], auxiliary: Sequence[Formula]) -> None:
        self._formulas, self._auxiliary = (
            [formula for recipe in recipes for formula in recipe.formulas],
            auxiliary,
        )
        self._needs = {
            it.name: [*columns_of(it.formulas, SUPPLIED), *it.label_columns, *it.by.columns] for it in recipes
        }
        self._needs = {f"the model {name}": columns for name, columns in self._needs.items()}
        self._needs["`auxiliary`"], self._missing = columns_of(auxiliary, SUPPLIED), bool(job.imputation)
        self._strata = [name for recipe in recipes for name in recipe.label_columns]
        self._rates = {recipe.name: recipe.by for recipe in recipes}
        self._folds, self._seed, self._start_stop = job.folds, job.seed, job.start_stop
        self._cluster = job.sampling and job.sampling.cluster
        self._sampling = job.sampling.columns if job.sampling else []
        self.matched_set = next((recipe.matched_set for recipe in recipes if recipe.matched_set), None)
        self.grouped = bool(self.matched_set or job.start_stop)
        """Whether several rows may share the key, and must come together."""

    def choose(self, layout: ColumnMap) -> None:
        for needed_by, columns in self._needs.items():
            for column in columns:
                layout.choose(needed_by, (column,))
        if self.matched_set:
            layout.choose("matched_set", (self.matched_set,))

    def folds(self, columns: Mapping[str, pa.Array], id_column: str) -> Ints:
        """By the seed and the id alone. A cluster stays whole."""
        if not self._folds:
            return np.zeros(len(columns[id_column]), dtype=np.int8)
        return drawn_fold(self._seed, values.key_numbers(columns[self._cluster or id_column]), self._folds)

    def read(
        self, columns: Mapping[str, pa.Array], rejections: Rejections, times: Times, id_column: str
    ) -> Study:
        """Of all the rows, rejected or not."""
        people, rows = People(columns, rejections, times.entry_age), len(times.entry_age)
        person = values.key_numbers(columns[self.matched_set or id_column])
        own = np.unique(person, return_inverse=True)[1] if self.grouped else np.arange(rows)
        start = np.zeros(rows) if times.start is None else times.start
        if self._start_stop and times.start is None:
            earliest = np.full(rows, np.inf)
            np.fmin.at(earliest, own, np.where(times.entry_age >= 0, times.entry_age, np.nan))
            start = times.entry_age - earliest[own]
        read = read_variables(
            self._formulas, people, TimeScale("age").supplied(times.entry_age - start), self._missing
        )
        more = read_variables(self._auxiliary, people, read.numbers, missing=True)
        labels = {**read.labels, **more.labels}
        for name in self._strata:
            labels[name] = values.labels(columns[name])
            people.reject(is_blank(labels[name]), name, "missing: name the stratum")
        for model, by in self._rates.items():
            by.read(people, f"the rates of {model} have no rows for this person: add them")
            labels |= {name: values.labels(columns[name]) for name in by.columns}
        if self._start_stop:
            self._check_person(people, own, times, columns)
        if self.matched_set:
            self._check_set(people, own, times, columns, self.matched_set)
        used = {name for formula in (*self._formulas, *self._auxiliary) for name in formula.numbers} - set(
            SUPPLIED[1:]
        )
        variables = Variables(rows, {name: more.numbers[name] for name in used}, labels)
        return Study(variables, start, person, self.folds(columns, id_column))

    def _check_person(self, people: People, own: Ints, times: Times, columns: Mapping[str, pa.Array]) -> None:
        assert times.follow_up is not None and times.event is not None
        order = np.flatnonzero(people.rejections.accepted)
        order = order[np.lexsort((times.entry_age[order], own[order]))]
        same = own[order[1:]] == own[order[:-1]]
        earlier, later = order[:-1][same], order[1:][same]

        def reject(pairs: Mask, column: str | None, reason: str) -> None:
            people.reject(np.isin(own, own[earlier[pairs]]), column, reason)

        overlap: Floats = (times.entry_age + times.follow_up)[earlier] - times.entry_age[later]
        reject(overlap > TIE, None, "two of this person's rows overlap in time: end each where the next starts")
        reject(
            times.event[earlier] != CENSORED,
            "event",
            "this person has a row after an event: end with the first",
        )
        fixed = {name: values.key_numbers(columns[name]) for name in self._sampling}
        for name, each in (fixed | ({} if times.weight is None else {"weight": times.weight})).items():
            reject(
                each[earlier] != each[later], name, "it differs between this person's rows: give each the same"
            )

    def _check_set(
        self, people: People, own: Ints, times: Times, columns: Mapping[str, pa.Array], name: str
    ) -> None:
        people.reject(values.blank(values.texts(columns[name])), name, "missing: name the matched set")
        accepted = people.rejections.accepted
        cases, size = (np.bincount(own, rows)[own] for rows in (accepted & (times.event == DISEASE), accepted))
        people.reject(cases != 1, name, "its matched set does not have exactly one usable case: check the set")
        people.reject(size < 2, name, "its matched set has no usable control: check the set")
