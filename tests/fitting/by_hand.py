"""Running a fitter without a job, on batches that are made from a DataFrame."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from riskspark.core.arrays import MOMENT
from riskspark.core.statistic import compute, merged
from riskspark.fitting.fitter import FitterSetup
from riskspark.fitting.registry import build_fitter
from riskspark.formulas.variables import Variables
from riskspark.inputs.values import labels
from riskspark.models.catalogue import build_model
from riskspark.statistics.batch import Batch, Study


def fitter_of(entry):
    return build_fitter(entry, FitterSetup(Path(), lambda base: build_model(base, Path())))


def batch_of(data, key="person_id"):
    """Words are read as labels, and all else as numbers. The columns `fold` and `weight` are optional."""
    rows = len(data)
    numeric = [name for name in data if pd.api.types.is_numeric_dtype(data[name])]
    numbers = {name: data[name].to_numpy(dtype=float) for name in numeric}
    words = {name: labels(pa.array(data[name].tolist())) for name in data if name not in numeric}
    fold = numbers.get("fold", np.zeros(rows)).astype(np.int8)
    study = Study(Variables(rows, numbers, words), np.zeros(rows), data[key].to_numpy(dtype=np.int64), fold)
    return Batch(
        entry_age=numbers["entry_age"],
        follow_up=numbers.get("follow_up", np.full(rows, MOMENT)),
        event=data.event.to_numpy(dtype=np.int8),
        horizon=np.full(rows, np.nan),
        sampling_weight=numbers.get("weight"),
        study=study,
    )


def run(computation, data, key="person_id", batches=3):
    """Make the computation's passes over the data. Rows that share the key are in one batch."""
    parts = [part for _, part in data.groupby(data[key] % batches)]

    def one_pass(statistic):
        return merged(statistic, (statistic.summarise(batch_of(part, key)) for part in parts))

    return compute(computation, one_pass)
