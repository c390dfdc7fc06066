"""A fit job. It reads the input once to fit; and once more, if asked, to score it or to cross-validate."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
import pyarrow as pa

from riskspark import __version__
from riskspark.core.arrays import rounded
from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, Several, Through, compute, once, ready, together
from riskspark.engine.base import InputRows, ProcessedBatch
from riskspark.fitting import cohort
from riskspark.fitting.case_control import CaseControl, FromLiterature
from riskspark.fitting.fitter import FitContext, Fitted, Fitter
from riskspark.fitting.influence import each_once
from riskspark.fitting.logistic_recalibration import RiskRecalibration
from riskspark.fitting.recalibration import Recalibration, RecalibrationKeys
from riskspark.fitting.tables import fit_results, imputation_results
from riskspark.fitting.updating import UpdateKeys, Updating
from riskspark.formulas.formula import Formula
from riskspark.imputation import cohort as imputation
from riskspark.imputation.causes import impute_causes
from riskspark.imputation.sets import Completion, pooled_fit
from riskspark.inputs.cohort import Outcome
from riskspark.models.base import AnyModel
from riskspark.models.catalogue import FITTED, build_model, check_names, parse_model_entry, self_contained
from riskspark.models.fitted.literature import Literature
from riskspark.pipelines.cohort.row_scorer import RowScorer
from riskspark.pipelines.cohort.study import StudyReader
from riskspark.pipelines.formula_run import FormulaRun
from riskspark.pipelines.run import progress
from riskspark.statistics.batch import Batch
from riskspark.statistics.sampling import FindSamplingDesign, SamplingDesign

BUDGET_MB, BUDGET_VARIABLE = 512.0, "RISKSPARK_DRIVER_BUDGET_MB"


def _with_ties_kept(batch: Batch) -> Batch:
    """A fit's last bits depend on the order of its sums. Without them, risks that are equal in exact arithmetic
    stay tied, and deciles are the same on any partitions."""
    predictions = {
        name: replace(
            it, risks=rounded(it.risks, 36), later={h: rounded(risk, 36) for h, risk in it.later.items()}
        )
        for name, it in batch.predictions.items()
    }
    return replace(batch, predictions=predictions)


class _CrossValidated:
    """Scores each fold's rows with the models that were fitted without it."""

    def __init__(self, passes: Sequence[RowScorer]) -> None:
        self._passes = passes

    def __call__(self, rows: InputRows) -> ProcessedBatch:
        fold = self._passes[0].folds(rows)
        pieces = [self._passes[k](rows[fold == k]) for k in np.unique(fold)]
        tables = {name: pa.concat_tables(it.tables[name] for it in pieces) for name in pieces[0].tables}
        batches = [_with_ties_kept(it.batch) for it in pieces if it.batch is not None]
        return ProcessedBatch(
            tables, Batch.joined(batches) if batches else None, reduce(add, (it.row_counts for it in pieces))
        )


def _described(value: Any) -> Any:
    """An entry of `models` as provenance: a table or an object by its kind alone."""
    if isinstance(value, dict):
        return {str(key): _described(each) for key, each in value.items() if key != "definition"}
    if isinstance(value, list | tuple | range | np.ndarray):
        return list(map(_described, value))
    if isinstance(value, np.generic):
        return value.item()
    plain = value is None or isinstance(value, str | int | float | Path)
    return value if plain else "a DataFrame" if isinstance(value, pd.DataFrame) else type(value).__name__


class FitRun(FormulaRun):
    def _build(self) -> list[AnyModel]:
        """The models that each row is checked against as the fit reads it."""
        job = self.job
        self._scores = bool(job.folds) or "horizons" in job.model_fields_set
        self._budget = _budget(job.driver_budget_mb)
        self._fixed: dict[int, AnyModel] = {}
        for at, entry in enumerate(self.entries):
            if parse_model_entry(entry)[0] not in FITTED:
                self._fixed[at] = build_model(entry, self.request.folder)
        self._bases = [(self.entries[at], model) for at, model in self._fixed.items()]
        self.parse_formulas()
        check_names([it.name for it in (*self._fixed.values(), *self._recipes.values())])
        kinds = {type(recipe) for recipe in self._recipes.values()}
        if not kinds:
            raise JobError(f"A fit job needs a model to fit: give one of the types {listing(FITTED)}.")
        if self._fixed and not self._scores:
            raise JobError(
                f"{listing(it.name for it in self._fixed.values())} needs no fit: remove it, or add folds to "
                "compare it."
            )
        sets = {recipe.matched_set for recipe in self._recipes.values()}
        needs = {recipe.outcome for recipe in self._recipes.values()}
        if "event" in needs and (
            len(needs) > 1 or len(sets) > 1 or self._scores or job.start_stop or job.landmarks
        ):
            raise JobError(
                "A case-control study is no cohort: its job takes no folds, horizons, landmarks or start_stop, "
                "no model of a cohort, and one matched_set."
            )
        if job.start_stop and (
            kinds & {Recalibration, RiskRecalibration, Updating} or self._outcome != "follow_up"
        ):
            raise JobError(
                "start_stop is for piecewise, cox and fine_gray: fit the other models in another job."
            )
        intervals = any(dict(it).get("risk_intervals") for it in self._keys)
        if (job.imputation or job.imputes_causes) and (sets != {None} or intervals or Updating in kinds):
            raise JobError(
                "A fit with imputation, of values or of causes, takes no matched_set, risk_intervals or "
                "updated model: remove one or the other."
            )
        if job.imputes_causes and self._outcome == "event":
            raise JobError("A case-control study has no competing events: remove input.events.unknown.")
        if job.imputation and not any(recipe.formulas for recipe in self._recipes.values()):
            raise JobError("imputation is for the columns of a formula that is fitted to the input: remove it.")
        if job.sampling and self._outcome == "none":
            raise JobError("No model here is fitted to the input, so remove `sampling`.")
        if job.input.events and self._outcome in ("none", "weight"):
            raise JobError("No model here is fitted to events, so remove input.events.")
        return [model for _, model in self._bases]

    def parse_formulas(self) -> None:
        recipes, folder, self._keys = {}, self.request.folder, []
        for at, (kind, name, given) in enumerate(map(parse_model_entry, self.entries)):
            if at in self._fixed:
                continue
            where = f"models.{name or kind}"
            keys_of: Any = {
                "case_control": CaseControl.Keys,
                "relative_risks": Literature.Keys,
                "updated": UpdateKeys,
                **cohort.KEYS,
            }
            keys = keys_of.get(kind, RecalibrationKeys).parse(given, where)
            self._keys.append(keys)
            try:
                recipes[at] = self._recipe(kind, keys, folder)
            except JobError as error:
                raise JobError(f"{where}: {error}") from None
            recipes[at].name = name or kind
        self._recipes, imputing = (
            recipes,
            self.job.unknown_cause if self.job.imputes_causes else self.job.imputation,
        )
        self._auxiliary = [Formula.parse(imputing.auxiliary, self.categories)] if imputing else []
        self._strata = list(
            dict.fromkeys(name for it in recipes.values() for name in (*it.label_columns, *it.by.columns))
        )
        if self.job.imputation:  # what the baseline depends on is as much a predictor as any term
            self._auxiliary += [Formula.parse(f"C(`{name}`)") for name in self._strata]

    def _recipe(self, kind: str, keys: Any, folder: Path) -> Fitter:
        if kind in cohort.KEYS:
            return cohort.CohortFitter(kind, keys, folder, self.categories)
        if kind == "case_control":
            return CaseControl(keys, folder, self.categories)
        if kind == "relative_risks":
            return FromLiterature(keys, folder)
        base = self._base(keys.model)
        entry = self_contained(keys.model, base, folder)
        if kind == "updated":
            return Updating(keys, base, entry, self.categories)
        return (
            RiskRecalibration(self.job, base, entry)
            if keys.method == "logistic"
            else Recalibration(keys, folder, base, entry)
        )

    def _base(self, entry: Any) -> AnyModel:
        """One that the job has already is not computed twice."""
        for known, model in self._bases:
            if known is entry or (isinstance(entry, str) and isinstance(known, str) and known == entry):
                return model
        model = build_model(entry, self.request.folder)
        while model.name in [other.name for _, other in self._bases]:
            model.name += "'"
        self._bases.append((entry, model))
        return model

    @property
    def _outcome(self) -> Outcome:
        needs: list[Outcome] = [recipe.outcome for recipe in self._recipes.values()]
        return "follow_up" if self.job.folds else max(needs, key=get_args(Outcome).index)

    def _pass(self, models: Sequence[AnyModel], fitting: bool) -> RowScorer:
        at_horizons = self._scores or any(isinstance(it, RiskRecalibration) for it in self._recipes.values())
        job = self.job if at_horizons else self.job.model_copy(update={"horizons": []})
        reader = StudyReader(job, list(self._recipes.values()), self._auxiliary)
        return RowScorer(job, models, self.headers, reader, self._outcome, fitting)

    def _first_pass(self) -> RowScorer:
        return self._pass(self.models, fitting=True)

    def formulas(self) -> list[Formula]:
        own = [formula for recipe in self._recipes.values() for formula in recipe.formulas]
        return [*own, *self._auxiliary]

    def _fits(self, found: ResultRows) -> Computation[list[list[Fitted]]]:
        job, recipes = self.job, list(self._recipes.values())
        design: Any = job.sampling and FindSamplingDesign(job.sampling)
        looks, design, to_impute = yield from together(
            together(*(recipe.look() for recipe in recipes)),
            once(Through(design, each_once) if job.start_stop else design)
            if design
            else ready(SamplingDesign(self.weighted)),
            # Even with nothing to ask, the input is read.
            imputation.first_look(self.formulas(), job.imputation, job.seed)
            if job.imputation
            else impute_causes(self.formulas(), job.unknown_cause.sets, job.seed)
            if job.imputes_causes
            else once(Several([])),
        )
        self.notes += [] if job.folds else design.notes
        rows = self.row_counts.rows - self.row_counts.rejected
        context = FitContext(design, rows, job.folds or 0, job.start_stop, self._budget / len(recipes))
        completed: Sequence[Completion] = []
        if job.imputes_causes:
            completed, self.notes = to_impute.sets, self.notes + to_impute.notes
        if job.imputation:
            progress.info("Imputing %d sets", job.imputation.sets)
            sets = imputation.ImputedCohort(self.formulas(), self._strata, job.imputation, job.seed, *to_impute)
            found.include(imputation_results(sets.variables, rows, sets.design, sets.traces, to_impute[1]))
            completed = sets.sets
        plans = [
            pooled_fit(
                completed if recipe.formulas or (job.imputes_causes and recipe.base) else [],
                recipe,
                look,
                context,
            )
            for recipe, look in zip(recipes, looks, strict=True)
        ]
        return (yield from together(*map(_named, recipes, plans)))

    def findings(self, run_id: str) -> ResultRows:
        self.activity, found = "Fitting", ResultRows()
        fitted = self.until_read(lambda: compute(self._fits(found), self.aggregate))
        fits, used = (
            dict(zip(self._recipes, fitted, strict=True)),
            self.row_counts.rows - self.row_counts.rejected,
        )
        for at, (whole, *_) in fits.items():
            for each in fits[at]:
                each.model.name = self._recipes[at].name
            whole.model.provenance = self._provenance(run_id, self.entries[at], used, whole)
            found.include(fit_results(whole, self._recipes[at].published, not self.job.min_cell_count))
            found.add("saved_models", model=whole.model.name, definition=whole.model.to_json())
            self.saved.append(whole.model)
        if self.job.min_cell_count:
            found.notes.append(
                "min_cell_count leaves out the baseline curves, but does not cover the saved models."
            )

        def models(fold: int) -> list[AnyModel]:
            return [fits[at][fold].model if at in fits else self._fixed[at] for at in range(len(self.entries))]

        self.models = models(0)
        if not self._scores:
            self.notes += [f"{model.name}: {note}." for model in self.saved for note in model.notes]
            return found
        if not self.job.folds:
            self.read_again(self._pass(self.models, fitting=False))
            self.aggregate(Several([]))
        else:
            passes = [self._pass(models(k + 1), fitting=False) for k in range(self.job.folds)]
            self.read_again(passes[0], _CrossValidated(passes))
            self.choose_analyses()
            found.include(self.validation())
            found.notes.append(
                f"Scores and validation are cross-validated: each of {self.job.folds} folds was scored by "
                "models "
                "fitted to the others. Intervals take those risks as given. The coefficients and saved "
                "models are "
                "from everyone."
            )
        if unscored := used - (self.row_counts.rows - self.row_counts.rejected):
            found.notes.append(
                f"The fits used {unscored:,} people who could not be scored, and so are in `rejected`."
            )
        return found

    def _provenance(self, run_id: str, entry: Any, rows: int, fitted: Fitted) -> dict[str, Any]:
        job, regressions = self.job, [it for it in fitted.estimates if it.is_regression]
        found = {
            "riskspark": __version__,
            "fitted_at": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}",
            "job": job.name,
            "run_id": run_id,
            "input": self.table.name,
            "input_identity": self.table.identity,
            "rows": rows,
            "events": {it.fit: int(it.events or 0) for it in regressions},
            "weighted": self.weighted,
            "imputation": job.imputation and job.imputation.model_dump() | {"seed": job.seed},
            "sampling": job.sampling and job.sampling.model_dump(),
            "keys": _described(entry if isinstance(entry, str) else dict(entry)),
            "standard_errors": {
                it.fit: dict(zip(it.terms, np.sqrt(np.diag(it.covariance)).tolist(), strict=True))
                for it in regressions
            },
            "notes": fitted.notes,
        }
        return json.loads(json.dumps(found, default=str), parse_constant=lambda _: None)


def _named(recipe: Fitter, plan: Computation[list[Fitted]]) -> Computation[list[Fitted]]:
    try:
        return (yield from plan)
    except JobError as error:  # found only now, so the data is as much to blame as the job
        raise InputError(f"The model {recipe.name}: {error}") from None


def _budget(given: float | None) -> float:
    """In bytes."""
    text = os.environ.get(BUDGET_VARIABLE) or BUDGET_MB
    try:
        megabytes = float(text) if given is None else given
    except ValueError:
        megabytes = math.nan
    if not megabytes >= 0:
        raise JobError(f"{BUDGET_VARIABLE} is {text!r}: set it to a number of megabytes, 0 or more.")
    return megabytes * 2**20
