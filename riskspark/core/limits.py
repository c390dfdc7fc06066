"""The sizes that bound a run's memory and time.

These are not the job-file key `limits`, which raises alarms on a run's results. They are internal: a job's
settings carry one `Limits` object, and hand it to the engine, the statistics and the fits. Tests make them
small, so that a cohort of a hundred people takes the paths that one of a hundred million would.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Limits:
    """The sizes at which work is cut into parts, put on a grid or refused."""

    # The engines.

    batch_rows: int = 65_000
    """Rows in one batch. With a power of two, an array's rows would compete for one part of the CPU cache."""
    batch_relatives: int = 200_000
    """Rows of a related table, such as the pedigrees, in one batch."""
    summaries_on_driver: int = 32
    """With more partitions than this, the executors merge their summaries before the driver collects them."""
    hash_keys_from_rows: int = 500_000
    """From this many rows on, Spark looks for repeated ids among their hashes first."""
    hashes_at_once: int = 4_000_000
    """Hashes of ids that are sorted together in that search."""

    # Calibration by counts, and sampling.

    groups: int = 20_000
    """Values of a `group_by` column."""
    covariate_levels: int = 500
    """Values of a categorical covariate of the calibration regression."""
    risk_tally_rows: int = 1 << 16
    """Bins in the tally of risks from which the deciles are found."""
    censoring_times: int = 1 << 17
    """Distinct censoring times, enough for every day of 130 years. More are put on a grid."""
    regression_cells: int = 500_000
    """Covariate patterns of the joint calibration regression that the driver may hold."""
    sampling_units: int = 200_000
    """Strata and clusters of a sampling design."""

    # The analyses of ranks and risk sets.

    events_on_driver: int = 10_000_000
    """Events that the driver may hold."""
    chunk_rows: int = 200_000
    """People who are compared with the cases at a time."""
    subgroups: int = 1_000
    """Values of a `group_by` column whose groups get more than O/E."""
    subgroups_with_curves: int = 100
    """Values of a `group_by` column whose groups get curves."""
    exit_times: int = 1 << 17
    """Distinct exit times that the expected cumulative hazard keeps apart."""
    time_curve_steps: int = 40
    """Steps of the grid on which a curve through time is reported."""
    risk_set_cells: int = 40_000_000
    """Event times by sampling units, in the variance of a curve of a clustered sample. It also bounds
    the sums by sampling unit, group and result of a sampled plan."""

    # Formulas and fits.

    factor_levels: int = 500
    """Levels of one category in a formula."""
    formula_columns: int = 1_000
    """Columns of a formula's design matrix."""
    fit_strata: int = 1_000
    """Strata of a fit."""
    fit_event_times: int = 5_000_000
    """Distinct event times of a fit, over all of its strata."""
    fit_risk_set_sums: int = 30_000_000
    """Event times by terms, in the sums over the risk sets."""
    baseline_steps: int = 4_096
    """With more event times than this, the steps of a baseline hazard are pooled into bands."""
    baseline_heights: int = 1 << 17
    """They are also pooled with more than this many event times by strata."""
    baseline_bands: int = 512
    """The bands that they are then pooled into."""
    baseline_covariance_cells: int = 400
    """A baseline with more cells than this has its covariance kept for blocks of cells."""
    baseline_covariance_blocks: int = 100
    """The number of those blocks, roughly."""

    # Computations that share passes.

    landmarks_at_once: int = 4
    """Landmarks that share their passes. The driver and each batch hold the people of all of them."""
    imputed_events_at_once: int = 2_000_000
    """Imputed sets share passes while their events on the driver are no more than this."""


_DEFAULT: ContextVar[Limits | None] = ContextVar("default_limits", default=None)


def default_limits() -> Limits:
    """Return the limits that new settings get."""
    return _DEFAULT.get() or Limits()


@contextmanager
def changed_limits(**changes: int) -> Iterator[None]:
    """Give other limits to the settings that are made inside this block."""
    token = _DEFAULT.set(replace(default_limits(), **changes))
    try:
        yield
    finally:
        _DEFAULT.reset(token)
