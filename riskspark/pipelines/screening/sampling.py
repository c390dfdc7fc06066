"""A weighted sample of exams, as the sampling designs of `statistics.sampling` see it.

Each exam is one draw, unless the design has clusters. A row with a `count` is that many draws of one weight.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Floats, Ints
from riskspark.core.limits import Limits
from riskspark.core.statistic import Computation, once
from riskspark.formulas.variables import Variables
from riskspark.imputation.sample import Units
from riskspark.inputs import values
from riskspark.inputs.people import People
from riskspark.inputs.values import Labels
from riskspark.pipelines.cohort.weights import WeightColumn
from riskspark.pipelines.screening.exams import WEIGHT, OverExams
from riskspark.statistics.batch import Batch
from riskspark.statistics.sampling import FindSamplingDesign, SamplingDesign, sampling_units
from riskspark.statistics.settings import Sampling

# These stand among an exam's variables, under names that no formula can have.
SAMPLING_UNIT = " sampling unit"
LOG_WEIGHT = " log weight"

WOMAN_IN_SEVERAL_CLUSTERS = ("sampling", "woman in several clusters")
"""What a reading records in `RowCounts.seen` if some woman's exams differ in their stratum or cluster."""


class SampledRows(NamedTuple):
    """What the sampling design adds to a batch's rows."""

    variables: Variables
    """Their variables, with each row's weight and sampling unit."""
    cluster: Ints | None
    """The key of each row's cluster, if the design has clusters."""


def read_sample(
    sampling: Sampling,
    weight_column: WeightColumn | None,
    people: People,
    columns: Mapping[str, pa.Array],
    variables: Variables,
    woman: Ints | None,
) -> SampledRows:
    """Read the weights, strata and clusters of all of a batch's rows, and reject the rows that lack them."""
    weight = weight_column.read(people) if weight_column else np.ones(len(people))
    if sampling.cluster:
        is_blank = values.blank(values.texts(columns[sampling.cluster]))
        people.reject(is_blank, sampling.cluster, "missing: name the cluster")
    accepted = people.rejections.accepted
    weight = np.where(accepted, weight, 1.0)
    unit = sampling_units([values.labels(columns[name]) for name in sampling.columns], len(people))

    variables = variables.setting(WEIGHT, weight).setting(LOG_WEIGHT, np.log(weight))
    variables = replace(variables, labels={**variables.labels, SAMPLING_UNIT: unit})
    if not sampling.cluster:
        return SampledRows(variables, None)
    if woman is not None and _has_woman_in_several_units(woman[accepted], unit.codes[accepted]):
        people.rejections.seen.add(WOMAN_IN_SEVERAL_CLUSTERS)
    return SampledRows(variables, values.key_numbers(columns[sampling.cluster]))


def _has_woman_in_several_units(woman: Ints, unit: Ints) -> bool:
    _, first_row, number_of_woman = np.unique(woman, return_index=True, return_inverse=True)
    return bool((unit != unit[first_row][number_of_woman]).any())


def _as_drawn_people(exams: Units) -> Batch:
    """Return single exams as a batch of people, of which a design reads only the weights and the units."""
    unit = exams.variables.labels[SAMPLING_UNIT]
    present, codes = np.unique(unit.codes, return_inverse=True)
    no_time = np.zeros(len(exams))
    return Batch(
        entry_age=no_time,
        follow_up=no_time,
        event=np.zeros(len(exams), dtype=np.int8),
        horizon=no_time,
        sampling_weight=exams.variables.numbers[WEIGHT],
        units=Labels(codes, [unit.levels[code] for code in present]),
    )


def find_design(sampling: Sampling, limits: Limits) -> Computation[SamplingDesign]:
    """Find the design from the number of exams that were drawn in each sampling unit, in one pass."""
    return once(OverExams(FindSamplingDesign(sampling, limits), _as_drawn_people))


class Draws(NamedTuple):
    """The first two arguments of `SamplingDesign.variance_sums`, for some single exams."""

    weight: Floats
    unit: Ints

    @classmethod
    def of(cls, exams: Units, design: SamplingDesign) -> "Draws":
        """Return each exam's weight, and the position of its sampling unit in the design."""
        drawn = _as_drawn_people(exams)
        return cls(drawn.weight, design.unit_of(drawn))
