"""The notes that say what a plan's results take for granted, and what their intervals leave out."""

from riskspark.core.notes import Note
from riskspark.pipelines.plan.settings import PlanSettings

_SCENARIO_IS_CAUSAL = "A scenario takes the model's relative risks as causal, and the change as made at entry."


def caveats(settings: PlanSettings, has_covariance: bool) -> list[Note]:
    """Return the notes for a job. `has_covariance` says whether any of its models has one."""
    notes = []
    if settings.scenarios:
        template = _SCENARIO_IS_CAUSAL
        if has_covariance and not settings.sampling:
            template += " Its intervals are from the model's covariance alone."
        notes.append(Note("scenario_is_causal", template))
    if settings.sampling:
        notes += _caveats_of_a_sample(settings, has_covariance)
    return notes


def without_claim_of_variance(note: Note) -> Note:
    """Reword the reader's note on the weights, for a plan that has no `sampling`. Any other note stays."""
    if note.code != "weight_taken":
        return note
    template = (
        "The column {column} was taken as a sampling weight. "
        "If it is something else, such as body weight, hide it with input.columns: {{weight: null}}. "
        "No result has a sampling variance: give `sampling` to get one."
    )
    return Note(note.code, template, **note.fields)


def _caveats_of_a_sample(settings: PlanSettings, has_covariance: bool) -> list[Note]:
    notes = []
    if settings.scenarios and has_covariance:
        template = (
            "A scenario's intervals add the sampling variance to that from the model's covariance, where the "
            "model has one, as if it had been fitted to other people. "
            "Any other interval is from the sampling design alone."
        )
        notes.append(Note("sampling_and_model_variance", template))
    elif settings.scenarios or settings.treatments or settings.trial:
        template = "The intervals are from the sampling design alone, and take the model as exact."
        notes.append(Note("sampling_variance_alone", template))
    if settings.scenarios or settings.treatments:
        template = (
            "A decile's intervals are for the people in its range of risk. They leave out the sampling "
            "variance of the cuts between the deciles, so they can be far too narrow for the population's "
            "own tenths."
        )
        notes.append(Note("deciles_without_variance_of_cuts", template))
    if settings.budget:
        template = "The budget's results and curves use the weights, but have no sampling variance."
        notes.append(Note("budget_without_sampling_variance", template))
    if settings.trial:
        template = (
            "The trial's sample size, people to assess and power use the weights, "
            "but have no sampling variance."
        )
        notes.append(Note("trial_without_sampling_variance", template))
    return notes
