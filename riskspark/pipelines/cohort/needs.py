"""What a job needs from the rows of a cohort. The code that reads them knows nothing else of the job."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from riskspark.core.horizons import Horizon
from riskspark.inputs.cohort import Outcome
from riskspark.inputs.settings import Input, TableSource
from riskspark.statistics.censoring_terms import CensoringTerms
from riskspark.statistics.settings import Sampling


@dataclass(frozen=True, kw_only=True)
class CohortNeeds:
    """What one reading of a cohort takes from each row, and what it keeps for later passes."""

    source: Input
    horizons: Sequence[Horizon]
    required_horizons: Sequence[Horizon] = ()
    """A person must have a risk at each of these. At any other she may lack one, and keeps the rest."""
    outcome: Outcome = "none"
    purpose: str = "the job"
    """What needs the outcome, as an error message names it."""
    pedigrees: TableSource | None = None
    measurements: TableSource | None = None
    landmark: Horizon | None = None
    sampling: Sampling | None = None
    censoring: CensoringTerms | None = None
    start_stop: bool = False
    """Whether a person may have several rows, each for a span of time."""
    could_be_start_stop: bool = False
    """Whether the job takes the key `start_stop`, which the reason for rejecting a repeated id then offers."""
    group_by: Sequence[str] = ()
    covariates: Mapping[str, str] = field(default_factory=dict)
    """The covariates of the calibration regression, each "numeric" or "categorical"."""
    validates: bool = False
    """Whether the scores are validated, so that every model must have a risk at the first horizon."""
    reads_potential_follow_up: bool = False
    writes_scores: bool = True
    keeps_batch: bool = False
    """Whether later passes need the accepted people."""
    keeps_study: bool = False
    """Whether later passes also need the values of the formulas' variables."""

    @property
    def numeric_covariates(self) -> list[str]:
        """The covariates that are read as numbers."""
        return [name for name, kind in self.covariates.items() if kind == "numeric"]

    @property
    def label_columns(self) -> list[str]:
        """The columns that are read as labels of groups."""
        categorical = [name for name, kind in self.covariates.items() if kind == "categorical"]
        return list(dict.fromkeys([*self.group_by, *categorical]))

    @property
    def sampling_columns(self) -> list[str]:
        """The columns of the sampling design's strata and clusters."""
        return self.sampling.columns if self.sampling else []
