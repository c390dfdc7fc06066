"""The rows of a regression: who is at risk at which event time, in which band, or in which matched set."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from riskspark.core.arrays import CENSORED, DISEASE, TIE, Floats, Ints, Mask, ticks
from riskspark.fitting.episodes import Episodes, split_follow_up, start_and_stop
from riskspark.fitting.fitter import study_of
from riskspark.formulas.formula import Formula
from riskspark.formulas.time_scale import TimeScale
from riskspark.formulas.variables import Variables
from riskspark.inputs.strata import Strata
from riskspark.kernels.pairs import at_or_below
from riskspark.kernels.partial_likelihood import (
    CASE,
    CENSORED_AT_EVENT_TIME,
    NO_EVENT,
    OTHER_EVENT,
    RegressionRows,
)
from riskspark.statistics.batch import Batch

TIME_BITS = 36
"""A risk set's key is its stratum, then this many bits for its time in ticks or the number of its band."""
TIME_MASK = (1 << TIME_BITS) - 1


class BatchRows(NamedTuple):
    """The regression rows that one batch makes."""

    rows: RegressionRows
    origin: Ints
    """The row of the batch that each comes from."""


class _Placement(NamedTuple):
    """The episodes that are in any risk set, and which risk sets those are."""

    episodes: Episodes
    first_set: Ints
    end_set: Ints
    years_at_risk: Floats | float = 1.0


@dataclass(frozen=True, eq=False)
class RiskSets(ABC):
    """The risk sets of one cause's regression, and the way from a batch to the regression's rows."""

    formulas: Sequence[Formula]
    """Their columns stand side by side in the design matrix."""
    time_scale: TimeScale
    strata: Strata
    event: int
    """The event code of the cause."""
    keys: Ints
    """One for each risk set, in increasing order."""

    @property
    def size(self) -> int:
        """The number of risk sets."""
        return len(self.keys)

    @property
    def terms(self) -> list[str]:
        """The names of the formulas' columns."""
        return [name for formula in self.formulas for name in formula.names]

    @property
    def stratum(self) -> Ints:
        """The stratum of each risk set."""
        return self.keys >> TIME_BITS

    @property
    def restarts(self) -> Mask:
        """Whether each risk set shares no row with the one before it."""
        return np.ones(self.size, dtype=bool)

    @property
    def is_matched(self) -> bool:
        """Whether these are the matched sets of a case-control study."""
        return False

    def design(self, rows: RegressionRows) -> Floats:
        """Return the columns of the rows that have coefficients."""
        return rows.x

    @abstractmethod
    def _place(self, batch: Batch, stratum: Ints) -> _Placement:
        """Split the batch's follow-up into episodes, and find their risk sets."""

    def _during(self, variables: Variables, episodes: Episodes) -> Variables:
        """Set the time scale's own variable, such as attained_age, to its value in each episode."""
        return self.time_scale.during(variables, self.time_scale.period(episodes.stop))

    def _ending_if_censored(self, placement: _Placement) -> Ints | int:
        return NO_EVENT

    def _folds(self, batch: Batch) -> Ints:
        return study_of(batch).fold

    def rows(self, batch: Batch, weight: Floats) -> BatchRows:
        """Make the regression's rows of one batch, with this weight for each row of the batch."""
        variables = study_of(batch).variables
        placement = self._place(batch, self.strata.of(variables.labels, len(batch)))
        episodes = placement.episodes

        # Where each row is one episode, a slice stands for their numbers, so that no column is copied.
        origin: slice | Ints = slice(None)
        if len(episodes.row) != len(batch) or not episodes.is_last.all():
            origin = episodes.row
            variables = variables[episodes.row]
        variables = self._during(variables, episodes)
        weight = weight[origin]
        event = batch.event[origin]

        matrices = [formula.matrix(variables) for formula in self.formulas]
        offset = sum(formula.offset(variables) for formula in self.formulas)
        ending = np.select(
            [~episodes.is_last, event == self.event, event != CENSORED],
            [NO_EVENT, CASE, OTHER_EVENT],
            default=self._ending_if_censored(placement),
        )
        rows = RegressionRows(
            x=matrices[0] if len(matrices) == 1 else np.hstack(matrices),
            first_set=placement.first_set.astype(np.int32),
            end_set=placement.end_set.astype(np.int32),
            ending=ending.astype(np.int8),
            fold=self._folds(batch)[origin],
            exposure=placement.years_at_risk * weight * np.exp(offset),
            weight=weight,
            multiplicity=np.ones(len(ending), dtype=np.int32),
        )
        return BatchRows(rows, episodes.row)

    def unweighted_rows(self, batch: Batch) -> BatchRows:
        """Make the rows with weights of 1, as a derivative in each person's weight needs them."""
        return self.rows(batch, np.ones(len(batch)))


class EventTimeRiskSets(RiskSets):
    """A risk set at each event time t of each stratum. It holds the rows that have start < t <= stop."""

    @classmethod
    def at(
        cls,
        times_by_stratum: Sequence[Ints],
        formula: Formula,
        time_scale: TimeScale,
        strata: Strata,
        event: int,
    ) -> Self:
        """Make the risk sets at these times, which are in ticks, distinct and increasing in each stratum."""
        keys = [(stratum << TIME_BITS) | times for stratum, times in enumerate(times_by_stratum)]
        return cls([formula], time_scale, strata, event, np.concatenate(keys))

    @property
    def time_ticks(self) -> Ints:
        """The time of each risk set, in ticks."""
        return self.keys & TIME_MASK

    def years(self, risk_set: int) -> float:
        """Return the time of one risk set, in years."""
        return float(self.time_ticks[risk_set] * TIE)

    @property
    def restarts(self) -> Mask:
        """Whether each risk set is the first of its stratum."""
        return np.diff(self.stratum, prepend=-1) > 0

    def _place(self, batch: Batch, stratum: Ints) -> _Placement:
        start, stop = start_and_stop(batch, self.time_scale.scale)
        episodes = split_follow_up(start, stop, self.time_scale.cuts)
        stratum_bits = stratum[episodes.row] << TIME_BITS
        first_set = at_or_below(self.keys, stratum_bits | ticks(episodes.start))
        end_set = at_or_below(self.keys, stratum_bits | ticks(episodes.stop))
        ever_at_risk = first_set < end_set
        return _Placement(episodes.only(ever_at_risk), first_set[ever_at_risk], end_set[ever_at_risk])

    def _ending_if_censored(self, placement: _Placement) -> Ints:
        last_event_time = self.keys[placement.end_set - 1] & TIME_MASK
        return np.where(last_event_time == ticks(placement.episodes.stop), CENSORED_AT_EVENT_TIME, NO_EVENT)


@dataclass(frozen=True, eq=False)
class BandRiskSets(RiskSets):
    """A risk set for each band of each stratum, in which a row counts by its years at risk there."""

    breaks: Floats

    @classmethod
    def between(
        cls, breaks: Floats, formula: Formula, time_scale: TimeScale, strata: Strata, event: int
    ) -> Self:
        """Make the risk sets of the bands (breaks[k], breaks[k + 1]]."""
        keys = (np.arange(len(strata))[:, None] << TIME_BITS) | np.arange(len(breaks) - 1)
        return cls([formula], time_scale, strata, event, keys.ravel(), breaks)

    def _place(self, batch: Batch, stratum: Ints) -> _Placement:
        start, stop = start_and_stop(batch, self.time_scale.scale)
        cuts = np.union1d(self.breaks, self.time_scale.cuts)
        episodes = split_follow_up(start, stop, cuts)

        bands = len(self.breaks) - 1
        band_ending_at_cut = np.searchsorted(self.breaks, np.append(cuts, np.inf)) - 1
        band = band_ending_at_cut[episodes.band]
        within_breaks = (band >= 0) & (band < bands)
        episodes = episodes.only(within_breaks)
        risk_set = stratum[episodes.row] * bands + band[within_breaks]
        return _Placement(episodes, risk_set, risk_set + 1, years_at_risk=episodes.stop - episodes.start)


class UnmatchedRiskSet(RiskSets):
    """One risk set that holds every row, as it is at its entry age."""

    def _during(self, variables: Variables, episodes: Episodes) -> Variables:
        return variables.setting(self.time_scale.variable, episodes.start)

    def _set_of_rows(self, batch: Batch) -> Ints:
        return np.zeros(len(batch), dtype=np.int64)

    def _place(self, batch: Batch, stratum: Ints) -> _Placement:
        start, stop = start_and_stop(batch, "age")
        risk_set = self._set_of_rows(batch)
        return _Placement(split_follow_up(start, stop, cuts=()), risk_set, risk_set + 1)


ONE_RISK_SET = np.zeros(1, dtype=np.int64)
"""The `keys` of an `UnmatchedRiskSet`."""


class MatchedRiskSets(UnmatchedRiskSet):
    """A risk set for each matched set, under the set's own key. Each has one case, and is in one batch."""

    @property
    def is_matched(self) -> bool:
        """Whether these are the matched sets of a case-control study, as they are."""
        return True

    def _set_of_rows(self, batch: Batch) -> Ints:
        return np.minimum(np.searchsorted(self.keys, study_of(batch).person), self.size - 1)

    def _folds(self, batch: Batch) -> Ints:
        """Put each row in the fold of its set's case, so that no set is split between folds."""
        study = study_of(batch)
        if not study.fold.any():
            return study.fold
        sets, set_of_row = np.unique(study.person, return_inverse=True)
        is_case = batch.event == DISEASE
        fold_of_set = np.zeros(len(sets), dtype=study.fold.dtype)
        fold_of_set[set_of_row[is_case]] = study.fold[is_case]
        return fold_of_set[set_of_row]


def matched_set_keys(batch: Batch) -> list[Ints]:
    """Return the keys of a batch's matched sets. They are in a list, so that adding joins those of batches."""
    return [study_of(batch).person[batch.event == DISEASE]]
