"""What a fit job asks of each model that it makes, and what it gets back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from riskspark.core.arrays import CAUSES, Floats
from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.horizons import Horizon
from riskspark.core.limits import Limits, default_limits
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, ready
from riskspark.formulas.formula import Formula
from riskspark.inputs.cohort import Outcome
from riskspark.inputs.strata import Strata
from riskspark.models.base import AnyModel
from riskspark.models.fitted.literature import Published
from riskspark.statistics.batch import Batch, Study
from riskspark.statistics.pooling import Pooled
from riskspark.statistics.regression.newton import Fit
from riskspark.statistics.sampling import SamplingDesign
from riskspark.statistics.settings import Sampling

AGE_OF_SELECTION = "entry_age was taken as the age at diagnosis, or at selection as a control"
WHOLE = -1
"""The fold that the fit to everyone leaves out."""


def study_of(batch: Batch) -> Study:
    assert batch.study is not None
    return batch.study


@dataclass(frozen=True)
class FitContext:
    design: SamplingDesign
    rows: int
    folds: int
    start_stop: bool
    budget: float
    """The bytes of cells that one model may bring to the driver."""
    limits: Limits = field(default_factory=default_limits)

    @property
    def left_out(self) -> range:
        return range(WHOLE, self.folds)


@dataclass(frozen=True)
class Estimates:
    """Rows of the table `coefficients` that share a `fit`."""

    fit: str
    terms: Sequence[str]
    estimate: Floats
    covariance: Floats
    events: Floats | float | None = None
    """The events behind the fit, or behind each term, unweighted."""
    groups: Mapping[str, list[int]] = field(default_factory=dict)
    """The terms to test together."""
    log_likelihood: float | None = None
    null: Floats | float | None = 0.0
    """What each term's test is against; None for no test."""
    rubin: Pooled | None = None

    @property
    def is_regression(self) -> bool:
        return self.fit in CAUSES and self.events is not None

    def pooled(self, rubin: Pooled) -> "Estimates":
        return replace(
            self, estimate=rubin.estimate, covariance=rubin.covariance, log_likelihood=None, rubin=rubin
        )


@dataclass
class Fitted:
    model: Any
    """`Saved`, and a model."""
    estimates: list[Estimates] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class FitterSetup:
    """What a fitter may need of its job, beside its own keys."""

    folder: Path
    """The folder that the paths in its keys start from."""
    base_model: Callable[[Any], AnyModel]
    """Builds the model of an entry that is nested under the key `model`."""
    categories: Collection[str] = ()
    """The columns that a formula takes as categories without C(), because they hold only words."""
    horizons: Sequence[Horizon] = ()
    sampling: Sampling | None = None
    limits: Limits = field(default_factory=default_limits)


class Fitter(ABC):
    """One kind of fit. Its attributes tell the fit job what to read for it, and what it can be used with."""

    name: str
    outcome: Outcome = "follow_up"
    """How much of each row's outcome it needs. A fit to a case-control study needs only the "event"."""
    formulas: Sequence[Formula] = ()
    label_columns: Sequence[str] = ()
    """The columns that stratify its own baseline."""
    by: Strata = Strata()
    """The strata of its rates, which every row must be in."""
    base: AnyModel | None = None
    """A model whose predictions it needs in each batch."""
    matched_set: str | None = None
    published: Mapping[str, Published] = {}
    """Coefficients from the literature, to test its own against."""
    takes_start_stop: bool = True
    """Whether a person may have several rows."""
    needs_horizons: bool = False
    """Whether it needs its base model's risks at the job's horizons."""
    can_be_imputed: bool = True
    """Whether its models of several completed sets can be pooled into one."""

    @property
    def is_case_control(self) -> bool:
        """Whether its rows are cases and controls, who have no follow-up to score or to validate."""
        return self.outcome == "event"

    def depends_on_imputation(self, causes_are_imputed: bool) -> bool:
        """Say whether it must be fitted to each completed set, or gives the same model on all of them."""
        return bool(self.formulas) or (causes_are_imputed and self.base is not None)

    def summarise_data(self) -> Computation[Any]:
        """Take its share of the first pass, and refuse data that are past a limit or cannot be fitted."""
        summary = yield from self.look()
        try:
            self.check_data(summary)
        except JobError as error:
            raise self.fault(str(error)) from None
        return summary

    def check_data(self, look: Any) -> None:
        """Refuse what the first pass shows cannot be fitted."""
        return

    def look(self) -> Computation[Any]:
        """Take its share of the first pass."""
        return ready(None)

    @abstractmethod
    def fit(self, look: Any, context: FitContext) -> Computation[list[Fitted]]:
        """The model of everyone, then one without each fold."""

    def validate_out_of_fold(self, fitted: Sequence[Fitted], context: FitContext) -> Computation[ResultRows]:
        """Judge each fold of a case-control study by the model that `fit` made without it."""
        return ready(ResultRows())

    def fault(self, message: str, left_out: int = WHOLE) -> InputError:
        where = f", without fold {left_out + 1}" * (left_out != WHOLE)
        return InputError(f"The model {self.name}{where}: {message}")

    def check(self, fit: Fit, terms: Sequence[str], what: str, left_out: int) -> None:
        if fault := fault_of(fit, terms, what):
            raise self.fault(fault, left_out)


def fault_of(fit: Fit, terms: Sequence[str], what: str) -> str | None:
    """Why some term has no finite estimate, if so."""
    instead = " Or give the competing event fewer terms, with competing_formula." * (what == "competing")
    mend = f"take it out, or merge its levels.{instead}"
    if fit.collinear.any():
        names = listing(np.array(terms)[fit.collinear])
        return (
            f"in the {what} fit, {names} is constant, or is a combination of the baseline and earlier terms: "
            f"{mend}"
        )
    if fit.diverging.any():
        names = listing([it for it in np.array(terms)[fit.diverging] if it != "intercept"] or ["some term"])
        return (
            f"the {what} fit does not converge, as {names} separates those with the event from the rest: {mend}"
        )
    return None
