"""Fit the splines of expected density, and write riskspark/models/tyrer_cuzick/density.json.

    python scripts/fit_density.py FOLDER

The folder holds three tables from the package breastrisk: density_constants.csv, density_age_effect.csv and
density_bmi_effect.csv.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from riskspark.models.tyrer_cuzick.density import PARAMETERS, fit_expected

SOURCE = (
    "Splines fitted to Adam Brentnall's expected densities for Tyrer-Cuzick version 8, in his package "
    "breastrisk (2020), which also gives the other constants. Brentnall & Cuzick 2020, section 2.4.1, "
    "describes the model."
)
BREASTRISK_NAMES = {"density_volumetric": "volpara", "density_visual": "vas", "density_birads": "birads"}
SPLINE_DECIMALS = 4
CONSTANT_DECIMALS = 6


def fitted_splines(grid: pd.DataFrame, measure: str) -> dict[str, list[float]]:
    """Fit the two splines to a measure's effects of age and BMI, on a grid of every pair of the two."""
    effect = grid[f"{measure}_by_age"] + grid[f"{measure}_by_bmi"]
    expected = fit_expected(grid["age"].to_numpy(float), grid["bmi"].to_numpy(), effect.to_numpy())
    return {
        "age": np.round(expected.age, SPLINE_DECIMALS).tolist(),
        "bmi": np.round(expected.bmi, SPLINE_DECIMALS).tolist(),
    }


def constants_of(constants: pd.DataFrame, measure: str) -> dict[str, Any]:
    """Return a measure's other parameters. The table has a row for each country."""
    parameters: dict[str, Any] = {}
    for row in constants[constants["measure"] == measure].itertuples():
        parameters["log_relative_risk"] = round(row.log_rr_per_unit, CONSTANT_DECIMALS)
        parameters["largest"] = row.density_max
        if row.residual_limit > 0:
            parameters["largest_residual"] = row.residual_limit
        parameters[row.country] = {
            "shift": round(row.intercept, CONSTANT_DECIMALS),
            "mean": round(row.mean_rr, CONSTANT_DECIMALS),
        }
    return parameters


def main(folder: Path) -> None:
    """Write the file of parameters, with one line for each measure."""
    constants = pd.read_csv(folder / "density_constants.csv")
    by_age = pd.read_csv(folder / "density_age_effect.csv")
    by_bmi = pd.read_csv(folder / "density_bmi_effect.csv")
    grid = by_age.merge(by_bmi, how="cross", suffixes=("_by_age", "_by_bmi"))

    entries: dict[str, Any] = {"source": SOURCE}
    for column, measure in BREASTRISK_NAMES.items():
        entries[column] = fitted_splines(grid, measure) | constants_of(constants, measure)
    lines = [f'  "{name}": {json.dumps(entry)}' for name, entry in entries.items()]
    PARAMETERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
