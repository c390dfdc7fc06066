"""A job with `landmarks`: the whole job at each of them, in one run (Pfeiffer & Gail 2017, section 10.4.3).

Landmarks wrap a job of any kind that reads a cohort. Those that have the same models share their passes.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

from riskspark.core.errors import InputError, JobError
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.row_counts import RowCounts
from riskspark.fitting.registry import needs_fit
from riskspark.models.catalogue import build_model, parse_model_entry
from riskspark.models.fitted.saved import Saved
from riskspark.pipelines.cohort.settings import LandmarkSettings
from riskspark.pipelines.kind import Kind, PreparedJob
from riskspark.pipelines.outcome import Execution, JobOutcome
from riskspark.pipelines.passes import Steps
from riskspark.pipelines.request import Inputs
from riskspark.pipelines.together import keeping_earlier_tables, sharing_passes

_COUNTED_AT_EACH = Note(
    "landmark_rows", "Each person counts as a row at each landmark, and horizons run from there."
)


@dataclass(frozen=True)
class JobAtLandmarks:
    """A job that is prepared once for each of its landmarks."""

    jobs: Mapping[str, PreparedJob]
    groups: Sequence[Sequence[str]]
    """The landmarks that share their passes."""

    def steps(self, execution: Execution) -> Steps[JobOutcome]:
        """Carry out the job at every landmark, and return one outcome for them all."""
        outcomes: dict[str, JobOutcome] = {}
        for group in self.groups:
            steps = [_named(landmark, execution.steps(self.jobs[landmark], len(group))) for landmark in group]
            group_outcomes = yield from keeping_earlier_tables(sharing_passes(steps))
            outcomes.update(zip(group, group_outcomes, strict=True))
        return _combined({landmark: outcomes[landmark] for landmark in self.jobs})


def prepare_at_landmarks(kind: Kind, settings: LandmarkSettings, inputs: Inputs) -> JobAtLandmarks:
    """Prepare a job at each landmark, with the models that were fitted there or at no landmark."""
    entries = inputs.model_entries(settings.models)
    fitted_at = [_landmark_of_fit(entry, settings, inputs) for entry in entries]
    jobs: dict[str, PreparedJob] = {}
    landmarks_by_models: dict[tuple[int, ...], list[str]] = {}
    for landmark in settings.landmarks:
        name = str(landmark)
        positions = tuple(position for position, place in enumerate(fitted_at) if place in (None, name))
        if not positions:
            raise JobError(f"No model was fitted at the landmark {name}: remove it from `landmarks`.")
        models = [entries[position] for position in positions]
        jobs[name] = kind.prepare(
            settings.model_copy(update={"models": models, "landmarks": [landmark]}), inputs
        )
        landmarks_by_models.setdefault(positions, []).append(name)

    size = settings.size_limits.landmarks_at_once
    groups = []
    for landmarks in landmarks_by_models.values():
        groups += [landmarks[start : start + size] for start in range(0, len(landmarks), size)]
    return JobAtLandmarks(jobs, groups)


def _landmark_of_fit(entry: Any, settings: LandmarkSettings, inputs: Inputs) -> str | None:
    """Return the landmark at which a saved model, or the model that an entry builds on, was fitted."""
    if needs_fit(entry):
        builds_on_a_model = isinstance(entry, Mapping) and "model" in entry
        return _landmark_of_fit(entry["model"], settings, inputs) if builds_on_a_model else None
    model_type, _, _ = parse_model_entry(entry)
    is_saved_or_object = model_type in ("saved", "")
    if not is_saved_or_object:
        return None
    model = build_model(entry, inputs.folder)
    landmark = model.provenance.get("landmark") if isinstance(model, Saved) else None
    if landmark not in (None, *map(str, settings.landmarks)):
        raise JobError(
            f"The model {model.name} was fitted at the landmark {landmark}: add that to `landmarks`."
        )
    return landmark


def _named(landmark: str, steps: Steps[JobOutcome]) -> Steps[JobOutcome]:
    """Run a job's steps, and name its landmark in any error about the input."""
    try:
        return (yield from steps)
    except InputError as error:
        raise InputError(f"At the landmark {landmark}: {error}") from None


def _combined(outcomes: Mapping[str, JobOutcome]) -> JobOutcome:
    rows = ResultRows()
    saved_models = []
    problems = []
    for landmark, outcome in outcomes.items():
        rows.include(outcome.rows, landmark=landmark)
        saved_models += [_saved_at(landmark, model) for model in outcome.saved_models]
        if outcome.problem:
            problems.append(f"At the landmark {landmark}: {outcome.problem}")
    rows.notes = [_COUNTED_AT_EACH, *_combined_notes(outcomes)]
    row_counts = sum((outcome.row_counts for outcome in outcomes.values()), RowCounts())
    first_problem = problems[0] if problems else None
    return JobOutcome(rows, row_counts, _combined_settings(outcomes), saved_models, first_problem)


def _saved_at(landmark: str, model: Saved) -> Saved:
    """Return a copy of a fitted model that says at which landmark it was fitted."""
    model = copy(model)
    model.name = f"{model.name}@{landmark}"
    model.provenance = {**model.provenance, "landmark": landmark}
    return model


def _combined_notes(outcomes: Mapping[str, JobOutcome]) -> list[Note]:
    """Return each note once. A note that does not hold at every landmark names its landmark."""
    notes = []
    for landmark, outcome in outcomes.items():
        for note in outcome.rows.notes:
            if all(note in other.rows.notes for other in outcomes.values()):
                notes.append(note)
            else:
                notes.append(
                    Note("at_landmark", "At the landmark {landmark}: {note}", landmark=landmark, note=note)
                )
    return list(dict.fromkeys(notes))


def _combined_settings(outcomes: Mapping[str, JobOutcome]) -> dict[str, Any]:
    models = []
    for landmark, outcome in outcomes.items():
        models += [model | {"landmark": landmark} for model in outcome.recorded_settings.get("models", ())]
    accepted = {landmark: outcome.row_counts.accepted for landmark, outcome in outcomes.items()}
    first = next(iter(outcomes.values()))
    return first.recorded_settings | {"models": models, "rows_at_landmarks": accepted}
