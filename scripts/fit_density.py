"""Fit the splines of expected density, and write riskspark/models/tyrer_cuzick/density.json.

    python scripts/fit_density.py FOLDER

The folder holds density_constants.csv, density_age_effect.csv and density_bmi_effect.csv.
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
NAMES = {"density_volumetric": "volpara", "density_visual": "vas", "density_birads": "birads"}


def main(folder: Path) -> None:
    constants, by_age, by_bmi = (
        pd.read_csv(folder / f"density_{n}.csv") for n in ("constants", "age_effect", "bmi_effect")
    )
    grid = by_age.merge(by_bmi, how="cross", suffixes=("_by_age", "_by_bmi"))
    found: dict[str, Any] = {"source": SOURCE}
    for ours, theirs in NAMES.items():
        effect = grid[f"{theirs}_by_age"] + grid[f"{theirs}_by_bmi"]
        fitted = fit_expected(grid["age"].to_numpy(float), grid["bmi"].to_numpy(), effect.to_numpy())
        found[ours] = {name: np.round(values, 4).tolist() for name, values in fitted.items()}
        for row in constants[constants["measure"] == theirs].itertuples():
            found[ours] |= {"log_relative_risk": round(row.log_rr_per_unit, 6), "largest": row.density_max}
            found[ours] |= {"largest_residual": row.residual_limit} if row.residual_limit > 0 else {}
            found[ours][row.country] = {"shift": round(row.intercept, 6), "mean": round(row.mean_rr, 6)}
    PARAMETERS.write_text("{\n" + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in found.items()) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
