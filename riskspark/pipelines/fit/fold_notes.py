"""What a cross-validated fit says about its folds: which models were refitted, and what pooling them does."""

from collections.abc import Sequence

from riskspark.core.errors import listing
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.statistics.calibration.reversed_slope import check_slopes


def cross_validation_notes(
    folds: int, refitted: Sequence[str], fixed: Sequence[str], bases: Sequence[str]
) -> list[Note]:
    """Say which models were cross-validated.

    `refitted` models were fitted without each fold. `fixed` ones are the same in every fold, and so are the
    `bases` that a refitted model builds on.
    """
    notes = []
    if refitted:
        template = (
            "Scores and validation are cross-validated{which}: each of {folds} folds was scored by models "
            "fitted to the others. Measures of ranking compare people within a fold. "
            "Intervals take those risks as given, so they are too narrow for a model that predicts little. "
            "The coefficients and saved models are from everyone."
        )
        which = f" for {listing(refitted)}" if fixed else ""
        notes.append(Note("cross_validated", template, which=which, folds=folds))
    for model in fixed:
        template = (
            "{model} is not cross-validated, because it is not refitted in the folds. "
            "If it was developed on these people, its results are too good."
        )
        notes.append(Note("not_cross_validated", template, model=model))
    for model in bases:
        template = (
            "A fit builds on {model}, which is not refitted in the folds. "
            "If that was developed on these people, the fit's cross-validated results are too good."
        )
        notes.append(Note("base_not_cross_validated", template, model=model))
    return notes


def check_calibration_slopes(results: ResultRows, refitted: Sequence[str]) -> list[Note]:
    """Warn of each refitted model whose out-of-fold risks clearly run against the outcomes."""
    slopes = [
        row
        for row in results.rows["coefficients"]
        if row.get("fit") == "calibration_slope" and row["term"] == "slope"
    ]
    slopes += [
        row
        for row in results.rows["metrics"]
        if row["metric"] == "logistic_slope" and row["grouping"] == "overall"
    ]
    warnings = []
    for model in refitted:
        warnings += check_slopes(model, (row for row in slopes if row["model"] == model))
    return warnings
