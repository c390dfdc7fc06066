"""What a fit job asks of each model that it makes, and what it gets back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from riskspark.core.arrays import CAUSES, Floats
from riskspark.core.errors import InputError, JobError, listing
from riskspark.core.features import Feature
from riskspark.core.horizons import Horizon
from riskspark.core.limits import Limits, default_limits
from riskspark.core.notes import Note
from riskspark.core.result_rows import ResultRows
from riskspark.core.statistic import Computation, ready
from riskspark.fitting.proportionality import ProportionalityTest
from riskspark.formulas.formula import Formula
from riskspark.inputs.cohort import Outcome
from riskspark.inputs.strata import Strata
from riskspark.models.base import AnyModel
from riskspark.models.catalogue import self_contained
from riskspark.models.fitted.development import Development
from riskspark.models.fitted.literature import Published
from riskspark.statistics.batch import Batch, Study
from riskspark.statistics.censoring_terms import CensoringTerms
from riskspark.statistics.pooling import Pooled
from riskspark.statistics.regression.newton import Fit
from riskspark.statistics.sampling import SamplingDesign
from riskspark.statistics.settings import Sampling

WHOLE = -1
"""The fold that the fit to everyone leaves out. No row is in it."""


def study_of(batch: Batch) -> Study:
    """Return the part of a batch that only a fit sees."""
    assert batch.study is not None
    return batch.study


def without_fold(left_out: int, batch: Batch) -> Batch:
    """Return the rows of a batch that are not in this fold."""
    return batch[study_of(batch).fold != left_out]


class BaseModelEntry(NamedTuple):
    """A model that another is made from."""

    model: AnyModel
    entry: Mapping[str, Any]
    """An entry for it that needs no other file, which the saved model keeps."""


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
    censoring: CensoringTerms | None = None

    def parse_formula(self, text: str, strata: Sequence[str] = ()) -> Formula:
        """Read a formula within the job's limits. Terms of the `strata` alone do not count towards those."""
        return Formula.parse(text, self.categories, self.limits, strata=strata)

    def nested_model(self, entry: Any) -> BaseModelEntry:
        """Build the model of a nested entry, with the entry to save for it."""
        model = self.base_model(entry)
        return BaseModelEntry(model, self_contained(entry, model, self.folder))


@dataclass(frozen=True)
class FitContext:
    """What the job knows after its first pass, and every fit needs."""

    design: SamplingDesign
    rows: int
    """The number of accepted rows."""
    folds: int
    """The number of cross-validation folds, or 0."""
    start_stop: bool
    budget: float
    """The bytes of regression rows that one model may bring to the driver."""
    limits: Limits = field(default_factory=default_limits)

    @property
    def left_out(self) -> range:
        """The fold that each model leaves out: `WHOLE`, and then each of the folds."""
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
    """The positions of the coefficients to test together, by the formula's term."""
    log_likelihood: float | None = None
    null: Floats | float | None = 0.0
    """What each term's test is against; None for no test."""
    rubin: Pooled | None = None
    """The parts of Rubin's rules, if the estimates are pooled over imputed sets."""

    @property
    def is_regression(self) -> bool:
        """Whether these are the coefficients of a cause's hazard, fitted to the input's own events."""
        return self.fit in CAUSES and self.events is not None

    def pooled(self, rubin: Pooled) -> "Estimates":
        """Return the same terms with the estimates and covariance of Rubin's rules."""
        return replace(
            self, estimate=rubin.estimate, covariance=rubin.covariance, log_likelihood=None, rubin=rubin
        )


@dataclass
class Fitted:
    """One fitted model, with what to report of it. Of a fold's fit, only the model is used."""

    model: Any
    """A model that is also `Saved`."""
    estimates: list[Estimates] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    """Each is the rest of a sentence that starts with the model's name."""
    proportionality: Sequence[ProportionalityTest] = field(default=(), kw_only=True)
    """The test of proportional hazards, for each cause of a Cox fit that has terms."""


class Fitter(ABC):
    """One kind of fit. Its attributes tell the fit job what to read for it, and what it can be used with.

    A subclass is made from its keys and a `FitterSetup`, and then makes every check that needs no rows. The job
    runs `summarise_data` in its first pass, and hands the result to `fit`.
    """

    name: str
    outcome: Outcome = "follow_up"
    """How much of each row's outcome it needs. A fit to a case-control study needs only the "event"."""
    formulas: Sequence[Formula] = ()
    formulas_on_rates: Sequence[Formula] = ()
    """The formulas whose relative risks it joins to rates by age, so that they must not hold age again."""
    label_columns: Sequence[str] = ()
    """The columns that stratify its own baseline."""
    by: Strata = Strata()
    """The strata of its rates, which every row must be in."""
    base: AnyModel | None = None
    """A model whose predictions it needs in each batch."""
    matched_set: str | None = None
    """The column whose rows must come in one batch, because they are compared with each other."""
    published: Mapping[str, Published] = {}
    """Coefficients from the literature, to test its own against."""
    features: frozenset[Feature] = frozenset({Feature.COHORT_FIT})
    """What it is and what its keys ask for, of the features that some other rules out."""
    gives_hazards: bool = True
    """Whether its model has hazards, and not only risks."""
    needs_horizons: bool = False
    """Whether it needs its base model's risks at the job's horizons."""

    @property
    def is_case_control(self) -> bool:
        """Whether its rows are cases and controls, who have no follow-up to score or to validate."""
        return self.outcome == "event"

    def depends_on_imputation(self, causes_are_imputed: bool) -> bool:
        """Say whether it must be fitted to each completed set, or gives the same model on all of them."""
        return bool(self.formulas) or (causes_are_imputed and self.base is not None)

    def summarise_data(self) -> Computation[Any]:
        """Take its share of the first pass, and refuse data that are past a limit or cannot be fitted.

        A check of a job runs this alone. An error in the keys that shows only now is an `InputError`, because
        the data are as much to blame as the job.
        """
        try:
            return (yield from self.first_pass())
        except JobError as error:
            raise self.refusal(str(error)) from None

    def first_pass(self) -> Computation[Any]:
        """Fix what all folds and imputed sets share, such as levels, knots and risk sets, in one pass."""
        return ready(None)

    def development(self, summary: Any, /) -> Development:
        """Return what its models remember of their follow-up. The job adds the ranges of their variables."""
        return Development()

    @abstractmethod
    def fit(self, summary: Any, context: FitContext, /) -> Computation[list[Fitted]]:
        """Return the model of everyone, and then one without each fold. `summary` is from the first pass."""

    def validate_out_of_fold(self, fitted: Sequence[Fitted], context: FitContext) -> Computation[ResultRows]:
        """Judge each fold of a case-control study by the model that `fit` made without it.

        A fit to a cohort has no rows to give here: the job scores each fold, and validates those scores.
        """
        return ready(ResultRows())

    def refusal(self, message: str, left_out: int = WHOLE) -> InputError:
        """Return the error that says why this model, or that without one fold, cannot be fitted."""
        which = "" if left_out == WHOLE else f", without fold {left_out + 1}"
        return InputError(f"The model {self.name}{which}: {message}")

    def require_finite(self, fit: Fit, terms: Sequence[str], regression: str, left_out: int) -> None:
        """Refuse a regression in which some term has no finite estimate."""
        reason = why_not_finite(fit, terms, regression)
        if reason:
            raise self.refusal(reason, left_out)


def why_not_finite(fit: Fit, terms: Sequence[str], regression: str) -> str | None:
    """Say why some term of the named regression has no finite estimate, or return None if all have one."""
    remedy = "take it out, or merge its levels."
    if regression == "competing":
        remedy += " Or give the competing event fewer terms, with competing_formula."
    if fit.collinear.any():
        names = listing(np.array(terms)[fit.collinear])
        return (
            f"in the {regression} fit, {names} is constant, "
            f"or is a combination of the baseline and earlier terms: {remedy}"
        )
    if fit.diverging.any():
        diverging = [term for term in np.array(terms)[fit.diverging] if term != "intercept"]
        names = listing(diverging or ["some term"])
        return (
            f"the {regression} fit does not converge, "
            f"as {names} separates those with the event from the rest: {remedy}"
        )
    return None
