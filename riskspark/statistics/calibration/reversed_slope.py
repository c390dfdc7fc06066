"""The check that cross-validation has turned a calibration slope round."""

from collections.abc import Iterable

from riskspark.core.checks import CheckSpec, define_check
from riskspark.core.notes import Note
from riskspark.core.result_rows import Row

FOLDS_REVERSE_CALIBRATION = define_check(
    CheckSpec(
        name="folds_reverse_calibration",
        fires_when=(
            "The whole 95% interval of one of a cross-validated model's calibration slopes is below 0. "
            "A fit to the other folds leans away from the outcomes of the fold that it scores, and where "
            "the model predicts little, that is most of the spread of its risks."
        ),
        puts_in_doubt="Its slopes, and any O/E by decile or by risk group, look worse than they are.",
        remedy="Judge it by its AUC, which compares people within a fold, or give it a better `formula`.",
    )
)


def check_slopes(model: str, slopes: Iterable[Row]) -> list[Note]:
    """Warn if one of these slopes shows that a model's out-of-fold risks clearly run against the outcomes."""
    if not any((slope.get("upper") or 0) < 0 for slope in slopes):
        return []
    template = (
        "Its cross-validated calibration slope is below 0. Cross-validation does that to a model that "
        "predicts little, because each fold is scored by a fit that leans away from that fold's outcomes. "
        "Its slopes, and any O/E by decile or by risk group, look worse than they would in new people. "
        "Judge it by its AUC, or give it a better formula."
    )
    return [FOLDS_REVERSE_CALIBRATION.warning(template, model=model)]
