"""Simulated data whose truth is known."""

import pandas as pd
import pyarrow as pa

from riskspark.simulation.cohort import SCREENED, Truth, cohort_chunks
from riskspark.simulation.exams import RISK, registry_chunks
from riskspark.simulation.families import family_chunks


def simulate_cohort(rows: int, *, seed: int = 1, calibrated: bool = False) -> pd.DataFrame:
    """Simulate a screening cohort with BCRAT's risk factors and follow-up.

    Args:
        rows: The number of women.
        seed: The seed of the random draws.
        calibrated: If true, BCRAT is the true model. Otherwise the truth differs from it in known ways.
    """
    truth = Truth() if calibrated else SCREENED
    return pa.concat_tables(cohort_chunks(rows, seed, truth)).to_pandas()


def simulate_families(rows: int, *, seed: int = 1) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a screening cohort and its family trees, by gene dropping under Tyrer-Cuzick.

    Args:
        rows: The number of women. Each has a family of about 12.
        seed: The seed of the random draws.

    Returns:
        The cohort and its pedigrees.
    """
    women, relatives = zip(*family_chunks(rows, seed), strict=True)
    return pa.concat_tables(women).to_pandas(), pa.concat_tables(relatives).to_pandas()


def simulate_exams(rows: int, *, seed: int = 1, risk: float = RISK) -> pd.DataFrame:
    """Simulate a table of screening exams with missing values.

    Args:
        rows: The number of screening rounds.
        seed: The seed of the random draws.
        risk: About the chance of the outcome at a low-risk exam.
    """
    return pa.concat_tables(chunk.rounds for chunk in registry_chunks(rows, seed, risk)).to_pandas()
