"""The imputed sets of a screening job's exams, and computations that run in each of them.

The chained equations are those of `riskspark.imputation`, and are trained anew without each fold. Only their
use differs from a fit job's. No completed set is stored: rows are spelled out into single exams, the complete
ones are merged again into covariate patterns, and a chain is replayed on the rest whenever a pass needs it.

The chains of the fits see the outcomes, as they must for the coefficients to be right. A score must not, so an
exam is scored from other chains, which see only the models' own variables.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from riskspark.core.arrays import Floats, Mask
from riskspark.core.errors import InputError
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Several, Statistic, compute, in_step
from riskspark.fitting.fitter import WHOLE
from riskspark.imputation.chains import Chain, Incomplete, Trainer, with_more_sets
from riskspark.imputation.compatible import SubstantiveModel, weight_as_predictor
from riskspark.imputation.design import ImputationDesign
from riskspark.imputation.model_terms import fixed_formulas
from riskspark.imputation.outcome_models import Response
from riskspark.imputation.results import imputation_results
from riskspark.imputation.sample import TrainingSample, Units
from riskspark.imputation.variables import Variable, names_read
from riskspark.kernels.sums import patterns, total_by
from riskspark.pipelines.passes import progress
from riskspark.pipelines.screening.exams import COMPETING, OUTCOME, UNKNOWN, OverExams, is_case, weight_of
from riskspark.pipelines.screening.first_pass import FirstPass
from riskspark.pipelines.screening.prepare import Analysis
from riskspark.pipelines.screening.sampling import LOG_WEIGHT

R = TypeVar("R")

_OUTCOME_PREDICTORS = (
    Variable(OUTCOME, "binary", values=(0, 1)),
    Variable(COMPETING, "nominal", values=(0, 1, UNKNOWN)),
)
_WEIGHT_PREDICTOR = Variable(LOG_WEIGHT, "continuous")
_RESPONSES = (Response(OUTCOME), Response(COMPETING, unknown_code=UNKNOWN))
_CHAINS_FOR_SCORES = 3
"""The sets behind a score share the parameters of so many chains. Only their mean is used, not their spread."""


class TrainingSet(NamedTuple):
    """The exams outside one fold, as one imputed set completes them."""

    left_out: int
    """The fold that is left out, or `WHOLE`."""
    number: int
    """The number of the imputed set, from 0."""


Completer = Callable[[int], Units]
"""A function from the number of an imputed set to some exams as that set completes them."""


@dataclass(frozen=True)
class ImputedSets:
    """The chains that complete the exams. With nothing missing there is one set, whose chain is empty."""

    design: ImputationDesign
    chains: Mapping[int, Sequence[Chain]]
    """Each set's chain, by the fold that was left out of its training."""

    def __len__(self) -> int:
        return len(self.chains[WHOLE])

    def completer(self, exams: Units, left_out: int = WHOLE) -> Completer:
        """Make these exams ready to be completed by the chains that were trained without one fold."""
        incomplete = Incomplete(self.design, exams)
        chains = self.chains[left_out]
        return lambda number: incomplete.completed(chains[number])

    def lack_a_value(self, exams: Units) -> Mask:
        """Mark the exams that these chains have anything to draw for."""
        targets = [self.design.variables[target] for target in self.design.targets]
        return np.logical_or.reduce([np.isnan(target.encoded(exams.variables)) for target in targets])

    def as_patterns(self, exams: Units) -> Units:
        """Merge the complete exams that have the same values, weight and fold into one row with a count."""
        encoded = [variable.encoded(exams.variables) for variable in self.design.variables]
        columns = np.array([*encoded, exams.fold])
        complete = np.flatnonzero(~np.isnan(columns).any(axis=0))
        _, pattern = patterns(columns[:, complete])
        _, first_with_pattern = np.unique(pattern, return_index=True)

        count = exams.count.copy()
        count[complete] = 0
        count[complete[first_with_pattern]] = total_by(pattern, exams.count[complete])
        return replace(exams, count=count)[count > 0]

    def training_exams(self, exams: Units, training_sets: Sequence[TrainingSet]) -> Iterator[Units]:
        """Yield the part of these exams that is in each training set, so that one copy exists at a time."""
        prepared_fold = None
        for left_out, number in training_sets:
            if left_out != prepared_fold:
                outside_fold = exams if left_out == WHOLE else exams[exams.fold != left_out]
                complete = self.completer(outside_fold, left_out)
                prepared_fold = left_out
            yield complete(number)


def impute(
    analysis: Analysis, first_pass: FirstPass, folds: Sequence[int], has_competing: bool
) -> tuple[ImputedSets, ResultRows]:
    """Train the chains on the driver's sample, and again without each fold. Return them, and their report.

    The outcomes are among the predictors. In a weighted sample the regressions are weighted, and the log of
    the weight is a predictor too, as in a fit job.
    """
    settings = analysis.settings
    keys = settings.imputation_keys
    variables = list(first_pass.variables.values())
    sample = first_pass.sample
    predictors = [*variables, *_OUTCOME_PREDICTORS]
    if settings.sampling:
        predictors.append(_WEIGHT_PREDICTOR)
    design = ImputationDesign(predictors, first_pass.formulas, OUTCOME, sample.units.variables)

    chains: dict[int, Sequence[Chain]] = {left_out: [[]] for left_out in (WHOLE, *folds)}
    traces = {}
    if design.targets:
        for left_out in chains:
            which = "" if left_out == WHOLE else f" without fold {left_out + 1}"
            progress.info("Imputing %d sets%s", keys.sets, which)
            chains[left_out], traces[left_out] = _trainer(analysis, first_pass, design, left_out).chains(
                keys.sets
            )

    counts = first_pass.counts
    if has_competing:
        variables.append(Variable("competing", "not imputed", missing=int(counts.by_competing[UNKNOWN])))
    report = imputation_results(variables, counts.exams, design, traces.get(WHOLE), sample)
    return ImputedSets(design, chains), report


def _outside_fold(sample: TrainingSample, left_out: int) -> TrainingSample:
    kept = sample.units.fold != left_out
    if not kept.any():
        raise InputError("Every exam is in one fold: give folds: 0, or more women or clusters.")
    return TrainingSample(sample.units[kept], sample.weight[kept], sample.whole)


def _trainer(analysis: Analysis, first_pass: FirstPass, design: ImputationDesign, left_out: int) -> Trainer:
    settings = analysis.settings
    sample = _outside_fold(first_pass.sample, left_out)
    exams = sample.units
    weight = None
    predictors = list(first_pass.variables.values())
    if settings.sampling:
        weight = _weights_within_outcomes(exams)
        predictors += weight_as_predictor(LOG_WEIGHT, exams.variables, is_case(exams))
    formulas = fixed_formulas(analysis.model_formulas, first_pass.factor_values)
    model = SubstantiveModel(formulas, predictors, _RESPONSES, sample.weight * weight_of(exams))
    return Trainer(design, exams, settings.imputation_keys.sweeps, settings.seed, str(left_out), weight, model)


def impute_for_scores(analysis: Analysis, first_pass: FirstPass, folds: Sequence[int]) -> ImputedSets | None:
    """Train the chains that score exams: on all of them, and without each fold. Return None if none is needed.

    They see the models' variables and the age, and no outcome, auxiliary column or sampling weight. Their
    regressions are weighted to stand for all exams, which undoes any drawing by outcome.
    """
    settings = analysis.settings
    keys = settings.imputation_keys
    formulas = analysis.model_formulas
    names = {*names_read(formulas), "age"}
    predictors = [variable for name, variable in first_pass.variables.items() if name in names]
    if not (folds or analysis.scenarios) or not any(variable.missing for variable in predictors):
        return None
    design = ImputationDesign(predictors, formulas, outcome="", sample=first_pass.sample.units.variables)
    chains: dict[int, Sequence[Chain]] = {}
    for left_out in (WHOLE, *folds):
        sample = _outside_fold(first_pass.sample, left_out)
        weight = sample.weight * weight_of(sample.units)
        name = f"scores {left_out}"
        trainer = Trainer(design, sample.units, keys.sweeps, settings.seed, name, weight / weight.mean())
        trained, _ = trainer.chains(min(keys.sets, _CHAINS_FOR_SCORES))
        chains[left_out] = with_more_sets(trained, keys.sets)
    return ImputedSets(design, chains)


def _weights_within_outcomes(exams: Units) -> Floats:
    """Return the sampling weights, scaled to a mean of 1 among the exams that have the same outcomes.

    The regressions condition on the outcomes, so drawing by outcome does not bias them. To weight for that too
    would only make the cases count for less than they are, and the parameters' draws too wide.
    """
    weight = weight_of(exams)
    exams_in_stratum = total_by(exams.stratum, None)[exams.stratum]
    weight_of_stratum = total_by(exams.stratum, weight)[exams.stratum]
    return weight * exams_in_stratum / weight_of_stratum


@dataclass(frozen=True)
class _InTrainingSets(Statistic[Units, list[Any], list[Any]]):
    """One statistic for each of some training sets."""

    sets: ImputedSets
    training_sets: Sequence[TrainingSet]
    statistics: Several[Units]

    def summarise(self, batch: Units) -> list[Any]:
        completed = self.sets.training_exams(batch, self.training_sets)
        return [
            statistic.summarise(exams)
            for statistic, exams in zip(self.statistics.parts, completed, strict=True)
        ]

    def merge(self, left: list[Any], right: list[Any]) -> list[Any]:
        return self.statistics.merge(left, right)

    def finish(self, summary: list[Any]) -> list[Any]:
        return self.statistics.finish(summary)


def in_training_sets(
    sets: ImputedSets,
    computations: Mapping[TrainingSet, Computation[R]],
    sample: TrainingSample,
    *,
    as_patterns: bool,
) -> Computation[dict[TrainingSet, R]]:
    """Run a computation in each training set: on the driver if `sample` has every exam, or else in passes.

    `as_patterns` is for sums in which it does not matter whose an exam is, or where it was drawn.
    """
    training_sets = list(computations)
    if sample.whole:
        exams = sets.as_patterns(sample.units) if as_patterns else sample.units
        completed = sets.training_exams(exams, training_sets)
        return {
            training_set: compute(computation, partial(_summarise, its_exams))
            for (training_set, computation), its_exams in zip(computations.items(), completed, strict=True)
        }

    def shared_pass(statistics: dict[int, Statistic[Any, Any, Any]]) -> Statistic[Any, Any, list[Any]]:
        unfinished = [training_sets[position] for position in statistics]
        in_each = _InTrainingSets(sets, unfinished, Several(list(statistics.values())))
        return OverExams(in_each, sets.as_patterns if as_patterns else None)

    results = yield from in_step(list(computations.values()), shared_pass)
    return dict(zip(training_sets, results, strict=True))


def _summarise(exams: Units, statistic: Statistic[Units, Any, Any]) -> Any:
    return statistic.summarise(exams)
