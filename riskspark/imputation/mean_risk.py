"""A fitted model for people who lack some predictors: each score is its mean over the imputed sets.

The sets are those of `prediction`, which never see the outcome. A complete row has the model's own scores.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import OLDEST_AGE, Floats, Ints, Mask
from riskspark.core.horizons import Horizon
from riskspark.fitting.fitter import study_of
from riskspark.fitting.risk_sets import BatchRows, RiskSets, UnmatchedRiskSet
from riskspark.formulas.reading import columns_of, read_variables
from riskspark.formulas.time_scale import SUPPLIED, TimeScale
from riskspark.imputation.prediction import PredictorImputer
from riskspark.imputation.variables import Variable
from riskspark.inputs import values
from riskspark.inputs.people import People, Rejections
from riskspark.kernels.sums import accumulated
from riskspark.models.base import AnyModel, Model, ModelBase, RiskModel
from riskspark.models.fitted.recalibrated import BuiltOnAnother
from riskspark.models.fitted.registry import on_bands
from riskspark.models.hazards import CohortHazards, Hazards, HazardsByCause, Scores, projected
from riskspark.statistics.batch import Batch

SPANS = 16
"""The time scale is cut into so many equal spans, within each of which the sets keep their weights."""
_SMALLEST_SURVIVAL = 1e-300


def averaged_over_sets(model: AnyModel, imputer: PredictorImputer, id_column: str) -> AnyModel:
    """Return a model that scores incomplete rows too. `id_column` has the ids that key the draws."""
    if isinstance(model, Model):
        return _MeanHazards(model, imputer, id_column)
    return _MeanRisks(model, imputer, id_column)


@dataclass(frozen=True)
class _FilledPeople:
    """A batch of people whose missing predictors are filled in."""

    everyone: People
    """The whole batch, with the values of the first set."""
    incomplete: Mask
    """The accepted rows that lack a predictor."""
    sets: Sequence[People]
    """Those rows alone, in each set."""

    def reject_unscorable(self) -> None:
        """Reject anyone whom the model has rejected in any set."""
        unscorable = np.zeros_like(self.incomplete)
        for people in self.sets:
            unscorable[self.incomplete] |= ~people.rejections.accepted
        self.everyone.reject(unscorable, None, "some imputed values give this row no risk: fill in its blanks")


class _Averaged(ModelBase, BuiltOnAnother):
    """What both kinds of averaged model share: the columns, and the filling in."""

    def __init__(self, model: AnyModel, imputer: PredictorImputer, id_column: str) -> None:
        self.base = model
        self.name = model.name
        self.notes = model.notes
        self._imputer = imputer
        self._id_column = id_column
        self._predictors = columns_of(imputer.formulas, SUPPLIED)
        self.columns = [*self._predictors, id_column]

    def _filled(self, people: People) -> _FilledPeople:
        supplied = TimeScale("age").supplied(people.entry_age)
        variables = read_variables(self._imputer.formulas, people, supplied, missing=True)
        targets = self._imputer.targets
        encoded = [target.encoded(variables) for target in targets]
        incomplete = np.isnan(encoded).any(axis=0) & people.rejections.accepted
        people.note(incomplete, "Missing predictors were imputed for scoring")

        columns = {name: people.labelled_column(name) for name in self._predictors}
        sets: list[People] = []
        if incomplete.any():
            entry_age = people.entry_age[incomplete]
            keys = values.key_numbers(people.raw_column(self._id_column))[incomplete]
            of_incomplete = {name: column.filter(incomplete) for name, column in columns.items()}
            for completed in self._imputer.completed_sets(variables[incomplete], entry_age, keys):
                imputed = {target.name: _as_column(target, target.encoded(completed)) for target in targets}
                if not sets:
                    for target, column in zip(targets, encoded, strict=True):
                        column[incomplete] = target.encoded(completed)
                        columns[target.name] = _as_column(target, np.nan_to_num(column))
                sets.append(People(of_incomplete | imputed, Rejections(len(entry_age)), entry_age))
        return _FilledPeople(People(columns, people.rejections, people.entry_age), incomplete, sets)


def _as_column(variable: Variable, encoded: Floats) -> pa.Array:
    """Return a variable's encoded values as a column of the input would hold them."""
    if variable.is_continuous:
        return pa.array(encoded)
    return pa.array(list(variable.levels or variable.values)).take(encoded.astype(np.int64))


def _with_means(scores: Scores, incomplete: Mask, scores_by_set: Sequence[Scores]) -> Scores:
    """Return the scores, with the mean over the sets in the incomplete rows."""
    averaged = {name: column.copy() for name, column in scores.items()}
    if scores_by_set:
        for name, column in averaged.items():
            column[incomplete] = sum(of_set[name] for of_set in scores_by_set) / len(scores_by_set)
    return averaged


class _MeanRisks(_Averaged, RiskModel):
    """A model of risks alone, averaged over the sets."""

    def __init__(self, model: RiskModel, imputer: PredictorImputer, id_column: str) -> None:
        super().__init__(model, imputer, id_column)
        self._model = model

    def covers(self, horizon: Horizon) -> bool:
        return self._model.covers(horizon)

    def scores(self, people: People, horizon: Horizon) -> Scores:
        filled = self._filled(people)
        scores = self._model.scores(filled.everyone, horizon)
        scores_by_set = [self._model.scores(completed, horizon) for completed in filled.sets]
        filled.reject_unscorable()
        return _with_means(scores, filled.incomplete, scores_by_set)


class _MeanHazards(_Averaged, Model):
    """A model of hazards, averaged over the sets. Its scores are exact means, and its hazards `_mixture`'s."""

    def __init__(self, model: Model, imputer: PredictorImputer, id_column: str) -> None:
        super().__init__(model, imputer, id_column)
        self._model = model

    def hazards(self, people: People) -> Hazards:
        filled = self._filled(people)
        of_everyone = self._model.hazards(filled.everyone)
        by_set = [self._model.hazards(completed) for completed in filled.sets]
        filled.reject_unscorable()
        mixture = _mixture(of_everyone, by_set, filled.incomplete, people.entry_age)
        mixture.years_elapsed = of_everyone.years_elapsed
        mixture.projection = partial(_mean_scores, of_everyone, by_set, filled.incomplete, people.entry_age)
        return mixture


def _mean_scores(
    of_everyone: Hazards,
    by_set: Sequence[Hazards],
    incomplete: Mask,
    entry_age: Floats,
    rows: Mask,
    years: Floats,
) -> Scores:
    """Return the scores of some `rows` of the batch, over their `years` from entry."""
    is_averaged = incomplete[rows]
    scores_by_set = [
        _scores(hazards, entry_age[incomplete], rows[incomplete], years[is_averaged]) for hazards in by_set
    ]
    return _with_means(_scores(of_everyone, entry_age, rows, years), is_averaged, scores_by_set)


def _scores(hazards: Hazards, entry_age: Floats, rows: Mask, years: Floats) -> Scores:
    return projected(hazards, CohortHazards(hazards, entry_age)[rows], rows, entry_age[rows], years)


class _Periods:
    """A model's periods, cut again at the edges of `SPANS` equal spans. They do not depend on the batch."""

    def __init__(self, hazards: Hazards) -> None:
        span_edges = np.linspace(hazards.ages[0], min(hazards.ages[-1], OLDEST_AGE), SPANS + 1)
        self.ages = np.union1d(hazards.ages, span_edges)
        self.baselines = on_bands(hazards.ages, hazards.baselines, self.ages)
        model_period = on_bands(hazards.ages, hazards.period, self.ages).astype(np.int64)
        starts_period = np.isin(self.ages[:-1], span_edges) | (np.diff(model_period, prepend=-1) != 0)
        self.of_band = np.cumsum(starts_period) - 1
        self._first_bands = np.flatnonzero(starts_period)
        self._model_period = model_period[starts_period]

    def spread(self, relative: Floats) -> Floats:
        """Return the model's relative hazards as [person, period]. One number for everyone stays as it is."""
        return relative[:, self._model_period] if relative.ndim else relative

    def baseline_hazard(self, stratum: Ints, start: Floats) -> Floats:
        """Return the cumulative baseline hazard after each person's start, as [cause, person, period]."""
        rates = np.nan_to_num(self.baselines)
        at_edges = accumulated(rates * np.diff(np.minimum(self.ages, OLDEST_AGE)))
        band = np.clip(np.searchsorted(self.ages, start, side="right") - 1, 0, len(self.ages) - 2)
        at_start = at_edges[:, stratum, band] + rates[:, stratum, band] * (start - self.ages[band])
        at_period_edges = at_edges[:, :, np.append(self._first_bands, -1)][:, stratum]
        return np.diff(np.maximum(at_period_edges, at_start[:, :, None]))


def _mixture(of_everyone: Hazards, by_set: Sequence[Hazards], incomplete: Mask, entry_age: Floats) -> Hazards:
    """Return hazards in which each incomplete row has those that give its mean risk.

    With the relative hazard r_m of a cause, and the chance S_m of no event yet, in set m:

        r(t) = sum of S_m(t) r_m(t) / sum of S_m(t)

    The sets with high hazards lose weight, because someone who stays free of events is less likely to have
    their values. The plain mean of r_m would expect too many events. S_m is taken halfway through the hazard of
    each period.
    """
    periods = _Periods(of_everyone)
    relatives = [periods.spread(relative) for relative in of_everyone.relatives]
    if by_set:
        start = np.zeros(incomplete.sum()) if of_everyone.from_entry else entry_age[incomplete]
        baseline_hazard = periods.baseline_hazard(of_everyone.stratum[incomplete], start)
        total_survival = np.zeros(baseline_hazard.shape[1:])
        weighted_relatives = np.zeros(baseline_hazard.shape)
        for hazards in by_set:
            relative = np.array(np.broadcast_arrays(*map(periods.spread, hazards.relatives)))
            hazard = (relative * baseline_hazard).sum(axis=0)
            survival = np.maximum(np.exp(hazard / 2 - np.cumsum(hazard, axis=1)), _SMALLEST_SURVIVAL)
            total_survival += survival
            weighted_relatives += survival * relative
        for cause, relative in enumerate(relatives):
            if relative.ndim:
                relative[incomplete] = weighted_relatives[cause] / total_survival
    return HazardsByCause(
        periods.ages,
        periods.baselines,
        relatives,
        stratum=of_everyone.stratum,
        period=periods.of_band,
        from_entry=of_everyone.from_entry,
    )


@dataclass(frozen=True, eq=False)
class MeanDesign(UnmatchedRiskSet):
    """A case-control study's rows, each with the mean of its columns over the sets of its own fold's imputer.

    A log relative risk is linear in the columns, so a row's is then its mean over the sets too.
    """

    study: RiskSets
    imputer_by_fold: Sequence[PredictorImputer]

    @classmethod
    def of(cls, study: RiskSets, imputer_by_fold: Sequence[PredictorImputer]) -> "MeanDesign":
        """Wrap the one risk set of an unmatched study."""
        return cls(
            study.formulas, study.time_scale, study.strata, study.event, study.keys, study, imputer_by_fold
        )

    def rows(self, batch: Batch, weight: Floats) -> BatchRows:
        """Make the regression's rows of one batch, which has one for each of its own."""
        with np.errstate(invalid="ignore"):
            rows, origin = self.study.rows(batch, weight)
        x = rows.x.copy()
        exposure = rows.exposure.copy()
        is_incomplete = np.isnan(x).any(axis=1) | np.isnan(exposure)
        for fold in np.unique(rows.fold[is_incomplete]):
            averaged = is_incomplete & (rows.fold == fold)
            x[averaged], exposure[averaged] = self._means(fold, batch[averaged], weight[averaged])
        return BatchRows(rows._replace(x=x, exposure=exposure), origin)

    def _means(self, fold: int, batch: Batch, weight: Floats) -> tuple[Floats, Floats]:
        imputer = self.imputer_by_fold[fold]
        study = study_of(batch)
        x = np.zeros((len(batch), len(self.terms)))
        exposure = np.zeros(len(batch))
        for variables in imputer.completed_sets(study.variables, batch.entry_age, study.person):
            rows = self.study.rows(replace(batch, study=replace(study, variables=variables)), weight).rows
            x += rows.x
            exposure += rows.exposure
        return x / len(imputer.chains), exposure / len(imputer.chains)
