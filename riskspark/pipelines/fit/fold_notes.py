"""What a cross-validated fit says about its folds: which models were refitted, and what pooling them does."""

from collections.abc import Sequence

from riskspark.core.checks import CheckSpec, define_check
from riskspark.core.errors import listing
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows

FOLDS_REVERSE_CALIBRATION = define_check(
    CheckSpec(
        name="folds_reverse_calibration",
        fires_when=(
            "The whole 95% interval of a cross-validated model's calibration slope, Poisson or logistic, is "
            "below 0. A fit to the other folds leans away from the outcomes of the fold that it scores, and "
            "where the model predicts little, that is most of the spread of its risks."
        ),
        puts_in_doubt="Its slopes, and its O/E by decile and by risk group, look worse than they are.",
        remedy="Judge it by its AUC, which compares people within a fold, or give it a better `formula`.",
    )
)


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
    reversed_models = {row["model"] for row in slopes if (row.get("upper") or 0) < 0}
    template = (
        "Its cross-validated calibration slope is below 0. Cross-validation does that to a model that "
        "predicts little, because each fold is scored by a fit that leans away from that fold's outcomes. "
        "Its slopes, and its O/E by decile and by risk group, look worse than they would in new people. "
        "Judge it by its AUC, or give it a better formula."
    )
    return [
        FOLDS_REVERSE_CALIBRATION.warning(template, model=model)
        for model in refitted
        if model in reversed_models
    ]
