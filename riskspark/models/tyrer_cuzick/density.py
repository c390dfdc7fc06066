"""The relative risk from mammographic density, by Brentnall & Cuzick 2020, section 2.4.1.

Density counts by its residual from what is expected at the woman's age and BMI:

    residual      = d - f(age) - g(BMI) - shift
    relative risk = exp(b residual) / mean,

where f and g are cubic splines, and `mean` is the population's mean of the numerator. The density d is the
logarithm of a volumetric percentage, the square root of a visual percentage, or a BI-RADS grade from 1 to 4.

`density.json` holds the parameters, and names their source. `scripts/fit_density.py` writes it.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy  # its `interpolate` loads on first use, which most jobs never make

from riskspark.core.arrays import Floats
from riskspark.core.errors import InputError, JobError, listing
from riskspark.inputs.people import People, Rejections
from riskspark.inputs.small_tables import load_columns
from riskspark.models.tyrer_cuzick.questions import body_mass_index, optional_number

MEASURES = ("density_volumetric", "density_visual", "density_birads")
"""The measures of density. The first that a woman has is used."""
COLUMNS = (*MEASURES, "density_age")
PARAMETERS = Path(str(files(__package__))) / "density.json"

AGE_KNOTS = (40, 48, 54, 62, 70, 80)
BMI_KNOTS = (15, 21, 25, 30, 38, 50)
"""The knots of the two splines, which are level beyond their ends."""
TYPICAL_BMI = 26.0
"""The BMI at which density is judged if a woman's own is unknown."""
FEWEST_CONTROLS = 200
"""A user's table of controls needs this many complete rows for each measure that it has."""

_DEGREE = 3
_SMOOTHING_OF_CONTROLS = 2.0
_YOUNGEST = 18
_OLDEST = 110
_LEAST_VOLUMETRIC_PERCENT = 0.5
_BIRADS_LETTERS = {"a": 1, "b": 2, "c": 3, "d": 4}


class ExpectedDensity(NamedTuple):
    """The B-spline coefficients of f(age) and g(BMI)."""

    age: list[float]
    bmi: list[float]

    def at(self, age: Floats, bmi: Floats) -> Floats:
        """Return f(age) + g(BMI)."""
        return _spline(AGE_KNOTS, self.age, age) + _spline(BMI_KNOTS, self.bmi, bmi)


def fit_expected(age: Floats, bmi: Floats, density: Floats, smoothing: float = 0.0) -> ExpectedDensity:
    """Fit f and g by penalised least squares.

    The penalty is `smoothing` times the sum of the squared second differences of each spline's coefficients.
    Either spline can absorb a constant, so the solution with the smallest coefficients is taken.
    """
    age_basis = _basis(AGE_KNOTS, age)
    bmi_basis = _basis(BMI_KNOTS, bmi)
    size = age_basis.shape[1]
    second_differences = np.diff(np.eye(size), 2, axis=0)
    penalty_rows = np.kron(np.eye(2), second_differences) * smoothing**0.5

    design = np.vstack([np.hstack([age_basis, bmi_basis]), penalty_rows])
    response = np.append(density, np.zeros(len(penalty_rows)))
    coefficients = np.linalg.lstsq(design, response, rcond=1e-10)[0]
    return ExpectedDensity(coefficients[:size].tolist(), coefficients[size:].tolist())


def _with_repeated_ends(knots: tuple[int, ...]) -> Floats:
    return np.pad(np.array(knots, dtype=np.float64), _DEGREE, mode="edge")


def _basis(knots: tuple[int, ...], x: Floats) -> Floats:
    """Return the B-splines as [woman, coefficient]."""
    within = x.clip(knots[0], knots[-1])
    return scipy.interpolate.BSpline.design_matrix(within, _with_repeated_ends(knots), _DEGREE).toarray()


def _spline(knots: tuple[int, ...], coefficients: list[float], x: Floats) -> Floats:
    """Return the spline's value at each x."""
    spline = scipy.interpolate.BSpline(_with_repeated_ends(knots), coefficients, _DEGREE)
    return spline(x.clip(knots[0], knots[-1]))


@dataclass(frozen=True)
class _Measure:
    """One measure of density, with its parameters in the formula above."""

    column: str
    expected: ExpectedDensity
    shift: float
    log_relative_risk: float
    """This is b."""
    mean: float
    largest: float
    """A higher percentage counts as this."""
    largest_residual: float
    """A residual further from zero counts as this far."""

    @classmethod
    def published(cls, column: str, parameters: Mapping[str, Any], country: str) -> "_Measure":
        """Make a measure from its entry in `density.json`."""
        return cls(
            column=column,
            expected=ExpectedDensity(parameters["age"], parameters["bmi"]),
            shift=parameters[country]["shift"],
            log_relative_risk=parameters["log_relative_risk"],
            mean=parameters[country]["mean"],
            largest=parameters["largest"],
            largest_residual=parameters.get("largest_residual", np.inf),
        )

    def read(self, people: People) -> Floats:
        """Read d, with NaN where it is unknown."""
        if self.column == "density_birads":
            grade = optional_number(people, self.column, 1, 4, _BIRADS_LETTERS)
            people.reject(grade > np.floor(grade), self.column, "not a grade: write 1 to 4, or a to d")
            return grade
        percent = optional_number(people, self.column, 0, 100)
        if self.column == "density_visual":
            people.reject((percent > 0) & (percent < 1), self.column, "between 0 and 1: give it in percent")
            return np.sqrt(np.minimum(percent, self.largest))
        reason = f"below {_LEAST_VOLUMETRIC_PERCENT}: give it in percent"
        people.reject(percent < _LEAST_VOLUMETRIC_PERCENT, self.column, reason)
        return np.log(np.clip(percent, _LEAST_VOLUMETRIC_PERCENT, self.largest))

    def relative_risk(self, density: Floats, age: Floats, bmi: Floats) -> Floats:
        """Return exp(b residual) / mean."""
        residual = density - self.expected.at(age, bmi) - self.shift
        residual = np.clip(residual, -self.largest_residual, self.largest_residual)
        return np.exp(self.log_relative_risk * residual) / self.mean

    def refitted(self, density: Floats, age: Floats, bmi: Floats) -> "_Measure":
        """Return the measure with the expected density and the mean of these controls. It keeps b."""
        expected = fit_expected(age, bmi, density, _SMOOTHING_OF_CONTROLS)
        unscaled = replace(self, expected=expected, shift=0.0, mean=1.0)
        return replace(unscaled, mean=float(unscaled.relative_risk(density, age, bmi).mean()))


class Density:
    """The relative risk from density, with a country's parameters or with those of a user's own controls."""

    description: dict[str, Any]
    """What the table `runs` records of it."""

    def __init__(self, country: str | None, controls: object, folder: Path) -> None:
        if country and controls is not None:
            raise JobError("Give density_country or density_controls, not both.")
        country = country or "uk"
        parameters = json.loads(PARAMETERS.read_text(encoding="utf-8"))
        self._measures = {name: _Measure.published(name, parameters[name], country) for name in MEASURES}
        self.description = {"density_country": country}
        if controls is not None:
            source, columns = load_columns(controls, folder, "density_controls", ["age", "bmi", *MEASURES])
            self._refit(source, columns)

    def relative_risk(self, people: People, bmi: Floats) -> Floats:
        """Return each woman's relative risk by the first measure that she has, or 1 if she has none."""
        age = optional_number(people, "density_age", _YOUNGEST, _OLDEST)
        reason = "it is after entry: give a mammogram from before"
        people.reject(age > people.entry_age + 1, "density_age", reason)
        age = np.floor(np.where(np.isnan(age), people.entry_age, age))

        risk = np.full(len(people), np.nan)
        for column, measure in self._measures.items():
            if people.has(column):
                density = measure.read(people)
                has_finer = ~np.isnan(risk)
                people.note(has_finer & ~np.isnan(density), f"{column} gave way to a finer measure of density")
                by_this_measure = measure.relative_risk(density, age, np.nan_to_num(bmi, nan=TYPICAL_BMI))
                risk = np.where(has_finer, risk, by_this_measure)

        has_density = ~np.isnan(risk)
        people.note(
            has_density & np.isnan(bmi), f"With no bmi, density was set against a BMI of {TYPICAL_BMI:g}"
        )
        youngest = AGE_KNOTS[0]
        remark = f"Density before age {youngest} was set against that expected at {youngest}"
        people.note(has_density & (age < youngest), remark)
        return np.nan_to_num(risk, nan=1.0)

    def _refit(self, source: str, columns: dict[str, pa.Array]) -> None:
        """Fit each measure that the table of controls has. The others keep their published parameters."""
        names = [name for name in MEASURES if name in columns]
        if not names or "age" not in columns or "bmi" not in columns:
            raise InputError(f"{source} needs the columns age, bmi, and one of {listing(MEASURES)}.")
        rows = len(columns["age"])
        controls = People(columns, Rejections(rows), np.empty(rows))
        age = np.floor(optional_number(controls, "age", _YOUNGEST, _OLDEST))
        bmi = body_mass_index(controls)
        densities = {name: self._measures[name].read(controls) for name in names}
        controls.rejections.refuse(source, columns)

        fits = {}
        for name, density in densities.items():
            is_complete = ~(np.isnan(age) | np.isnan(bmi) | np.isnan(density))
            women = int(is_complete.sum())
            if women < FEWEST_CONTROLS:
                raise InputError(
                    f"{source} has {women} women with age, bmi and {name}: a fit needs {FEWEST_CONTROLS}."
                )
            measure = self._measures[name].refitted(density[is_complete], age[is_complete], bmi[is_complete])
            self._measures[name] = measure
            fits[name] = {**measure.expected._asdict(), "mean": measure.mean, "women": women}
        self.description = {"density_controls": {"source": source, **fits}}
