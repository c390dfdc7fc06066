"""Cross-validation of a case-control study.

Its rows have no follow-up, and its share of cases was chosen, so it says nothing of absolute risk. What it can
test is the relative risks. Each row gets a score: its log relative risk under the model that was fitted without
its fold. Then

- the slope of the log odds of being a case on the score says whether the relative risks are too spread out;
- the chance that a case has a higher score than a control says how well they discriminate.

Scores of different folds come from different models, so a case is compared only with controls of her own fold,
or of her own matched set. The standard errors take the scores as given, though each fold helped to fit the
scores of the others. So the interval of a concordance is too narrow where the terms predict little.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.core.metrics import MetricSpec, define_metric
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows, Row
from riskspark.core.statistic import Computation, together
from riskspark.fitting.concordance import matched_concordance, within_fold_auc
from riskspark.fitting.fitter import WHOLE, FitContext, Fitted
from riskspark.fitting.odds_ratios import fit_odds_ratios
from riskspark.fitting.risk_sets import BatchRows, RiskSets, UnmatchedRiskSet
from riskspark.fitting.row_source import GatherRows, RowSource
from riskspark.kernels.partial_likelihood import CASE, RegressionRows
from riskspark.statistics.batch import Batch
from riskspark.statistics.calibration.reversed_slope import check_slopes
from riskspark.statistics.inference import wald, why_not_estimated

LOG_ODDS_RATIO_SLOPE = define_metric(
    MetricSpec(
        name="log_odds_ratio_slope",
        label="calibration slope of the log odds ratio",
        definition=(
            "The coefficient of the out-of-fold log relative risk in a logistic regression of being a case, "
            "which is conditional on any matched sets and has the fit's adjusting terms. It is tested against "
            "1, and is below 1 where the relative risks are too spread out."
        ),
        reveals="the numbers of cases and of controls",
    )
)

Score = Callable[[Floats], Floats]
"""A function from the design matrix of a study's regression to each row's log relative risk."""


def linear_score(columns: Sequence[int], beta: Floats, centre: Floats, x: Floats) -> Floats:
    """Return beta (x - centre) over some columns. It adds term by term, so that equal rows always tie."""
    score = np.zeros(len(x))
    for column, coefficient, middle in zip(columns, beta, centre, strict=True):
        score += coefficient * (x[:, column] - middle)
    return score


@dataclass(kw_only=True)
class CaseControlFitted(Fitted):
    """A model that was fitted to a case-control study, with the way to score that study's rows."""

    risk_sets: RiskSets
    score: Score
    adjusting_columns: Sequence[int]
    """The columns of the design matrix that the regression on the score is adjusted for."""


@dataclass(frozen=True, eq=False)
class _Scored(UnmatchedRiskSet):
    """A study's rows with new columns: those that adjust, and last of all the out-of-fold score."""

    study: RiskSets
    score_by_fold: Sequence[Score]
    adjusting_columns: Sequence[int]

    @property
    def is_matched(self) -> bool:
        return self.study.is_matched

    def rows(self, batch: Batch, weight: Floats) -> BatchRows:
        rows, origin = self.study.rows(batch, weight)
        score = np.empty(len(rows.x))
        for fold in np.unique(rows.fold):
            in_fold = rows.fold == fold
            score[in_fold] = self.score_by_fold[fold](rows.x[in_fold])
        x = np.column_stack([rows.x[:, list(self.adjusting_columns)], score])
        return BatchRows(rows._replace(x=np.ascontiguousarray(x)), origin)


def _scored_rows(fold_fits: Sequence[Fitted]) -> _Scored:
    scores = []
    for fitted in fold_fits:
        assert isinstance(fitted, CaseControlFitted)
        scores.append(fitted.score)
        study, adjusting_columns = fitted.risk_sets, fitted.adjusting_columns
    return _Scored(
        (), study.time_scale, study.strata, study.event, study.keys, study, scores, adjusting_columns
    )


def _cases_and_controls(rows: RegressionRows) -> Ints:
    is_case = rows.ending == CASE
    return np.array([rows.multiplicity[is_case].sum(), rows.multiplicity[~is_case].sum()])


def _calibration_slope(source: RowSource, context: FitContext) -> Computation[Row]:
    """Regress being a case on the adjusting terms and the score, and test the score's coefficient against 1."""
    fit, _ = yield from fit_odds_ratios(source, context.design, WHOLE)
    score_column = len(source.centre) - 1
    terms = ["an adjusting term" for _ in range(score_column)] + ["the log relative risk"]
    reason = why_not_estimated(fit, terms, score_column)
    if reason:
        return {"metric": LOG_ODDS_RATIO_SLOPE.name, "note": reason}
    slope = wald(float(fit.estimate[score_column]), float(fit.se[score_column]), null=1.0)
    return {"metric": LOG_ODDS_RATIO_SLOPE.name, **slope}


def validate_case_control(model: str, fitted: Sequence[Fitted], context: FitContext) -> Computation[ResultRows]:
    """Return the rows of `metrics` that judge a model out of fold, or none if there are no folds.

    fitted: the `CaseControlFitted` of everyone, followed by that without each fold.
    """
    results = ResultRows()
    if not context.folds:
        return results
    scored = _scored_rows(fitted[1:])
    source = yield GatherRows(scored, context.rows, context.budget)
    counts = yield from source.total(_cases_and_controls)
    cases, controls = counts.tolist()
    concordance, slope = yield from together(
        matched_concordance(source) if scored.is_matched else within_fold_auc(source, cases, context),
        _calibration_slope(source, context),
    )
    results.notes += check_slopes(model, [slope])
    for row in (concordance, slope):
        results.add("metrics", model=model, grouping="overall", group="all", cells=(cases, controls), **row)
    results.notes.append(
        Note(
            "case_control_cross_validation",
            "{model}: each of {folds} folds was judged by relative risks that were fitted to the others. "
            "Intervals take those as given, so they are too narrow if the terms predict little. "
            "A case-control study cannot test absolute risks.",
            model=model,
            folds=context.folds,
        )
    )
    return results
