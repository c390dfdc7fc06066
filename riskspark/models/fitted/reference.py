"""A reference population: a sample of the population's risk factors, which sets a registry's baseline."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from scipy.linalg import solve_triangular

from riskspark.core.arrays import Floats, Ints
from riskspark.core.errors import InputError, listing, suggest
from riskspark.formulas.formula import Formula, Predictor
from riskspark.formulas.reading import columns_of, read_variables
from riskspark.formulas.time_scale import VARIABLES, TimeScale
from riskspark.formulas.variables import FLAGS, Variables, coded
from riskspark.inputs import values
from riskspark.inputs.people import People, Rejections, Scenario
from riskspark.inputs.small_tables import load_columns
from riskspark.inputs.strata import Strata
from riskspark.inputs.values import Labels
from riskspark.models.fitted.saved import ANY_LENGTH, saved_array

MOST_ROWS = 200_000
"""The most people in a reference population, which is kept in the model and sent to every executor."""
SMALLEST_WEIGHT = 1e-15
LARGEST_WEIGHT = 1e15
ANY_AGE = 50.0
"""Stands for the attained age while the rows are read. Each period later sets its own."""


class ReferenceTable(NamedTuple):
    """A reference population as it was loaded, before its values are read."""

    source: str
    """What to call the table in a message."""
    columns: Mapping[str, pa.Array]
    needed: list[str]
    """The names of the columns that the model reads."""


class ShareErrors(NamedTuple):
    """What is known of the error of log(1 - AR) in each band."""

    by_term: Floats
    """Its derivative in each coefficient, as [band, term]."""
    covariance: Floats
    """Its covariance from the sampling of the reference population, as [band, band]."""


class _BandState(NamedTuple):
    """The people of one stratum in one band."""

    variables: Variables
    is_new_period: bool
    weight: Floats
    """w_ik: each person's weight times her chance of being free of the disease at the band's start."""
    relative: Floats
    """r_ik: her relative risk."""
    share: float
    """s_k: 1 - AR."""
    hazard: Floats
    """H_ik: her cumulative hazard over the band."""


@dataclass(frozen=True)
class Reference:
    """The risk factors, the stratum of the rates and the weight of each person in the sample."""

    variables: Variables
    stratum: Ints
    weight: Floats

    @staticmethod
    def load(table: object, folder: Path, formula: Formula, strata: Strata) -> ReferenceTable:
        """Load the table, and check that it has the columns of the formula and of the strata."""
        needed = [*columns_of([formula], VARIABLES.values()), *strata.columns]
        source, columns = load_columns(table, folder, "reference", [*needed, "weight"])
        absent = [name for name in needed if name not in columns]
        if absent:
            hint = suggest(absent[0], columns)
            raise InputError(f"{source} has no column {absent[0]!r}.{hint} It has {listing(columns)}.")
        return ReferenceTable(source, columns, needed)

    @classmethod
    def read(cls, table: object, folder: Path, formula: Formula, strata: Strata) -> Self:
        """Read a reference population, in which a bad row or an empty stratum is an error."""
        source, columns, needed = cls.load(table, folder, formula, strata)
        rows = len(next(iter(columns.values())))
        if rows > MOST_ROWS:
            raise InputError(f"{source} has {rows:,} rows: give a random sample of at most {MOST_ROWS:,}.")

        rejections = Rejections(rows)
        people = People(columns, rejections, np.zeros(rows))
        variables = read_variables([formula], people, {VARIABLES["age"]: np.full(rows, ANY_AGE)})
        stratum = strata.read(people, "the rates have no rows for this person: add them")
        weight = np.ones(rows)
        if "weight" in columns and "weight" not in needed:  # A formula's `weight` is a risk factor.
            weight = people.number("weight", low=SMALLEST_WEIGHT, high=LARGEST_WEIGHT)
        rejections.refuse(source, columns)

        empty_strata = np.setdiff1d(np.arange(len(strata)), stratum)
        if len(empty_strata):
            label = strata.label(empty_strata[0])
            raise InputError(f"{source} has nobody in the stratum {label} of the rates: add some.")
        numbers = {name: column for name, column in variables.numbers.items() if name in needed}
        return cls(Variables(rows, numbers, variables.labels), stratum, weight)

    def variables_under(self, scenario: Scenario) -> Variables:
        """Return the risk factors that the reference people would have under a scenario."""
        numbers = dict(self.variables.numbers)
        changed = scenario.change({name: pa.array(column) for name, column in numbers.items()})
        for name, column in changed.items():
            numbers[name] = _as_numbers(column)

        labels = dict(self.variables.labels)
        texts = {name: pa.array(each.levels, pa.string()).take(each.codes) for name, each in labels.items()}
        for name, column in scenario.change(texts).items():
            labels[name] = values.labels(column)
        return Variables(self.variables.rows, numbers, labels)

    def document(self) -> dict[str, Any]:
        """Return its part of a saved model."""
        labels = {}
        for name, column in self.variables.labels.items():
            labels[name] = {"levels": column.levels, "codes": column.codes}
        return {
            "numbers": self.variables.numbers,
            "labels": labels,
            "stratum": self.stratum,
            "weight": self.weight,
        }

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        """Make the reference population that `document` wrote down."""
        weight = saved_array(document["weight"], ANY_LENGTH)
        rows = len(weight)
        numbers = {name: saved_array(column, rows) for name, column in document["numbers"].items()}
        labels = {}
        for name, column in document["labels"].items():
            labels[name] = Labels(saved_array(column["codes"], rows).astype(int), column["levels"])
        stratum = saved_array(document["stratum"], rows).astype(np.int64)
        return cls(Variables(rows, numbers, labels), stratum, weight)

    def unattributed_shares(
        self, predictor: Predictor, time_scale: TimeScale, stratum: int, edges: Floats, incidence: Floats
    ) -> Floats:
        """Return 1 - AR in each band of one stratum, where AR is the attributable risk. Pfeiffer & Gail 5.7.

        It is 1 over the mean relative risk r of those who are still free of the disease at the band's start:

            s_k  = sum_i w_ik / sum_i w_ik r_ik
            w_ik = weight_i exp(-sum of H_ij over the bands j before k)
            H_ij = r_ij s_j incidence_j width_j
        """
        return np.array([band.share for band in self._bands(predictor, time_scale, stratum, edges, incidence)])

    def share_errors(
        self, predictor: Predictor, time_scale: TimeScale, stratum: int, edges: Floats, incidence: Floats
    ) -> ShareErrors:
        """Return how the logs of `unattributed_shares` depend on the coefficients and on the sample.

        Let p_ik and c_ik be person i's shares of the people and of the cases in band k, u_ik = p_ik - c_ik, and
        x_ik her centred columns. Differentiating the definition of s_k gives

            d log s_k + sum_{j<k} (sum_i u_ik H_ij) d log s_j
                = -sum_i (c_ik x_ik + u_ik sum_{j<k} H_ij x_ij) d beta + sum_i u_ik d log weight_i

        which is a triangular system. The derivative in a person's log weight is her influence, and the
        covariance is the sum of the influences' products. Pfeiffer & Gail 5.8.3.
        """
        bands = len(incidence)
        people = int(np.count_nonzero(self.stratum == stratum))
        through_earlier_bands = np.zeros((bands, bands))
        by_term = np.zeros((bands, len(predictor.beta)))
        by_person = np.zeros((bands, people))
        hazards = np.zeros((bands, people))
        hazard_times_columns = np.zeros((people, len(predictor.beta)))
        for k, band in enumerate(self._bands(predictor, time_scale, stratum, edges, incidence)):
            if band.is_new_period:
                columns = predictor.formula.matrix(band.variables) - predictor.centre
            share_of_people = band.weight / band.weight.sum()
            share_of_cases = band.weight * band.relative / (band.weight @ band.relative)
            by_person[k] = share_of_people - share_of_cases
            by_term[k] = -share_of_cases @ columns - by_person[k] @ hazard_times_columns
            through_earlier_bands[k, :k] = hazards[:k] @ by_person[k]
            hazards[k] = band.hazard
            hazard_times_columns += band.hazard[:, None] * columns

        by_term = solve_triangular(through_earlier_bands, by_term, lower=True, unit_diagonal=True)
        influence = solve_triangular(through_earlier_bands, by_person, lower=True, unit_diagonal=True)
        return ShareErrors(by_term, influence @ influence.T)

    def _bands(
        self, predictor: Predictor, time_scale: TimeScale, stratum: int, edges: Floats, incidence: Floats
    ) -> Iterator[_BandState]:
        """Take the people of one stratum through the bands, as the disease depletes them."""
        in_stratum = self.stratum == stratum
        everyone = self.variables[in_stratum]
        weight = self.weight[in_stratum]
        period = time_scale.period(edges[1:])
        for k, width in enumerate(np.diff(edges)):
            is_new_period = k == 0 or period[k] != period[k - 1]
            if is_new_period:
                variables = time_scale.during(everyone, int(period[k]))
                relative = np.exp(predictor(variables))
            share = weight.sum() / (weight @ relative)
            hazard = relative * share * np.nan_to_num(incidence[k]) * width
            yield _BandState(variables, is_new_period, weight, relative, share, hazard)
            weight = weight * np.exp(-hazard)


def _as_numbers(column: pa.Array) -> Floats:
    """Return a column's numbers, with 1 and 0 for yes and no."""
    numbers, is_word = values.numbers(column)
    return np.where(is_word, coded(values.labels(column), FLAGS), numbers) if is_word.any() else numbers
