"""The hazard of someone who lacks some risk factors, from the answers of people like her.

She keeps the answers that she has, and gets the mean risk over her donors' answers to the rest. Her donors are
the people of the reference population in her percentile of the linear predictor, counting only the answers that
she has, as in iCARE.

Under a scenario she keeps the donors that she has without it, and the scenario changes their answers as it does
hers. If her changed answers chose new donors, a change in a harmless factor would seem to change a harmful one
that is correlated with it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.formulas.formula import Predictor
from riskspark.formulas.time_scale import TimeScale
from riskspark.formulas.variables import Variables
from riskspark.kernels.projection import mixed_relatives
from riskspark.kernels.sums import patterns, total_by
from riskspark.models.fitted.reference import Reference

MOST_BINS = 100
"""The bins are percentiles, if the reference population is large enough."""
LEAST_DONORS = 50
"""The bins are wider where a percentile would hold fewer people than this."""
LEAST_ALIKE = 10
"""A value of the predictor has a bin of its own if this many people, and a percentile's worth, share it."""
QUANTILE_SLACK = 1e-12
"""A running share of the weight that is this close to a quantile has reached it."""


class SplitPredictor(NamedTuple):
    """A linear predictor written as `known + loadings @ answers`.

    Only `answers` involves the risk factors that are lacking. It has a column for each of the formula's
    columns that involves one.
    """

    known: Floats
    """The part that needs no lacking factor, as [person, period]."""
    loadings: Floats
    """Each column's coefficient, times its factors that are not lacking, as [person, period, column]."""
    answers: Floats
    """The product of each column's lacking factors, as [person, period, column]."""


class Matching(NamedTuple):
    """What chooses each person's donors: the reference population and herself, before any scenario."""

    reference: Reference
    people: Variables
    stratum: Ints


def averaged_over_donors(
    matching: Matching,
    predictor: Predictor,
    time_scale: TimeScale,
    *,
    people: Variables,
    donor_answers: Variables,
    stratum: Ints,
    start: Floats,
    edges: Floats,
    rates: Floats,
) -> Floats:
    """Return the relative hazards [person, band] that give each person the mean risk over her donors' answers.

    `people`, their `stratum` and the reference people's `donor_answers` are as any scenario leaves them.
    `rates` is the baseline as [stratum, band], on the bands between `edges`. A person's risk runs from `start`.
    """
    lacked_before = _lacking_factors(predictor, time_scale, matching.people)
    lacking = _lacking_factors(predictor, time_scale, people)
    _, pattern = patterns(np.vstack([matching.stratum, lacked_before, lacking]).astype(np.float64))
    baselines = np.nan_to_num(rates)
    period = time_scale.period(edges[1:])
    reference = matching.reference

    def known_part(is_lacking: Mask, variables: Variables) -> Floats:
        return _split(predictor, time_scale, is_lacking, variables).known.mean(axis=1)

    relative = np.full((people.rows, len(edges) - 1), np.nan)
    for k in np.unique(pattern):  # These people share a stratum and their gaps.
        rows = np.flatnonzero(pattern == k)
        first = rows[0]
        in_stratum = reference.stratum == matching.stratum[first]
        weight = reference.weight[in_stratum]
        known_of_recipients = known_part(lacked_before[:, first], matching.people[rows])
        known_of_donors = known_part(lacked_before[:, first], reference.variables[in_stratum])
        recipients = _split(predictor, time_scale, lacking[:, first], people[rows])
        donors = _split(predictor, time_scale, lacking[:, first], donor_answers[in_stratum])

        for in_bin, is_donor in _bins(known_of_recipients, known_of_donors, weight):
            answers, answer_weight = _distinct_answers(donors.answers[is_donor], weight[is_donor])
            if not np.isfinite(answers).all():  # A scenario gave a donor a value that the model cannot take.
                continue
            for i in np.flatnonzero(in_bin):
                exposure = baselines[stratum[rows[i]]] * np.diff(np.maximum(edges, start[rows[i]]))
                relative[rows[i]] = mixed_relatives(
                    recipients.known[i], recipients.loadings[i], answers, answer_weight, exposure, period
                )
    return relative


def _lacking_factors(predictor: Predictor, time_scale: TimeScale, people: Variables) -> Mask:
    """Return which of the formula's factors each person lacks, as [factor, person]."""
    in_first_period = time_scale.during(people, 0)
    return np.array([np.isnan(factor.columns(in_first_period)[0]) for factor in predictor.formula.factors])


def _distinct_answers(answers: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Return the donors' distinct answers as [period, donor, column], and the total weight of each."""
    distinct, position = np.unique(answers, axis=0, return_inverse=True)
    return np.ascontiguousarray(distinct.transpose(1, 0, 2)), total_by(position.ravel(), weight)


def _bins(recipients: Floats, donors: Floats, weight: Floats) -> Iterator[tuple[Mask, Mask]]:
    """Yield the recipients and the donors of each bin of the known predictor that has recipients.

    A bin ends with a weighted quantile of the donors, and includes it, so that ties stay together.
    """
    bins = int(np.clip(len(donors) // LEAST_DONORS, 1, MOST_BINS))
    order = np.argsort(donors, kind="stable")
    running_weight = np.cumsum(weight[order])
    weight_at_quantiles = running_weight[-1] * (np.arange(1, bins + 1) / bins - QUANTILE_SLACK)
    quantiles = donors[order][np.searchsorted(running_weight, weight_at_quantiles)]

    # A common value is set apart by ending one bin with it, and another with the value below it.
    values, counts = np.unique(donors, return_counts=True)
    common = np.flatnonzero(counts >= max(LEAST_ALIKE, len(donors) / MOST_BINS))
    below_common = np.maximum(common - 1, 0)
    bin_ends = np.union1d(quantiles, values[np.union1d(common, below_common)])

    recipient_bin = np.searchsorted(bin_ends[:-1], recipients)
    donor_bin = np.searchsorted(bin_ends[:-1], donors)
    for k in np.unique(recipient_bin):
        yield recipient_bin == k, donor_bin == k


def _split(predictor: Predictor, time_scale: TimeScale, is_lacking: Mask, people: Variables) -> SplitPredictor:
    """Split the predictor in every period. `is_lacking` has a value for each of the formula's factors."""
    periods = range(len(time_scale.middles))
    by_period = [_split_in_period(predictor, is_lacking, time_scale.during(people, k)) for k in periods]
    return SplitPredictor(
        known=np.stack([split.known for split in by_period], axis=1),
        loadings=np.stack([split.loadings for split in by_period], axis=1),
        answers=np.stack([split.answers for split in by_period], axis=1),
    )


def _split_in_period(predictor: Predictor, is_lacking: Mask, people: Variables) -> SplitPredictor:
    """Split the predictor in one period, so that the arrays have no axis of periods."""
    formula = predictor.formula
    factor_columns = [factor.columns(people) for factor in formula.factors]
    terms = list(zip(formula.columns, predictor.beta, strict=True))
    for k, factor in enumerate(formula.factors):
        if factor.kind == "offset":  # An offset is a column whose coefficient is 1.
            terms.append((((k, 0),), 1.0))

    known = np.full(people.rows, -float(predictor.beta @ predictor.centre))
    no_columns = np.empty((people.rows, 0))
    loadings: list[Floats] = [no_columns]
    answers: list[Floats] = [no_columns]
    for column, beta in terms:
        present_part = np.ones(people.rows)
        lacking_part = np.ones(people.rows)
        for k, level in column:
            if is_lacking[k]:
                lacking_part *= factor_columns[k][level]
            else:
                present_part *= factor_columns[k][level]
        if any(is_lacking[k] for k, _ in column):
            loadings.append(beta * present_part)
            answers.append(lacking_part)
        else:
            known += beta * present_part
    return SplitPredictor(known, np.column_stack(loadings), np.column_stack(answers))
