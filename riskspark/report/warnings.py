"""The wording of a run's named checks, which is the same in the terminal, in Python and on the page."""

from collections import defaultdict
from collections.abc import Sequence

from riskspark.core.result_rows import Row

_NOT_ABOUT_FINDINGS = {"few_cases", "folds_reverse_calibration", "ranked_by_age_at_entry"}
"""No finding is drawn from the numbers that these checks put in doubt."""


def doubt_of_findings(rows: Sequence[Row], model: str) -> list[str]:
    """Return the sentence that opens a model's findings, if a warning about it or the cohort bears on them."""
    checks = sorted({row["check"] for row in rows if row["model"] in (None, model)} - _NOT_ABOUT_FINDINGS)
    if not checks:
        return []
    noun = "warning" if len(checks) == 1 else "warnings"
    return [f"Some of these findings are in doubt: see the {noun} {', '.join(checks)} above."]


def warning_lines(rows: Sequence[Row], landmarks: Sequence[str] = ()) -> list[str]:
    """Return a line for each row of `warnings`. One that holds at all of the run's landmarks is given once."""
    landmarks_of: dict[tuple[str, str | None, str], list[str]] = defaultdict(list)
    for row in rows:
        landmarks_of[row["check"], row["model"], row["message"]].append(row.get("landmark") or "")

    lines = []
    for (check, model, message), its_landmarks in landmarks_of.items():
        subject = check
        if model:
            subject += f", for {model}"
        if len(its_landmarks) < len(landmarks):
            subject += f", at the landmark {' and '.join(its_landmarks)}"
        lines.append(f"{subject}: {message}")
    return lines
