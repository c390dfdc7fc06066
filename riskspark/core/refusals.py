"""The pairs of features that cannot go together, each with its statistical reason.

Every other pair that a kind of job offers works. The manual's table is made from this one, and a test tries
every pair.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from riskspark.core.errors import JobError
from riskspark.core.features import Feature


@dataclass(frozen=True)
class Refusal:
    """Two features that are refused together."""

    first: Feature
    second: Feature
    reason: str
    """Why the answer would be wrong or would mean nothing, as a whole sentence."""
    mend: str
    """What to do instead, as a whole sentence."""


_NO_FOLLOW_UP = "Cases and controls are chosen by their outcome, and have no follow-up."
_FROM_ENTRY = (
    "The model that it builds on predicts from the values at entry, "
    "so it has no hazard for a row that starts later with other values."
)
_INTERVALS_TOO_NARROW = (
    "A risk's interval would be too narrow: it needs the joint variance of the coefficients and the baseline "
    "between the imputed sets, which the pooled model does not keep."
)

REFUSALS = (
    Refusal(
        Feature.LANDMARKS,
        Feature.START_STOP,
        "A landmark holds each person's values fixed from then on, and start-stop rows let them change.",
        "Give the changing values as `measurements`, or remove the landmarks.",
    ),
    Refusal(
        Feature.CASE_CONTROL,
        Feature.COHORT_FIT,
        _NO_FOLLOW_UP,
        "Fit the other model to a cohort, in another job.",
    ),
    Refusal(Feature.CASE_CONTROL, Feature.LANDMARKS, _NO_FOLLOW_UP, "Remove the landmarks."),
    Refusal(Feature.CASE_CONTROL, Feature.START_STOP, _NO_FOLLOW_UP, "Give each person one row."),
    Refusal(
        Feature.CASE_CONTROL,
        Feature.HORIZONS,
        "Its ages are those at diagnosis or selection, from which a case has no risk to come.",
        "Score a cohort with the saved model, in a score job.",
    ),
    Refusal(
        Feature.CASE_CONTROL,
        Feature.UNKNOWN_CAUSES,
        "A case-control study has no competing events.",
        "Remove input.events.unknown.",
    ),
    Refusal(
        Feature.CASE_CONTROL,
        Feature.VALIDATION_KEYS,
        "Its share of cases was chosen, so it can test relative risks but not absolute ones.",
        "Remove the key, or validate the saved model in a cohort.",
    ),
    Refusal(
        Feature.MATCHED_SETS,
        Feature.WEIGHTS,
        "Conditioning on each set allows for how it was sampled, so matched sets take no weights.",
        "Remove `sampling`, and hide the column with input.columns: {weight: null}.",
    ),
    Refusal(
        Feature.MATCHED_SETS,
        Feature.UPDATED,
        "An update's regressions do not condition on the matched sets, so its odds ratios would be biased.",
        "Update the model in another job, with the matching factors in `given`.",
    ),
    Refusal(Feature.START_STOP, Feature.RECALIBRATED, _FROM_ENTRY, "Give each person one row, in another job."),
    Refusal(Feature.START_STOP, Feature.UPDATED, _FROM_ENTRY, "Give each person one row, in another job."),
    Refusal(
        Feature.IMPUTATION,
        Feature.UNKNOWN_CAUSES,
        "The imputation of causes needs complete predictors, and that of predictors needs known causes: "
        "doing either first would bias the coefficients.",
        "Fill in the missing values first.",
    ),
    Refusal(
        Feature.IMPUTATION,
        Feature.MATCHED_SETS,
        "The imputation does not condition on the matched sets, so it would bias the odds ratios.",
        "Fit without matched_set and adjust for the matching factors, or use the complete rows.",
    ),
    Refusal(
        Feature.IMPUTATION,
        Feature.UPDATED,
        "The imputation does not condition on the risk of the model that is updated, "
        "so it would bias the effects of the markers.",
        "Update the model on complete rows.",
    ),
    Refusal(Feature.IMPUTATION, Feature.RISK_INTERVALS, _INTERVALS_TOO_NARROW, "Remove one or the other."),
    Refusal(Feature.UNKNOWN_CAUSES, Feature.RISK_INTERVALS, _INTERVALS_TOO_NARROW, "Remove one or the other."),
    Refusal(
        Feature.FINE_GRAY,
        Feature.SEVERAL_ROWS,
        "A person stays in its risk sets after a competing event, when her changing values are not known.",
        "Give it one row for each person, or use cox.",
    ),
    Refusal(
        Feature.CHECK_SHAPE,
        Feature.WEIGHTS,
        "Its tests take a gap in deviance as chi-square, which fails in a weighted or clustered sample.",
        "Put the further terms in the formula, and read their Wald tests.",
    ),
)


def refuse_pairs(features: Collection[Feature], written_as: Mapping[Feature, str] | None = None) -> None:
    """Raise if a job asks for two features that cannot go together.

    `written_as` has the job's own words for a feature that stands for several keys.
    """
    names = written_as or {}
    for refusal in REFUSALS:
        if refusal.first in features and refusal.second in features:
            first = names.get(refusal.first, refusal.first)
            second = names.get(refusal.second, refusal.second)
            raise JobError(f"{first} cannot go with {second}. {refusal.reason} {refusal.mend}")
