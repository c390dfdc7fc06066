"""Imputation for a prediction, which may use nothing that was not known at entry.

The imputation for a fit must condition on the outcome, or it would bias the coefficients towards zero. A score
from those values would hold the outcome that it is to predict. So a person is scored from other chains, which
see only the models' own variables and the entry age. They leave out

- the event and the follow-up;
- the `auxiliary` columns, which may have been measured later;
- a person's later start-stop rows, which show that she survived;
- the sampling weight, which may depend on the outcome. It weights their regressions instead.

Their sample is drawn without regard to the outcome.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.fitting.fitter import study_of
from riskspark.formulas.formula import Formula
from riskspark.formulas.variables import Variables
from riskspark.imputation.chains import Chain, Incomplete, Trainer
from riskspark.imputation.design import ImputationDesign
from riskspark.imputation.outcome import ENTRY_AGE, with_numbers
from riskspark.imputation.sample import Units
from riskspark.imputation.settings import Imputation
from riskspark.imputation.variables import Variable
from riskspark.statistics.batch import Batch

_SAMPLING_WEIGHT = " sampling weight"


def _units(variables: Variables, entry_age: Floats, person: Ints, fold: Ints) -> Units:
    variables = with_numbers(variables, {ENTRY_AGE: entry_age})
    one_stratum = np.zeros(len(person), dtype=np.int8)
    return Units(variables, person, person, fold, np.ones(len(person)), one_stratum)


def without_outcomes(batch: Batch) -> Units:
    """Return a unit for each row of a batch, with its predictors and its sampling weight."""
    study = study_of(batch)
    variables = with_numbers(study.variables, {_SAMPLING_WEIGHT: batch.weight})
    return _units(variables, batch.entry_age, study.person, study.fold)


@dataclass(frozen=True)
class PredictorImputer:
    """Chained equations among the predictors alone."""

    formulas: Sequence[Formula]
    """They name the predictors."""
    design: ImputationDesign
    chains: Sequence[Chain]

    @classmethod
    def trained(
        cls,
        formulas: Sequence[Formula],
        predictors: Sequence[Variable],
        sample: Units,
        settings: Imputation,
        seed: int,
        name: str,
    ) -> "PredictorImputer":
        """Run the chains on a `sample` of the units that `without_outcomes` makes."""
        variables = [*predictors, Variable(ENTRY_AGE, "continuous")]
        design = ImputationDesign(variables, formulas, outcome="", sample=sample.variables)
        weight = sample.variables.numbers[_SAMPLING_WEIGHT]
        trainer = Trainer(design, sample, settings.sweeps, seed, name, weight / weight.mean())
        chains, _ = trainer.chains(settings.sets)
        return cls(formulas, design, chains)

    @property
    def targets(self) -> list[Variable]:
        """The predictors that anyone lacks."""
        return [self.design.variables[target] for target in self.design.targets]

    def completed_sets(self, variables: Variables, entry_age: Floats, person: Ints) -> Iterator[Variables]:
        """Yield some people's predictors as each set completes them. `person` keys their random numbers."""
        no_fold = np.zeros(len(person), dtype=np.int8)
        incomplete = Incomplete(self.design, _units(variables, entry_age, person, no_fold))
        for chain in self.chains:
            yield incomplete.completed(chain).variables
