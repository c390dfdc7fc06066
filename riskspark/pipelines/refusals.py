"""The pairs of features that cannot go together, each with its statistical reason.

Every other pair that a kind of job offers works. The manual's table is made from this one, and a test tries
every pair.
"""

from collections.abc import Collection
from dataclasses import dataclass
from enum import StrEnum

from riskspark.core.errors import JobError


class Feature(StrEnum):
    """Something that a job can ask for. Its value is what a message calls it."""

    LANDMARKS = "landmarks"
    FOLDS = "folds"
    HORIZONS = "horizons"
    START_STOP = "start_stop"
    IMPUTATION = "imputation"
    UNKNOWN_CAUSES = "input.events.unknown"
    RISK_INTERVALS = "risk_intervals"
    COHORT_FIT = "a model of a cohort"
    CASE_CONTROL = "a case-control fit"
    MATCHED_SETS = "matched_set"
    RECALIBRATED = "a recalibrated model"
    UPDATED = "an updated model"


@dataclass(frozen=True)
class Refusal:
    """Two features that are refused together."""

    first: Feature
    second: Feature
    reason: str
    """Why no right answer exists, as a whole sentence."""
    mend: str
    """What to do instead, as a whole sentence."""


_NO_FOLLOW_UP = "Cases and controls are chosen by their outcome, and have no follow-up."
_FROM_ENTRY = (
    "The model that it builds on predicts from the values at entry, "
    "so it has no hazard for a row that starts later with other values."
)
_NO_JOINT_COVARIANCE = (
    "A risk's standard error needs the joint covariance of the coefficients and the baseline, "
    "and Rubin's rules are applied to the coefficients alone."
)
_UPDATE_IS_NOT_POOLED = (
    "An update is solved so that it keeps the risks of the model that it builds on, and a mean of several such "
    "solutions does not keep them."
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
    Refusal(Feature.START_STOP, Feature.RECALIBRATED, _FROM_ENTRY, "Give each person one row, in another job."),
    Refusal(Feature.START_STOP, Feature.UPDATED, _FROM_ENTRY, "Give each person one row, in another job."),
    Refusal(
        Feature.IMPUTATION,
        Feature.UNKNOWN_CAUSES,
        "Causes are imputed from the predictors and predictors from the causes, so neither can go first.",
        "Fill in the missing values first.",
    ),
    Refusal(
        Feature.IMPUTATION,
        Feature.MATCHED_SETS,
        "The imputation does not condition on the matched sets, so it would bias the odds ratios.",
        "Fit without matched_set and adjust for the matching factors, or use the complete rows.",
    ),
    Refusal(Feature.IMPUTATION, Feature.RISK_INTERVALS, _NO_JOINT_COVARIANCE, "Remove one or the other."),
    Refusal(Feature.UNKNOWN_CAUSES, Feature.RISK_INTERVALS, _NO_JOINT_COVARIANCE, "Remove one or the other."),
    Refusal(Feature.IMPUTATION, Feature.UPDATED, _UPDATE_IS_NOT_POOLED, "Update the model on complete rows."),
    Refusal(
        Feature.UNKNOWN_CAUSES, Feature.UPDATED, _UPDATE_IS_NOT_POOLED, "Update the model on known causes."
    ),
)


def refuse_pairs(features: Collection[Feature]) -> None:
    """Raise if a job asks for two features that cannot go together."""
    for refusal in REFUSALS:
        if refusal.first in features and refusal.second in features:
            raise JobError(f"{refusal.first} cannot go with {refusal.second}. {refusal.reason} {refusal.mend}")
