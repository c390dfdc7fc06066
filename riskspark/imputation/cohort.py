"""The completed sets of a study whose predictors have missing values.

The fit to everyone has its own chains, and so has the fit without each fold, whose chains see only the other
folds. All of them condition on the outcome. The chains that score people are those of `prediction`.

Start-stop rows are imputed in two stages.

1. A variable that nobody has two values of is constant. A person who has it in any row has it in all of them.
   Otherwise she is given one value, from equations with one unit for each person. They have her outcome, her
   total cumulative hazard, and the first and last observed value of each variable that changes.
2. A variable that changes is then imputed in each row. Its equations have the row's other values, its event
   and cumulative hazard, and how and when the person's follow-up ended.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from riskspark.core.arrays import CENSORED, COMPETING, DISEASE, Floats
from riskspark.core.errors import listing
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.fitting.fitter import WHOLE, study_of
from riskspark.formulas.factor_values import FactorValues
from riskspark.formulas.formula import Formula
from riskspark.formulas.variables import Variables
from riskspark.imputation.chains import Chain, Incomplete, Trainer
from riskspark.imputation.compatible import SubstantiveModel, weight_as_predictor
from riskspark.imputation.design import ImputationDesign, partners_of
from riskspark.imputation.model_terms import fixed_formulas, without_time
from riskspark.imputation.outcome import (
    ENTRY_AGE,
    EVENT,
    EVENT_CODES,
    LOG_WEIGHT,
    START,
    STOP,
    HazardTerms,
    NelsonAalen,
    with_outcomes,
)
from riskspark.imputation.outcome_models import Response
from riskspark.imputation.prediction import PredictorImputer, without_outcomes
from riskspark.imputation.results import imputation_results
from riskspark.imputation.sample import TrainingSample, TrainingSamples, Units, draw_samples
from riskspark.imputation.sets import CompletedSets, Completion
from riskspark.imputation.settings import Imputation
from riskspark.imputation.start_stop import (
    FINAL_EVENT,
    FINAL_STOP,
    PersonProfile,
    RowsByPerson,
    last_value_name,
)
from riskspark.imputation.variables import Profile, Variable, names_read
from riskspark.statistics.batch import Batch

MOST_CROSSED_LEVELS = 20
"""A category with more levels than this is not multiplied by the hazard."""

_OF_A_ROW = (
    Variable(START, "continuous"),
    Variable(FINAL_EVENT, "nominal", values=EVENT_CODES),
    Variable(FINAL_STOP, "continuous"),
)
"""The further predictors of a value that changes."""


@dataclass(frozen=True)
class MissingData:
    """What the first pass shows.

    Each kind of sample has up to `imputation.sample` rows for everyone. With k folds it has k / (k - 1) times
    as many again, which the fits without a fold share.
    """

    profile: Profile
    factor_values: FactorValues
    people: TrainingSamples
    person_profile: PersonProfile | None
    rows: TrainingSamples | None
    """These two are for start-stop rows."""
    at_entry: TrainingSamples | None
    """People without their outcomes, if anyone is to be scored."""


@dataclass(frozen=True)
class ImputationPlan:
    """What a fit job asks of the imputation. It goes to the executors."""

    formulas: Sequence[Formula]
    """They name every variable: those of the models, the auxiliary ones and the strata."""
    predictor_formulas: Sequence[Formula]
    """Those among them that name what a person may be scored from."""
    strata: Sequence[str]
    settings: Imputation
    seed: int
    folds: int
    start_stop: bool
    predicts: bool
    """Whether anyone is to be scored."""

    def first_pass(self) -> Computation[MissingData]:
        """Find what is missing, and draw the samples, in one pass."""
        draw = partial(draw_samples, size=self.settings.sample, seed=self.seed, folds=self.folds)
        parts = yield from together(
            once(Total(self._profile)),
            once(Total(self._factor_values)),
            draw(self._people),
            once(Total(self._person_profile)) if self.start_stop else ready(None),
            draw(self._rows) if self.start_stop else ready(None),
            draw(self._at_entry, strata=1) if self.predicts else ready(None),
        )
        return MissingData(*parts)

    def _profile(self, batch: Batch) -> Profile:
        return Profile.of(self.formulas, study_of(batch).variables)

    def _factor_values(self, batch: Batch) -> FactorValues:
        return FactorValues.of(list(map(without_time, self.predictor_formulas)), study_of(batch).variables)

    def _person_profile(self, batch: Batch) -> PersonProfile:
        return RowsByPerson.of(self.formulas, batch).profile()

    def _people(self, batch: Batch) -> Iterator[Units]:
        yield RowsByPerson.of(self.formulas, batch).people() if self.start_stop else with_outcomes(batch)

    def _rows(self, batch: Batch) -> Iterator[Units]:
        yield RowsByPerson.of(self.formulas, batch).rows()

    def _at_entry(self, batch: Batch) -> Iterator[Units]:
        units = without_outcomes(batch)
        yield units[RowsByPerson.of(self.formulas, batch).first_rows] if self.start_stop else units


@dataclass(frozen=True, eq=False)
class _Equations:
    """Chained equations that condition on the outcome, as they were trained on one sample."""

    design: ImputationDesign
    hazard_terms: HazardTerms
    chains: Sequence[Chain]
    """There are none if these equations have nothing to impute."""
    traces: Floats | None


def _with_variables(batch: Batch, variables: Variables) -> Batch:
    return replace(batch, study=replace(study_of(batch), variables=variables))


def _complete_people(people: _Equations, number: int, batch: Batch) -> Batch:
    """Return a batch with one row for each person, as one set completes it."""
    if people not in batch.memo:
        batch.memo[people] = Incomplete(people.design, people.hazard_terms.added_to(with_outcomes(batch)))
    return _with_variables(batch, batch.memo[people].completed(people.chains[number]).variables)


@dataclass(frozen=True, eq=False)
class _TwoStages:
    """The equations that complete start-stop rows."""

    formulas: Sequence[Formula]
    constants: Sequence[Variable]
    """The constant variables that any row lacks."""
    people: _Equations
    rows: _Equations

    def complete(self, number: int, batch: Batch) -> Batch:
        """Return a batch as one set completes it."""
        by_person = RowsByPerson.of(self.formulas, batch)
        if self not in batch.memo:
            people = self.people.hazard_terms.added_to(by_person.people())
            rows = self.rows.hazard_terms.added_to(by_person.rows())
            batch.memo[self] = (people, Incomplete(self.people.design, people), rows)
        people, incomplete_people, rows = batch.memo[self]

        if self.people.chains:
            people = incomplete_people.completed(self.people.chains[number])
        variables = rows.variables
        for constant in self.constants:
            variables = constant.decoded(variables, constant.encoded(people.variables)[by_person.person_of_row])
        if self.rows.chains:
            incomplete_rows = Incomplete(self.rows.design, replace(rows, variables=variables))
            variables = incomplete_rows.completed(self.rows.chains[number]).variables
        return _with_variables(batch, variables)


class ImputedCohort:
    """Trains a fit job's chains on the driver."""

    def __init__(self, plan: ImputationPlan, data: MissingData) -> None:
        self._plan = plan
        self._data = data
        self._variables = data.profile.variables(plan.formulas, plan.settings.variables)
        changing = data.person_profile.changing if data.person_profile else frozenset()
        self._changing = [variable for variable in self._variables if variable.name in changing]
        self._constants = [variable for variable in self._variables if variable.name not in changing]
        self.results = ResultRows()
        """What is missing, and how the chains of the fit to everyone moved."""

        left_outs = range(WHOLE, plan.folds) if _any_missing(self._variables) else [WHOLE]
        complete = self._sets_of_start_stop_rows if plan.start_stop else self._sets_of_people
        people = data.people.of_everyone
        events = float(people.weight @ (people.units.stratum != CENSORED))
        self.sets = CompletedSets({left_out: complete(left_out) for left_out in left_outs}, events)

    def predictor_imputer(self, left_out: int) -> PredictorImputer | None:
        """Train the chains that score people, without one fold. Return None if nobody lacks a predictor."""
        plan = self._plan
        names = names_read(plan.predictor_formulas)
        predictors = [variable for variable in self._variables if variable.name in names]
        if self._data.person_profile:
            predictors = _recounted(predictors, self._data.person_profile.missing_at_entry)
        if not _any_missing(predictors):
            return None
        assert self._data.at_entry is not None
        sample = self._data.at_entry.without(left_out).units
        name = f"predictors of {_training_set_name(left_out)}"
        return PredictorImputer.trained(
            plan.predictor_formulas, predictors, sample, plan.settings, plan.seed, name
        )

    def _sets_of_people(self, left_out: int) -> list[Completion]:
        sample = self._data.people.without(left_out)
        name = _training_set_name(left_out)
        people = self._train(self._variables, self._variables, sample, NelsonAalen.of(sample), name)
        if left_out == WHOLE:
            self._report(self._variables, self._data.profile.rows, people, sample)
        return [partial(_complete_people, people, number) for number in range(len(people.chains))]

    def _sets_of_start_stop_rows(self, left_out: int) -> list[Completion]:
        data = self._data
        assert data.person_profile is not None and data.rows is not None
        name = _training_set_name(left_out)
        people_sample = data.people.without(left_out)
        rows_sample = data.rows.without(left_out)
        hazards = NelsonAalen.of(people_sample)

        never_observed = data.person_profile.never_observed
        constants = _recounted(self._constants, never_observed)
        first_values = _recounted(self._changing, never_observed)
        last_values = [replace(variable, name=last_value_name(variable.name)) for variable in first_values]
        people = self._train([*constants, *first_values, *last_values], constants, people_sample, hazards, name)
        rows = self._train(
            [*self._variables, *_OF_A_ROW],
            self._changing,
            rows_sample,
            hazards,
            f"rows of {name}",
            _counting_people(rows_sample.units),
        )
        if left_out == WHOLE:
            self._report(constants, data.person_profile.people, people, people_sample)
            self._report(self._changing, data.profile.rows, rows, rows_sample)
            self.results.notes += self._notes_on_stages()

        if not _any_missing(self._variables):
            return []
        incomplete_constants = [variable for variable in self._constants if variable.missing]
        stages = _TwoStages(self._plan.formulas, incomplete_constants, people, rows)
        return [partial(stages.complete, number) for number in range(self._plan.settings.sets)]

    def _train(
        self,
        variables: Sequence[Variable],
        wanted: Sequence[Variable],
        sample: TrainingSample,
        hazards: NelsonAalen,
        name: str,
        weight: Floats | None = None,
    ) -> _Equations:
        """Add the outcome to the `variables`, and run their chains if any of the `wanted` ones is missing."""
        plan = self._plan
        hazard_terms = HazardTerms(hazards, self._partners_of_hazard(variables))
        units = hazard_terms.added_to(sample.units)
        numbers = [ENTRY_AGE, LOG_WEIGHT, *hazard_terms.of(sample.units.variables)]
        outcome = [Variable(EVENT, "nominal", values=EVENT_CODES)]
        outcome += [Variable(number, "continuous") for number in numbers]
        design = ImputationDesign([*variables, *outcome], plan.formulas, EVENT, units.variables)
        if not _any_missing(wanted):
            return _Equations(design, hazard_terms, [], None)
        model = self._substantive_model(variables, sample)
        trainer = Trainer(design, units, plan.settings.sweeps, plan.seed, name, weight, model)
        return _Equations(design, hazard_terms, *trainer.chains(plan.settings.sets))

    def _substantive_model(self, variables: Sequence[Variable], sample: TrainingSample) -> SubstantiveModel:
        """Return a hazard for each cause, or a logistic regression if the study has no follow-up."""
        numbers = sample.units.variables.numbers
        predictors = [variable for variable in variables if variable.name not in (FINAL_EVENT, FINAL_STOP)]
        predictors.append(Variable(ENTRY_AGE, "continuous"))
        predictors += weight_as_predictor(LOG_WEIGHT, sample.units.variables, numbers[EVENT] == DISEASE)
        responses = [Response(EVENT, DISEASE)]
        if np.ptp(numbers[STOP]) > 0:
            responses = [Response.hazard_of(DISEASE), Response.hazard_of(COMPETING)]
        formulas = fixed_formulas(self._plan.predictor_formulas, self._data.factor_values)
        return SubstantiveModel(formulas, predictors, responses, sample.weight * np.exp(numbers[LOG_WEIGHT]))

    def _partners_of_hazard(self, variables: Sequence[Variable]) -> list[Variable]:
        """Return the complete variables that are strata, or that share a term with an incomplete one."""
        names = {*partners_of(variables, self._plan.formulas), *self._plan.strata}
        names.discard("entry_age")  # Every hazard is multiplied by it already.
        complete = [variable for variable in variables if variable.name in names and not variable.missing]
        return [variable for variable in complete if len(variable.labels) <= MOST_CROSSED_LEVELS]

    def _report(
        self, variables: Sequence[Variable], units: int, equations: _Equations, sample: TrainingSample
    ) -> None:
        self.results.include(imputation_results(variables, units, equations.design, equations.traces, sample))

    def _notes_on_stages(self) -> list[Note]:
        constants = [variable.name for variable in self._constants if variable.missing]
        changing = [variable.name for variable in self._changing if variable.missing]
        notes = []
        if constants:
            template = (
                "Nobody has two values of {columns}. So a blank took the value in the person's other rows, "
                "or else one imputed value for all of them, and `missing` counts those people."
            )
            notes.append(Note("imputed_by_person", template, columns=listing(constants)))
        if changing:
            template = "The values of {columns} change within a person, so each blank row was imputed."
            notes.append(Note("imputed_by_row", template, columns=listing(changing)))
        return notes


def _training_set_name(left_out: int) -> str:
    """Return the name that keys the random numbers of one training set's chains."""
    return "all" if left_out == WHOLE else f"all but {left_out}"


def _any_missing(variables: Sequence[Variable]) -> bool:
    return any(variable.missing for variable in variables)


def _recounted(variables: Sequence[Variable], missing: Counter[str]) -> list[Variable]:
    return [replace(variable, missing=missing[variable.name]) for variable in variables]


def _counting_people(rows: Units) -> Floats:
    """Return weights by which the rows without an event count for as many as the people who have them.

    Splitting follow-up more finely then makes no posterior narrower. The weights depend on the event alone,
    which is a predictor, so they bias no regression.
    """
    has_no_event = rows.stratum == CENSORED
    people = len(np.unique(rows.person[has_no_event]))
    return np.where(has_no_event, people / max(has_no_event.sum(), 1), 1.0)
