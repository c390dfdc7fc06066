"""The checks that a Fine-Gray fit's weights hold for everyone: that neither censoring nor entry depends on x.

People are put in five groups by the linear predictor, and again by each column. Each group's censorings are set
against those that the weights expect of it, as in a log-rank test. So are its late entries, whose hazard runs
backwards in time: it is the share of a risk set that has just entered.

That is the evidence. The size is the first-order change in the coefficients if each group had its own weights,
with the common hazards times its own ratios of observed to expected.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from riskspark.core.arrays import Floats, Ints, Mask, over
from riskspark.core.checks import CheckSpec, define_check
from riskspark.core.errors import listing
from riskspark.core.notes import Note
from riskspark.core.statistic import Computation, Total
from riskspark.fitting.censoring_cells import CensoringCells
from riskspark.fitting.partial_influence import PartialLikelihoodInfluence, ScoredRows
from riskspark.fitting.partial_likelihood import RiskSetCounts
from riskspark.fitting.subdistribution import SubdistributionWeights
from riskspark.kernels.partial_likelihood import CASE, CENSORED_AT_EVENT_TIME, NO_EVENT, OTHER_EVENT, OVER_S0
from riskspark.kernels.sums import accumulated, sum_by, total_by
from riskspark.statistics.batch import Batch
from riskspark.statistics.censoring_check import CENSORING_DEPENDS_ON_RISK

GROUP_CUTS = np.array([-0.9, -0.3, 0.3, 0.9])
"""The cuts between the groups, in standard deviations from the mean."""
GROUPS = len(GROUP_CUTS) + 1
COUNT_MEASURES = 4
"""The fields of `_GroupTotals` before its slopes."""
MOST_COLUMNS = 30
"""Only the formula's first so many columns make groups of their own."""
LEVEL = 0.005
"""The level of the log-rank tests together, by Bonferroni's rule."""
SHIFT_THAT_MATTERS = 0.03
"""A change in the log hazard ratio between people who are two standard deviations apart."""

UNSEEN_HAZARD = 0.05
ENTERED_EARLIER = 0.2
FEWEST_CASES = 10
SHARE_OF_CASES = 0.05
"""The four sizes in the last sentence of the check's `fires_when`."""

ENTRY_DEPENDS_ON_PREDICTORS = define_check(
    CheckSpec(
        name="entry_depends_on_predictors",
        fires_when=(
            "A Fine-Gray fit has late entry, and the time of entry differs between five groups of its linear "
            f"predictor or of one of its first {MOST_COLUMNS} columns, beyond what `censoring` allows for. The "
            f"log-rank tests must have p < {LEVEL} together. Weights by group must move the log hazard ratio "
            f"between people two standard deviations apart by {SHIFT_THAT_MATTERS} or more. It also fires if "
            f"a stratum of `censoring` with {FEWEST_CASES} cases, and {SHARE_OF_CASES:.0%} of all, has nobody "
            f"at risk until {ENTERED_EARLIER:.0%} of the cohort have entered, and their cumulative hazard of "
            f"the competing event has reached {UNSEEN_HAZARD}."
        ),
        puts_in_doubt="The coefficients and the risks of that fit may be biased.",
        remedy=(
            "Name the columns that entry depends on, as in `censoring: {strata: [site]}`, and start everyone's "
            "follow-up at an age at which every stratum is followed. Or use `cox`, which needs no weights."
        ),
    )
)


class _Process(NamedTuple):
    """Censoring, or entry. Its part of the weight from the time T to t is about exp(level[t] - level[T])."""

    hazard: Floats
    """In each risk set for entry, and from each until the next for censoring."""
    later_steps: Floats
    """The weighted sum of the later dH (1, E), each times the change of level until then."""

    @classmethod
    def of(cls, hazard: Floats, level: Floats, steps: Floats, weights: SubdistributionWeights) -> "_Process":
        level_by_set = level[:, None]
        later_steps = weights.later_steps(steps * level_by_set) - level_by_set * weights.later_steps(steps)
        return cls(hazard, later_steps)


class _GroupTotals(NamedTuple):
    """Weighted sums of one process, in each group of one grouping."""

    observed: Floats
    expected: Floats
    poisson_variance: Floats
    robust_variance: Floats
    score_slopes: Floats
    """The derivative of the fit's score in the group's ratio of observed to expected, [group, term]."""

    @classmethod
    def of(cls, sums: Floats) -> "_GroupTotals":
        return cls(sums[:, 0], sums[:, 1], sums[:, 2], sums[:, 3], sums[:, COUNT_MEASURES:])

    @property
    def p_value(self) -> float:
        """The log-rank test, with the larger of each group's two variances."""
        variance = np.maximum(self.poisson_variance, self.robust_variance)
        df = np.count_nonzero(variance > 0) - 1
        statistic = over((self.observed - self.expected) ** 2, variance).sum()
        return float(special.chdtrc(df, statistic)) if df > 0 else 1.0

    @property
    def score_change(self) -> Floats:
        return over(self.observed - self.expected, self.expected) @ self.score_slopes


@dataclass(frozen=True)
class _SumByGroup:
    """A batch's sums, as [grouping, process, group, measure]. It travels to the executors."""

    influence: PartialLikelihoodInfluence
    directions: Floats
    """What turns a row's x into its standardised value in each grouping, [term, grouping]."""
    censoring: _Process
    entry: _Process

    def __call__(self, batch: Batch) -> Floats:
        scored = self.influence.scored_rows(batch)
        rows = scored.rows
        weight = batch.weight[scored.origin]
        last_set = rows.end_set - 1
        has_event = (rows.ending == CASE) | (rows.ending == OTHER_EVENT)

        to_censoring = accumulated(self.censoring.hazard)
        expected_censorings = to_censoring[rows.end_set - has_event] - to_censoring[rows.first_set]
        is_censored = ~has_event & (self.censoring.hazard[last_set] > 0)
        to_entry = accumulated(self.entry.hazard)
        expected_entries = to_entry[rows.end_set] - to_entry[rows.first_set]
        enters_late = self.entry.hazard[rows.first_set] > 0

        groups = np.zeros((self.directions.shape[1], len(weight)), dtype=np.int8)
        standardised = self.directions.T @ scored.x.T
        for cut in GROUP_CUTS:
            groups += standardised > cut
        of_censoring = _totals(scored, weight, groups, self.censoring, is_censored, expected_censorings)
        of_entry = _totals(scored, weight, groups, self.entry, enters_late, expected_entries)
        return np.stack([of_censoring, of_entry], axis=1)


def _totals(
    scored: ScoredRows, weight: Floats, groups: Ints, process: _Process, observed: Mask, expected: Floats
) -> Floats:
    """Return the `_GroupTotals` as [grouping, group, measure]. `groups` is [grouping, row]."""
    if not expected.any():
        return np.zeros((len(groups), GROUPS, COUNT_MEASURES + scored.x.shape[1]))
    counts = weight * np.array([observed, expected, weight * expected, weight * (observed - expected) ** 2])
    competing = np.flatnonzero(scored.rows.ending == OTHER_EVENT)
    later = process.later_steps[scored.rows.end_set[competing] - 1]
    weighted_risk = weight[competing] * scored.risk[competing]
    slopes = weighted_risk[:, None] * (later[:, 1:] - scored.x[competing] * later[:, :1])
    by_grouping = [
        np.hstack([sum_by(group, GROUPS, counts), sum_by(group[competing], GROUPS, slopes.T)])
        for group in groups
    ]
    return np.array(by_grouping)


def _processes(
    influence: PartialLikelihoodInfluence, counts: RiskSetCounts, weights: SubdistributionWeights
) -> tuple[_Process, _Process]:
    """Return censoring and entry, between the first and the last risk set of each stratum."""
    restarts = influence.risk_sets.restarts
    at_risk = counts.at_risk(restarts)
    censored = counts.ending[NO_EVENT] + counts.ending[CENSORED_AT_EVENT_TIME]
    survivors = at_risk - counts.ending[CASE] - counts.ending[OTHER_EVENT]
    of_censoring = over(censored, np.maximum(survivors, censored)) * np.append(~restarts[1:], False)
    of_entry = over(counts.entering, np.maximum(at_risk, counts.entering)) * ~restarts
    steps = np.diff(influence.cumulative_steps[:, :OVER_S0], axis=0)
    return (
        _Process.of(of_censoring, -accumulated(of_censoring)[:-1], steps, weights),
        _Process.of(of_entry, accumulated(of_entry)[1:], steps, weights),
    )


def check_weights(
    influence: PartialLikelihoodInfluence, counts: RiskSetCounts, weights: SubdistributionWeights
) -> Computation[list[Note]]:
    """Warn, after one pass, if entry or censoring depends on the predictors by enough to move the fit."""
    fit = influence.fit
    terms: Sequence[str] = influence.risk_sets.terms
    if not terms:
        return []
    names = list(terms[:MOST_COLUMNS])
    directions = np.eye(len(terms))[:, :MOST_COLUMNS]
    if len(terms) > 1:
        names.append("predicted risk")
        directions = np.column_stack([directions, fit.estimate])
    # This is the covariance of x in a case's risk set, averaged over the cases.
    covariance_of_x = np.linalg.inv(fit.covariance) / counts.ending[CASE].sum()
    sds = np.sqrt(np.diag(directions.T @ covariance_of_x @ directions))
    sums = yield Total(_SumByGroup(influence, over(directions, sds), *_processes(influence, counts, weights)))

    of_entry = []
    of_censoring = []
    for name, by_process in zip(names, sums, strict=True):
        censoring, entry = map(_GroupTotals.of, by_process)
        change = fit.covariance @ (censoring.score_change + entry.score_change)
        if 2 * np.sqrt(change @ covariance_of_x @ change) < SHIFT_THAT_MATTERS:
            continue
        if entry.p_value < LEVEL / len(names):
            of_entry.append(name)
        elif censoring.p_value < LEVEL / len(names):
            of_censoring.append(name)
    return _unseen_competing_events(influence, counts) + _warnings(of_entry, of_censoring)


def _warnings(of_entry: Sequence[str], of_censoring: Sequence[str]) -> list[Note]:
    warnings: list[Note] = []
    in_doubt = "The Fine-Gray weights do not allow for that, so the coefficients and risks may be biased. "
    if of_entry:
        template = (
            f"The time of entry depends on {{terms}}. {in_doubt}"
            "Name the columns, or bands of them, in censoring: {{strata: [...]}}, or use cox."
        )
        warnings.append(ENTRY_DEPENDS_ON_PREDICTORS.warning(template, terms=listing(of_entry)))
    if of_censoring:
        template = (
            f"Censoring depends on {{terms}}. {in_doubt}"
            "Name what it depends on, with censoring: {{strata: [...]}} or censoring: {{formula: ...}}."
        )
        warnings.append(CENSORING_DEPENDS_ON_RISK.warning(template, terms=listing(of_censoring)))
    return warnings


def _unseen_competing_events(influence: PartialLikelihoodInfluence, counts: RiskSetCounts) -> list[Note]:
    """Warn of the strata that are first followed so late that no weight can stand for their earlier deaths."""
    cells = influence.risk_sets
    if not isinstance(cells, CensoringCells):
        return []
    at_risk = cells.pool(counts.at_risk(cells.restarts))
    competing_hazard = accumulated(over(cells.pool(counts.ending[OTHER_EVENT]), at_risk))
    entered = accumulated(cells.pool(counts.entering))
    cases = total_by(cells.stratum, counts.cases, len(cells.strata))
    model_stratum = cells.pooled.stratum

    late = []
    for stratum in np.flatnonzero(cases >= max(FEWEST_CASES, SHARE_OF_CASES * cases.sum())):
        first_followed = cells.set_of_cell[(cells.stratum == stratum) & (counts.entering > 0)][0]
        first_set, end_set = np.searchsorted(model_stratum, model_stratum[first_followed] + np.array([0, 1]))
        share_earlier = (entered[first_followed] - entered[first_set]) / (entered[end_set] - entered[first_set])
        unseen_hazard = competing_hazard[first_followed] - competing_hazard[first_set]
        if share_earlier >= ENTERED_EARLIER and unseen_hazard >= UNSEEN_HAZARD:
            late.append(cells.strata.label(int(stratum)))
    if not late:
        return []
    template = (
        "Where {columns} is {strata}, nobody is followed until many others have had the competing "
        "event. No weight can stand for such events in that stratum, so the Fine-Gray coefficients and risks "
        "may be biased. Start everyone's follow-up at a time when every stratum is followed, or use cox."
    )
    columns = ", ".join(cells.strata.columns)
    return [ENTRY_DEPENDS_ON_PREDICTORS.warning(template, columns=columns, strata=" or ".join(late))]
