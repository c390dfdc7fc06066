"""The wording of a run's named checks, which is the same in the terminal, in Python and on the page."""

from collections import defaultdict
from collections.abc import Sequence

from riskspark.core.result_rows import Row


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
