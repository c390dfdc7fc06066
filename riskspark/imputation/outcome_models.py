"""The regressions of the outcomes on the predictors, which a compatible imputation draws from.

A screening exam and a case-control study have logistic regressions. A cohort has proportional hazards for each
cause, whose baseline is constant within bands of the time since entry.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.formulas.variables import Variables
from riskspark.imputation.outcome import EVENT, SHARE_AT_RISK, START, STOP
from riskspark.kernels.compatible import NOT_KNOWN
from riskspark.kernels.sums import total_by
from riskspark.statistics.regression.logistic import logistic_likelihood
from riskspark.statistics.regression.newton import Likelihood

EVEN_BANDS = 20
"""The bands have equal shares of the events. The first is halved again and again, since the hazard of those
with extreme values is all met there."""
_SMALLEST_HAZARD = 1e-300


class Baseline(NamedTuple):
    """A cumulative baseline hazard, joined by straight lines between `times`."""

    times: Floats
    cumulative_hazard: Floats

    def log_hazard_met(self, variables: Variables) -> Floats:
        """Return the log of H(stop) - H(start), times each row's share at risk."""
        numbers = variables.numbers
        at_stop = np.interp(numbers[STOP], self.times, self.cumulative_hazard)
        at_start = np.interp(numbers[START], self.times, self.cumulative_hazard)
        return np.log(np.maximum((at_stop - at_start) * numbers[SHARE_AT_RISK], _SMALLEST_HAZARD))


@dataclass(frozen=True)
class Response:
    """One outcome: the rows whose `column` has the `code` have its event."""

    column: str
    code: int = 1
    unknown_code: int = NOT_KNOWN
    is_hazard: bool = False

    @classmethod
    def hazard_of(cls, cause: int) -> "Response":
        """Return the outcome that is a cohort's time to one cause."""
        return cls(EVENT, cause, is_hazard=True)

    def event(self, variables: Variables) -> Ints:
        """Return 1, 0 or `NOT_KNOWN` for each row."""
        codes = variables.numbers[self.column]
        return np.where(codes == self.unknown_code, NOT_KNOWN, codes == self.code)

    def model(self, variables: Variables) -> "OutcomeModel":
        """Return its regression among these rows, of which some must have the event."""
        event = self.event(variables)
        return _PiecewiseHazards(event, variables) if self.is_hazard else _Logistic(event)

    def martingale_residuals(self, variables: Variables) -> Floats:
        """Return each row's event less the cumulative hazard that it met, by a model without terms."""
        event = self.event(variables)
        if not event.any():
            return np.zeros(variables.rows)
        ones = np.ones(variables.rows)
        baseline = _PiecewiseHazards(event, variables).baseline(np.zeros(1), ones[None], ones)
        return event.astype(np.float64) - np.exp(baseline.log_hazard_met(variables))


class OutcomeModel(Protocol):
    """The regression of one outcome among some rows. `x` is their design matrix, as [term, row]."""

    @property
    def event(self) -> Ints:
        """1, 0 or `NOT_KNOWN` for each row."""

    def likelihood(self, beta: Floats, x: Floats, weight: Floats) -> Likelihood:
        """Return the weighted log likelihood at `beta`."""

    def baseline(self, beta: Floats, x: Floats, weight: Floats) -> Baseline | None:
        """Return the baseline hazard that goes with `beta`, if it has one."""


@dataclass(frozen=True)
class _Logistic:
    event: Ints

    def likelihood(self, beta: Floats, x: Floats, weight: Floats) -> Likelihood:
        return logistic_likelihood(beta, x, self.event == 1, weight * (self.event != NOT_KNOWN))

    def baseline(self, beta: Floats, x: Floats, weight: Floats) -> None:
        return None


class _PiecewiseHazards:
    """Proportional hazards, with the baseline profiled out.

    With D_k the weight of the events in band k, t_ik the share of the band in which row i is at risk, and
    r_i = w_i exp(beta' x_i):

        S_k = sum over i of t_ik r_i
        the band's baseline hazard = D_k / S_k
        log likelihood = the sum over events of w beta' x - the sum over bands of D_k log S_k
    """

    def __init__(self, event: Ints, variables: Variables) -> None:
        self.event = event
        start, stop, share_at_risk = (variables.numbers[name] for name in (START, STOP, SHARE_AT_RISK))
        self._cases = np.flatnonzero(event == 1)
        self._edges = _band_edges(start.min(), np.sort(stop[self._cases]), stop.max())
        self._band_of_case = np.maximum(np.searchsorted(self._edges, stop[self._cases]) - 1, 0)
        at_stop = np.clip((stop - self._edges[:-1, None]) / np.diff(self._edges)[:, None], 0, 1)
        at_start = np.clip((start - self._edges[:-1, None]) / np.diff(self._edges)[:, None], 0, 1)
        self._share_of_band = (at_stop - at_start) * share_at_risk
        """t, as [band, row]."""

    def _events_by_band(self, weight: Floats) -> Floats:
        return total_by(self._band_of_case, weight[self._cases], len(self._edges) - 1)

    def likelihood(self, beta: Floats, x: Floats, weight: Floats) -> Likelihood:
        eta = beta @ x
        d = self._events_by_band(weight)
        with np.errstate(all="ignore"):  # The solver shortens a step that overflows.
            r = weight * np.exp(eta)
            s = self._share_of_band @ r
            mean_x = (x * r) @ self._share_of_band.T / s
            expected = r * ((d / s) @ self._share_of_band)
            value = float(weight[self._cases] @ eta[self._cases] - d @ np.log(s))
            score = x[:, self._cases] @ weight[self._cases] - mean_x @ d
            scaled = x * np.sqrt(expected)
            information = scaled @ scaled.T - (mean_x * d) @ mean_x.T
        return Likelihood(value if np.isfinite(value) else np.nan, score, information)

    def baseline(self, beta: Floats, x: Floats, weight: Floats) -> Baseline:
        steps = self._events_by_band(weight) / (self._share_of_band @ (weight * np.exp(beta @ x)))
        return Baseline(self._edges, np.append(0.0, np.cumsum(steps)))


def _band_edges(first: float, event_times: Floats, last: float) -> Floats:
    """Return the edges of bands that each hold some of the sorted `event_times`."""
    events = len(event_times)
    even_ranks = np.linspace(0, events, EVEN_BANDS + 1)[1:-1]
    early_ranks = 2.0 ** np.arange(1, np.log2(max(events / EVEN_BANDS, 1)))
    inner = np.unique(event_times[np.append(early_ranks, even_ranks).astype(np.int64)])
    return np.concatenate([[first], inner[(inner > first) & (inner < event_times[-1])], [last]])
