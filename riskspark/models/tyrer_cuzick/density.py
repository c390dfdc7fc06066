"""Mammographic density, as its residual from what is expected at that age and BMI. Brentnall & Cuzick 2.4.1."""

import json
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # its `interpolate` loads on first use, which most jobs never make

from riskspark.core.arrays import Floats
from riskspark.core.errors import InputError, JobError, listing
from riskspark.inputs.people import People, Rejections
from riskspark.inputs.small_tables import load_columns
from riskspark.models.tyrer_cuzick.factors import body_mass_index, optional

MEASURES = ("density_volumetric", "density_visual", "density_birads")
"""In order of preference."""
DENSITY_COLUMNS = (*MEASURES, "density_age")
KNOTS = {"age": (40, 48, 54, 62, 70, 80), "bmi": (15, 21, 25, 30, 38, 50)}
"""Of two cubic splines, which are level beyond their ends."""
TYPICAL_BMI = 26.0
FEWEST_CONTROLS = 200
PARAMETERS = Path(str(files(__package__))) / "density.json"


def _knots(name: str) -> Floats:
    return np.pad(np.array(KNOTS[name], dtype=np.float64), 3, mode="edge")


def fit_expected(age: Floats, bmi: Floats, density: Floats, smoothing: float = 0.0) -> dict[str, list[float]]:
    """The coefficients of an additive model by least squares, with a penalty on their second differences."""
    bases = {
        n: scipy.interpolate.BSpline.design_matrix(x.clip(KNOTS[n][0], KNOTS[n][-1]), _knots(n), 3).toarray()
        for n, x in (("age", age), ("bmi", bmi))
    }
    size = bases["age"].shape[1]
    penalty = np.kron(np.eye(2), np.diff(np.eye(size), 2, axis=0)) * smoothing**0.5
    design = np.vstack([np.hstack(list(bases.values())), penalty])
    fitted = np.linalg.lstsq(design, np.append(density, np.zeros(len(penalty))), rcond=1e-10)[0]
    return {"age": fitted[:size].tolist(), "bmi": fitted[size:].tolist()}


def _read(people: People, measure: str, given: dict[str, Any]) -> Floats:
    """On the scale of the model."""
    if measure == "density_birads":
        grade = optional(people, measure, 1, 4, dict(zip("abcd", range(1, 5), strict=True)))
        people.reject(grade > np.floor(grade), measure, "not a grade: write 1 to 4, or a to d")
        return grade
    percent = optional(people, measure, 0, 100)
    if measure == "density_visual":
        people.reject((percent > 0) & (percent < 1), measure, "between 0 and 1: give it in percent")
        return np.sqrt(np.minimum(percent, given["largest"]))
    people.reject(percent < 0.5, measure, "below 0.5: give it in percent")
    return np.log(np.clip(percent, 0.5, given["largest"]))


def _unscaled(given: dict[str, Any], density: Floats, age: Floats, bmi: Floats) -> Floats:
    expected = sum(
        scipy.interpolate.BSpline(_knots(n), given[n], 3)(x.clip(KNOTS[n][0], KNOTS[n][-1]))
        for n, x in (("age", age), ("bmi", bmi))
    )
    limit = given.get("largest_residual", np.inf)
    return np.exp(given["log_relative_risk"] * np.clip(density - expected - given["shift"], -limit, limit))


class Density:
    def __init__(self, country: str | None, controls: Any, folder: Path) -> None:
        if country and controls is not None:
            raise JobError("Give density_country or density_controls, not both.")
        published = json.loads(PARAMETERS.read_text(encoding="utf-8"))
        self._measures = {name: published[name] | published[name][country or "uk"] for name in MEASURES}
        self.described: dict[str, Any] = {"density_country": country or "uk"}
        if controls is not None:
            self._refit(*load_columns(controls, folder, "density_controls", ["age", "bmi", *MEASURES]))

    def _refit(self, source: str, columns: dict[str, Any]) -> None:
        """Expected density, and the mean relative risk, among the user's own unaffected women."""
        measures = [name for name in MEASURES if name in columns]
        if not (measures and {"age", "bmi"} <= columns.keys()):
            raise InputError(f"{source} needs the columns age, bmi, and one of {listing(MEASURES)}.")
        faults = Rejections(len(columns["age"]))
        people = People(columns, faults, np.empty(len(columns["age"])))
        age, bmi = np.floor(optional(people, "age", 18, 110)), body_mass_index(people)
        densities = {name: _read(people, name, self._measures[name]) for name in measures}
        faults.refuse(source, columns)
        self.described = {"density_controls": {"source": source}}
        for name, density in densities.items():
            used = ~np.isnan(age + bmi + density)
            if used.sum() < FEWEST_CONTROLS:
                raise InputError(
                    f"{source} has {used.sum()} women with age, bmi and {name}: a fit needs {FEWEST_CONTROLS}."
                )
            fitted = fit_expected(age[used], bmi[used], density[used], smoothing=2.0)
            given = self._measures[name] = self._measures[name] | fitted | {"shift": 0.0}
            given["mean"] = float(_unscaled(given, density[used], age[used], bmi[used]).mean())
            self.described["density_controls"][name] = fitted | {
                "mean": given["mean"],
                "women": int(used.sum()),
            }

    def relative_risk(self, people: People, bmi: Floats) -> Floats:
        age = optional(people, "density_age", 18, 110)
        people.reject(
            age > people.entry_age + 1, "density_age", "it is after entry: give a mammogram from before"
        )
        age, found = np.floor(np.where(np.isnan(age), people.entry_age, age)), np.full(len(people), np.nan)
        for measure, given in self._measures.items():
            if people.has(measure):
                density = _read(people, measure, given)
                people.note(~np.isnan(density + found), f"{measure} gave way to a finer measure of density")
                own = _unscaled(given, density, age, np.nan_to_num(bmi, nan=TYPICAL_BMI)) / given["mean"]
                found = np.where(np.isnan(found), own, found)
        people.note(
            ~np.isnan(found) & np.isnan(bmi), f"With no bmi, density was set against a BMI of {TYPICAL_BMI:g}"
        )
        people.note(~np.isnan(found) & (age < 40), "Density before age 40 was set against that expected at 40")
        return np.nan_to_num(found, nan=1.0)
