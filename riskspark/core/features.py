"""The things that a job can ask for, of which some pairs cannot go together.

A job's keys and its fitters each state their own. `core/refusals.py` has the pairs.
"""

from enum import StrEnum


class Feature(StrEnum):
    """Something that a job can ask for. Its value is what a message calls it."""

    LANDMARKS = "landmarks"
    FOLDS = "folds"
    HORIZONS = "horizons"
    START_STOP = "start_stop"
    IMPUTATION = "imputation"
    UNKNOWN_CAUSES = "input.events.unknown"
    WEIGHTS = "sampling weights"
    VALIDATION_KEYS = "a key of validation, such as quintiles"
    RISK_INTERVALS = "risk_intervals"
    COHORT_FIT = "a model of a cohort"
    CASE_CONTROL = "a case-control fit"
    MATCHED_SETS = "matched_set"
    RECALIBRATED = "a recalibrated model"
    UPDATED = "an updated model"
    FINE_GRAY = "fine_gray"
    SEVERAL_ROWS = "several rows for one person"
    CHECK_SHAPE = "check_shape"
