"""A screening job. It reads the input once to impute and fit, and once more to project and validate."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from riskspark.core.arrays import CAUSES, Floats
from riskspark.core.errors import InputError, JobError, listing, suggest
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Total, once, ready, together
from riskspark.fitting.fitter import WHOLE, Estimates, fault_of
from riskspark.fitting.tables import regression_results
from riskspark.formulas.expressions import number_in
from riskspark.formulas.formula import Formula
from riskspark.formulas.reading import Seen, columns_of
from riskspark.imputation.chains import ImputationDesign, Trainer
from riskspark.imputation.results import imputation_results
from riskspark.imputation.sample import DrawSample, TrainingSample, Units
from riskspark.imputation.settings import Imputation
from riskspark.imputation.variables import Profile, Variable
from riskspark.inputs.values import spelling
from riskspark.kernels.sums import total_by
from riskspark.models.catalogue import check_names
from riskspark.pipelines.categories import Categories, FormulaReading
from riskspark.pipelines.kind import JobResults, Kind, PreparedJob, described
from riskspark.pipelines.passes import Passes, Steps, progress
from riskspark.pipelines.request import Inputs
from riskspark.pipelines.screening.cumulative import RoundRisk, Scenario, check_projected
from riskspark.pipelines.screening.exam_pass import ByModel, ExamPass
from riskspark.pipelines.screening.exams import (
    COMPETING,
    OUTCOME,
    OUTCOMES,
    UNKNOWN,
    Exams,
    Sets,
    in_sets,
    one_by_one,
    over_exams,
)
from riskspark.pipelines.screening.population import StandardPopulation
from riskspark.pipelines.screening.projection import Projection, case_risks
from riskspark.pipelines.screening.regression import Regression, RoundModel, regressions
from riskspark.pipelines.screening.report import REPORT
from riskspark.pipelines.screening.settings import ScreeningSettings
from riskspark.pipelines.screening.shape import MOST_SETS, shape_check
from riskspark.pipelines.screening.spread import ExamGroups
from riskspark.pipelines.validate.steps import VALIDATION_TABLES
from riskspark.statistics.pooling import Pooled
from riskspark.statistics.regression.newton import CONVERGED, Fit

MOST_CASES = 500_000
"""On the driver, for the AUC."""
IMPUTED, HELD_OUT = 1e-2, 2e-2
"""In passes, the solver's tolerance for an imputed set, and for a fold of one for each case. Its last step is
still taken, which leaves an error far below that of the imputation."""


def _seen(formulas: Sequence[Formula], units: Units) -> Seen:
    return Seen.of(formulas, units.variables)


def _profile(formulas: Sequence[Formula], units: Units) -> Profile:
    return Profile.of(formulas, units.variables)


def _outcomes(units: Units) -> Floats:
    """Exams by [outcome, competing]."""
    numbers = units.variables.numbers
    return total_by((3 * numbers[OUTCOME] + numbers[COMPETING]).astype(np.int64), None, 6).reshape(2, 3)


def _cases(exams: Exams) -> Iterator[Units]:
    return (replace(it, stratum=0 * it.stratum)[it.variables.numbers[OUTCOME] == 1] for it in one_by_one(exams))


def _itself(sums: ByModel) -> ByModel:
    return sums


class ScreeningJob(PreparedJob):
    task = "fit"
    models: Any

    def __init__(self, settings: ScreeningSettings, inputs: Inputs) -> None:
        self.job = settings
        self.entries = settings.models
        self._folder = inputs.folder
        self.categories: Collection[str] = ()
        self._build()
        self.table = inputs.open("input")
        self.dated = {name: inputs.open(name) for name in settings.related_tables()}
        self.notes = []
        self._categories = Categories(self._parse, self.notes)

    def _parse(self, categories: Collection[str]) -> FormulaReading:
        self.categories = categories
        self.parse_formulas()
        self.first_pass = self._first_pass()
        return FormulaReading(self.formulas(), self.first_pass)

    def closing_notes(self) -> Sequence[str]:
        return self._categories.unmatched_word_notes()

    def recorded_settings(self) -> dict[str, Any]:
        return self.recorded | {"models": described(self.models), "folds": len(self._folds)}

    def _build(self) -> list[Any]:
        job = self.job
        given = job.standard_population
        known = columns_of([it for entry in self.entries for it in self._model(entry).formulas], ())
        self._standard = None if given is None else StandardPopulation(given, self._folder, known)
        self._settings = job.imputation or Imputation()
        self.parse_formulas()
        check_names([model.name for model in self.models])
        read = {name for model in self.models for name in columns_of(model.formulas, ())}
        for column in (column for column in job.hold or () if column not in read - {"age", "interval"}):
            raise JobError(
                f"hold: no formula has {column!r} as a column that can be held.{suggest(column, read)}"
            )
        intervals = job.intervals or ([1.0, 2.0, 3.0] if "interval" in read else [])
        self._scenarios = [Scenario(interval, horizon) for horizon in job.horizons for interval in intervals]
        keys = ("horizons", "group_by", "age_bands", "standard_population", "hold")
        if not intervals and (unused := [key for key in keys if key in job.model_fields_set]):
            raise JobError(
                f"{listing(unused)} is for cumulative risk: put interval in the formula, or give `intervals`."
            )
        if job.asks_with("folds") and job.folds and all(model.given for model in self.models):
            raise JobError(
                "With your own coefficients nothing is fitted, so there is nothing to cross-validate: remove "
                "folds."
            )
        return self.models

    def parse_formulas(self) -> None:
        self.models = [self._model(entry) for entry in self.entries]
        named = [*self.job.group_by, *(self._standard.columns if self._standard else ())]
        self._auxiliary = [Formula.parse(self._settings.auxiliary, self.categories), Formula.parse("age")]
        read = columns_of([*self._auxiliary, *(it for model in self.models for it in model.formulas)], ())
        self._auxiliary += [Formula.parse(f"C(`{name}`)") for name in named if name not in read]

    def _model(self, entry: Any) -> RoundModel:
        keys = dict(entry) if isinstance(entry, Mapping) else {"type": entry}
        if keys.pop("type", "screening") != "screening":
            raise JobError("The models of a screening job have type: screening, and a formula.")
        name = str(keys.pop("name", None) or "screening")
        parsed = RoundModel.Keys.parse(keys, f"models.{name}")
        try:
            return RoundModel(name, parsed, self._folder, self.categories)
        except JobError as error:
            raise JobError(f"models.{name}: {error}") from None

    def formulas(self) -> list[Formula]:
        return [*(it for model in self.models for it in model.formulas), *self._auxiliary]

    def _first_pass(self, projections: Mapping[str, Projection] | None = None) -> Any:
        job, needs = self.job, dict[str, list[str]]()
        for model in (model for model in self.models if not model.given):
            more = ["person_id"] * model.keys.robust + ["competing"] * bool(model.keys.competing_formula)
            needs[f"the model {model.name}"] = ["outcome", *more]
        headers = {name: table.header for name, table in self.dated.items()}
        return ExamPass(job, self.formulas(), self.table.header, headers, needs, projections)

    def _look(self) -> Computation[list[Any]]:
        formulas, seed = self.formulas(), self.job.seed
        sums = (
            Total(partial(over_exams, it))
            for it in (partial(_seen, formulas), partial(_profile, formulas), _outcomes)
        )
        samples = DrawSample(one_by_one, self._settings.sample, seed), DrawSample(_cases, MOST_CASES, seed)
        return together(*map(once, sums), *map(once, samples))

    def execute(self, passes: Passes, run_id: str) -> Steps[JobResults]:
        job, found = self.job, ResultRows()
        seen, profile, self._counts, self._sample, cases = yield from self._categories.read(
            passes, lambda: passes.compute(self._look(), "Fitting")
        )
        if self.dated and ("diagnoses", "wanted") not in passes.row_counts.seen:
            raise InputError(
                "No woman with an exam has a diagnosis that counts: check records.types, and the ids."
            )
        for kind in job.records.types if job.records else ():
            if ("type", spelling(kind)) not in passes.row_counts.seen:
                found.notes.append(f"records.types lists {kind!r}, which no diagnosis has: check its spelling.")
        variables = {it.name: it for it in profile.variables(self.formulas(), self._settings.variables)}
        groups, fitted = self._groups(variables), [model for model in self.models if not model.given]
        self.recorded: dict[str, Any] = {
            "levels": {it.name: it.labels for it in groups.factors},
            "age_bands": groups.cuts,
            "standard_population": self._standard and self._standard.source,
        }
        self._folds = list(range(job.folds)) * bool(fitted)
        passes.stop_if_checking()
        self._sets = self._impute(list(variables.values()), found)
        cells = self._standard and self._standard.cells(variables)
        risks, judges, exams = yield from passes.compute(self._fit(fitted, seen, cells, found), "Fitting")
        for model in (model for model in self.models if model.given):
            risks[model.name] = [self._given(model, cause, seen, found) for cause in range(len(model.given))]
            judges[model.name] = {WHOLE: risks[model.name][0]} if "outcome" in self.first_pass.has else {}
        standard = (cells, cells.weights(exams, found.notes)) if cells else None
        held = self._held(profile, found)
        projections = {
            name: Projection(
                self._sets,
                risks[name],
                own,
                case_risks(self._sets, own, cases.units),
                self._scenarios,
                held,
                groups,
                standard,
            )
            for name, own in ((model.name, judges[model.name]) for model in self.models)
        }
        passes.read_with(self._first_pass(projections))
        by_model = yield from passes.compute(once(Total(_itself)), "Projecting")
        for (name, it), sums in zip(projections.items(), by_model.sums, strict=True):
            found.include(groups.findings(sums.spread, self._scenarios, len(self._sets)), model=name)
            if sums.judged:
                folds = [it.cases[k] for k in it.judges if k != WHOLE]
                method = "cross_validated" if folds else "apparent"
                found.include(sums.judged.findings(folds or [it.cases[WHOLE]], method), model=name)
            if self._scenarios and len(it.risks) < 2:
                found.notes.append(
                    f"{name}: it has no competing event, so its cumulative risk allows for none."
                )
        found.notes += self._remarks(cases)
        return JobResults(found)

    def _remarks(self, cases: TrainingSample) -> list[str]:
        remarks = []
        if not self._scenarios:
            remarks.append(
                "No formula has interval, and the job gives no `intervals`, so there is no cumulative risk."
            )
        if not cases.whole:
            remarks.append(f"The AUC compares all non-cases with a random {MOST_CASES:,} of the cases.")
        if self._folds and "person_id" not in self.first_pass.has:
            remarks.append("Without person_id, folds are drawn by exam, so a woman may be in several.")
        return remarks

    def _groups(self, variables: Mapping[str, Variable]) -> ExamGroups:
        job = self.job
        for name in (*job.group_by, *(self._standard.columns if self._standard else ())):
            if name == "age" or variables[name].kind == "continuous":
                raise InputError(
                    f"{name} is a number with many values, so it cannot make groups: add a column of its bands."
                )
        own = columns_of(
            [model.formulas[0] for model in self.models], ("age", "interval", "year", *(job.hold or ()))
        )
        names = (
            job.group_by
            if "group_by" in job.model_fields_set
            else [it for it in own if variables[it].kind != "continuous"]
        )
        return ExamGroups(
            job.age_bands,
            [variables[it] for it in names],
        )

    def _held(self, profile: Profile, found: ResultRows) -> Mapping[str, Any]:
        held, years = (
            dict(self.job.hold or {}),
            [*profile.values.get("year", ()), *map(number_in, profile.levels.get("year", ()))],
        )
        if self.job.hold != {} and "year" not in held and np.isfinite(years).any() and self._scenarios:
            held["year"] = latest = float(np.nanmax(years))
            found.notes.append(f"Cumulative risks hold year at its latest, {latest:g}; `hold` can change that.")
        if not all(model.given for model in self.models):
            wanted: dict[str, list[Any]] = {name: [value] for name, value in held.items()}
            for name, own in {"interval": [it.interval for it in self._scenarios], **wanted}.items():
                found.notes += check_projected(name, own, profile, self._sample.units.variables)
        return held

    def _impute(self, variables: list[Variable], found: ResultRows) -> Sets:
        settings, units, total = self._settings, self._sample.units, self._counts.sum()
        design = ImputationDesign([*variables, *OUTCOMES], self.formulas(), OUTCOME, units.variables)
        chains: dict[int, Any] = {left_out: [[]] for left_out in (WHOLE, *self._folds)}
        traces = None
        for left_out in chains if design.targets else ():
            progress.info(
                "Imputing %d sets%s", settings.sets, f" without fold {left_out + 1}" * (left_out != WHOLE)
            )
            trainer = Trainer(
                design, units[units.fold != left_out], settings.sweeps, self.job.seed, str(left_out)
            )
            chains[left_out], own = trainer.chains(settings.sets)
            traces = own if left_out == WHOLE else traces
        uncaptured = Variable("competing", "not imputed", missing=int(self._counts[:, UNKNOWN].sum()))
        listed = [*variables, *[uncaptured] * ("competing" in self.first_pass.has)]
        found.include(imputation_results(listed, total, design, traces, self._sample))
        found.add("metrics", metric="exams", estimate=total, grouping="overall", group="all", cells=(total,))
        return Sets(design, chains)

    def _given(self, model: RoundModel, cause: int, seen: Seen, found: ResultRows) -> RoundRisk:
        formula, beta, covariance = model.given[cause].matched(seen)
        found.include(
            regression_results(Estimates(CAUSES[cause], ["intercept", *formula.names], beta, covariance)),
            model=model.name,
        )
        return RoundRisk(formula, np.tile(beta, (len(self._sets), 1)))

    def _fit(
        self, models: list[RoundModel], seen: Seen, cells: Any, found: ResultRows
    ) -> Computation[tuple[Any, Any, Floats]]:
        """Each model's risks, its judges, and the mean number of exams in each cell of the standard
        population."""
        sets, sample, events = self._sets, self._sample, self._counts[:, 1].sum()
        if models and not 0 < self._counts[1].sum() < self._counts.sum():
            raise InputError(
                "The fit needs exams with the outcome and exams without: check the column outcome."
            )
        held, completed = sample.units if sample.whole else None, sets.completed(sample.units, WHOLE)
        first = replace(completed(0), count=sample.weight)
        fits = [
            (model, it)
            for model in models
            for it in regressions([seen.fix(f) for f in model.formulas[: 1 + bool(events)]], first)
        ]
        starts, numbers = [it.start(first) for _, it in fits], range(len(sets))

        def in_set(left_out: int) -> Computation[list[Any]]:
            tolerance = (
                CONVERGED
                if held or len(sets) == 1
                else IMPUTED
                if left_out == WHOLE
                else HELD_OUT * self._counts[1].sum()
            )
            each = (
                it.fit(start, tolerance) if left_out == WHOLE or it.response == OUTCOME else ready(None)
                for (_, it), start in zip(fits, starts, strict=True)
            )
            return together(*each, once(Total(cells.count)) if cells and left_out == WHOLE else ready(0))

        solved = yield from in_sets(
            sets, {(k, m): in_set(k) for k in (WHOLE, *self._folds) for m in numbers}, held
        )
        self._check(fits, solved, found)
        plans = {
            (WHOLE, m): together(
                *(
                    it.clustered(fit) if model.keys.robust else ready(fit)
                    for (model, it), fit in zip(fits, solved[WHOLE, m], strict=False)
                )
            )
            for m in numbers
        }
        final = yield from in_sets(sets, plans, held, by_woman=True)
        risks: dict[str, list[RoundRisk]] = {}
        judges: dict[str, dict[int, RoundRisk]] = {}
        for at, (model, it) in enumerate(fits):
            whole = [final[WHOLE, m][at].uncentred(np.append(0, it.centre)) for m in numbers]
            found.include(regression_results(self._estimates(it, whole)), model=model.name)
            risks.setdefault(model.name, []).append(
                RoundRisk(it.formula, np.array([fit.estimate for fit in whole]))
            )
            if it.response == OUTCOME:
                judges[model.name] = {
                    k: RoundRisk(
                        it.formula,
                        np.array(
                            [solved[k, m][at].uncentred(np.append(0, it.centre)).estimate for m in numbers]
                        ),
                    )
                    for k in (WHOLE, *self._folds)
                }
                for column in model.keys.check_shape:
                    even = sample.evenly(sample.units.stratum // 2)
                    found.include(
                        shape_check(it, column, [completed(m)[even] for m in numbers[:MOST_SETS]]),
                        model=model.name,
                    )
        return risks, judges, np.mean([solved[WHOLE, m][-1] for m in numbers], axis=0)

    def _check(
        self,
        fits: list[tuple[RoundModel, Regression]],
        solved: Mapping[tuple[int, int], list[Any]],
        found: ResultRows,
    ) -> None:
        """Folds that the job did not ask for are given up if one cannot be fitted."""
        for (left_out, _), each in solved.items():
            for (model, it), fit in zip(fits, each, strict=False):
                if fault := fit and fault_of(
                    fit, ["intercept", *it.formula.names], CAUSES[it.response != OUTCOME]
                ):
                    fault = (
                        f"The model {model.name}"
                        + f", without fold {left_out + 1}" * (left_out != WHOLE)
                        + f": {fault}"
                    )
                    if left_out == WHOLE or self.job.asks_with("folds"):
                        raise InputError(fault)
                    found.notes.append(f"There is no cross-validation. {fault}")
                    self._folds = []
                    return

    def _estimates(self, regression: Regression, fits: list[Fit]) -> Estimates:
        formula, first = regression.formula, fits[0]
        by_response = self._counts.sum(axis=int(regression.response == OUTCOME))
        groups = {term: [k + 1 for k in at] for term, at in formula.groups().items()}
        name, terms = CAUSES[regression.response != OUTCOME], ["intercept", *formula.names]
        found = Estimates(
            name, terms, first.estimate, first.covariance, by_response[1], groups, first.log_likelihood
        )
        if len(fits) == 1:
            return found
        each = np.array([it.estimate for it in fits]), np.array([it.covariance for it in fits])
        return found.pooled(Pooled.of(*each, max(by_response[:2].sum() - len(terms), 1)))


SCREENING = Kind(
    name="screening",
    settings=ScreeningSettings,
    prepare=ScreeningJob,
    model_keys=RoundModel.Keys,
    tables=(*VALIDATION_TABLES, "exams"),
    report=REPORT,
)
