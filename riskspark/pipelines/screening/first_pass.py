"""All that a screening job learns in the pass that reads its input."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import Floats
from riskspark.core.errors import InputError
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.row_counts import RowCounts
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.formulas.factor_values import FactorValues
from riskspark.formulas.formula import Formula
from riskspark.imputation.sample import DrawSample, TrainingSample, Units
from riskspark.imputation.variables import Profile, Variable
from riskspark.kernels.sums import total_by
from riskspark.pipelines.screening.exams import (
    COMPETING,
    OUTCOME,
    UNKNOWN,
    Exams,
    OverExams,
    is_case,
    single_exams,
    weight_of,
)
from riskspark.pipelines.screening.prepare import Analysis
from riskspark.pipelines.screening.records import ANY_DIAGNOSIS_COUNTS
from riskspark.pipelines.screening.sampling import WOMAN_IN_SEVERAL_CLUSTERS, find_design
from riskspark.statistics.sampling import SamplingDesign

EXAM_COUNT = define_metric(
    MetricSpec(
        name="exams",
        label="exams",
        definition="The number of accepted exams, without weights. A row with a `count` stands for that many.",
        lowest=0.0,
        reveals="the number of exams",
    )
)

MOST_CASES = 500_000
"""The cases that come to the driver for the AUC. Of more, this many are drawn at random."""


@dataclass(frozen=True)
class OutcomeCounts:
    """How many exams have each outcome. These add."""

    by_outcome: Floats
    """The exams without the outcome, and with it."""
    by_competing: Floats
    """The exams without a competing event, with one, and with `UNKNOWN`."""
    weight_of_cases: float

    @classmethod
    def of(cls, exams: Units) -> "OutcomeCounts":
        """Count some single exams."""
        numbers = exams.variables.numbers
        return cls(
            by_outcome=total_by(numbers[OUTCOME].astype(np.int64), None, 2),
            by_competing=total_by(numbers[COMPETING].astype(np.int64), None, UNKNOWN + 1),
            weight_of_cases=float(weight_of(exams)[is_case(exams)].sum()),
        )

    def __add__(self, other: "OutcomeCounts") -> "OutcomeCounts":
        return OutcomeCounts(
            self.by_outcome + other.by_outcome,
            self.by_competing + other.by_competing,
            self.weight_of_cases + other.weight_of_cases,
        )

    @property
    def exams(self) -> float:
        """The number of exams."""
        return float(self.by_outcome.sum())

    @property
    def cases(self) -> float:
        """The number of exams with the outcome."""
        return self.events(OUTCOME)

    def events(self, response: str) -> float:
        """Return the number of exams in which `OUTCOME` or `COMPETING` is 1."""
        return float(self._by_value(response)[1])

    def known(self, response: str) -> float:
        """Return the number of exams in which `OUTCOME` or `COMPETING` is known."""
        return float(self._by_value(response)[:UNKNOWN].sum())

    def _by_value(self, response: str) -> Floats:
        return self.by_outcome if response == OUTCOME else self.by_competing


@dataclass(frozen=True)
class FirstPass:
    """What the first pass shows of the exams."""

    formulas: Sequence[Formula]
    """The formulas whose columns were read."""
    factor_values: FactorValues
    profile: Profile
    variables: dict[str, Variable]
    """The kind, the levels and the number missing of each of those columns."""
    counts: OutcomeCounts
    sample: TrainingSample
    """The exams that train the imputation and start the fits. If it has them all, the fits need no pass."""
    cases: TrainingSample
    """The exams with the outcome, up to `MOST_CASES`."""
    design: SamplingDesign | None
    """The sampling design, if the job gives `sampling`."""


def summarise_exams(analysis: Analysis) -> Computation[FirstPass]:
    """Make the first pass."""
    settings = analysis.settings
    formulas = analysis.all_formulas()
    design_if_any: Computation[Any] = ready(None)
    if settings.sampling:
        design_if_any = find_design(settings.sampling, settings.size_limits)
    factor_values, profile, counts, sample, cases, design = yield from together(
        once(OverExams(Total(partial(_factor_values, formulas)))),
        once(OverExams(Total(partial(_profile, formulas)))),
        once(OverExams(Total(OutcomeCounts.of))),
        once(DrawSample(single_exams, settings.imputation_keys.sample, settings.seed)),
        once(DrawSample(_cases_in_one_stratum, MOST_CASES, settings.seed)),
        design_if_any,
    )
    variables = profile.variables(formulas, settings.imputation_keys.variables)
    by_name = {variable.name: variable for variable in variables}
    return FirstPass(formulas, factor_values, profile, by_name, counts, sample, cases, design)


def _factor_values(formulas: Sequence[Formula], exams: Units) -> FactorValues:
    return FactorValues.of(formulas, exams.variables)


def _profile(formulas: Sequence[Formula], exams: Units) -> Profile:
    return Profile.of(formulas, exams.variables)


def _cases_in_one_stratum(batch: Exams) -> Iterator[Units]:
    """Yield the cases, so that each has the same chance of being drawn."""
    for exams in single_exams(batch):
        cases = exams[is_case(exams)]
        yield replace(cases, stratum=np.zeros_like(cases.stratum))


def refuse_unusable_exams(analysis: Analysis, counts: OutcomeCounts, row_counts: RowCounts) -> None:
    """Raise if the first pass has shown that the job cannot be done on these exams."""
    settings = analysis.settings
    if settings.diagnoses and ANY_DIAGNOSIS_COUNTS not in row_counts.seen:
        raise InputError("No woman with an exam has a diagnosis that counts: check records.types, and the ids.")
    if analysis.fitted_models and not 0 < counts.cases < counts.exams:
        raise InputError("The fit needs exams with the outcome and exams without: check the column outcome.")
    clusters_by_woman = settings.cluster == "person_id" or any(model.keys.robust for model in analysis.models)
    if clusters_by_woman and WOMAN_IN_SEVERAL_CLUSTERS in row_counts.seen:
        raise InputError(
            "Some woman's exams are in several sampling strata or clusters, so the errors cannot be clustered "
            "by woman. Give all of her exams the stratum and the cluster in which she was drawn."
        )
