"""What a screening job has to say about itself as a whole."""

from collections.abc import Sequence

from riskspark.core.notes import Note
from riskspark.core.row_counts import RowCounts
from riskspark.pipelines.screening.first_pass import MOST_CASES, FirstPass
from riskspark.pipelines.screening.prepare import Analysis
from riskspark.pipelines.screening.records import type_was_seen
from riskspark.pipelines.screening.sampling import WOMAN_IN_SEVERAL_CLUSTERS
from riskspark.pipelines.screening.settings import ScreeningSettings


def on_unseen_types(settings: ScreeningSettings, row_counts: RowCounts) -> list[Note]:
    """Return a note for each of `records.types` that no diagnosis has."""
    types = settings.records.types if settings.records else []
    template = "records.types lists {type!r}, which no diagnosis has: check its spelling."
    return [
        Note("type_in_no_diagnosis", template, type=diagnosis_type)
        for diagnosis_type in types
        if type_was_seen(diagnosis_type) not in row_counts.seen
    ]


def on_sampling(settings: ScreeningSettings, first_pass: FirstPass, knows_women: bool) -> list[Note]:
    """Return the notes on any sampling design."""
    if first_pass.design is None:
        return []
    notes = list(first_pass.design.notes)
    if settings.draws_single_exams and knows_women:
        template = (
            "Variances take each exam as one draw. If women were drawn with all their exams, "
            "give sampling: {{design: survey, cluster: person_id}}."
        )
        notes.append(Note("exams_as_draws", template))
    return notes


def no_competing_event(model: str) -> Note:
    """Return the note that a model's cumulative risk has no competing event to allow for."""
    template = "{model}: it has no competing event, so its cumulative risk allows for none."
    return Note("no_competing_event", template, model=model)


def on_what_was_left_out(analysis: Analysis, first_pass: FirstPass) -> list[Note]:
    """Return the notes on a job without cumulative risk, and on one with too many cases to rank them all."""
    notes = []
    if not analysis.scenarios:
        text = "No formula has interval, and the job gives no `intervals`, so there is no cumulative risk."
        notes.append(Note("no_cumulative_risk", text))
    if not first_pass.cases.whole:
        template = "The AUC compares all non-cases with a random {limit:,} of the cases."
        notes.append(Note("auc_of_sampled_cases", template, limit=MOST_CASES))
    return notes


def on_folds(
    settings: ScreeningSettings, folds: Sequence[int], knows_women: bool, row_counts: RowCounts
) -> list[Note]:
    """Return a note if one woman's exams may be in several folds."""
    if folds and WOMAN_IN_SEVERAL_CLUSTERS in row_counts.seen:
        text = "Folds are drawn by cluster, so a woman whose exams are in several clusters may be in several."
        return [Note("folds_by_cluster", text)]
    if folds and not knows_women and not settings.cluster:
        return [
            Note("folds_by_exam", "Without person_id, folds are drawn by exam, so a woman may be in several.")
        ]
    return []
