"""The test of proportional hazards in words. A verdict weighs the size of a trend as well as its p-value."""

from collections.abc import Iterator

from riskspark.core.result_rows import Row
from riskspark.fitting.proportionality import (
    PROPORTIONAL_HAZARDS_DRIFT,
    PROPORTIONAL_HAZARDS_SLOPE,
    PROPORTIONAL_HAZARDS_TEST,
)
from riskspark.pipelines.fit.report.fitted_models import FittedModel
from riskspark.report import words
from riskspark.report.finished import FinishedRun
from riskspark.report.parts import Listing

LEVEL = 0.05
SMALL_DRIFT = 1.2
"""A hazard ratio that drifts by less than this factor is called nearly constant, whatever the p-value."""

EXPLANATION = (
    "A large cohort shows even a trivial trend, so read the size before the p-value. The drift is the factor "
    "by which the hazard ratio between people two standard deviations apart changes, over two standard "
    f"deviations of the event times. Below {SMALL_DRIFT:g} it is called nearly constant. For a ratio that "
    "changes, stratify by the term, or multiply it by a function of time in the formula."
)


def proportionality_listings(run: FinishedRun, model: FittedModel, every_term: bool) -> Iterator[Listing]:
    """Yield each cause's global test, and those of every term or only of the terms whose ratios change."""
    rows = []
    for cause in model.cause_names:
        tests = run.rows("metrics", metric=PROPORTIONAL_HAZARDS_TEST.name, model=model.name, cause=cause)
        drifts = _by_term(run, PROPORTIONAL_HAZARDS_DRIFT.name, model.name, cause)
        slopes = _by_term(run, PROPORTIONAL_HAZARDS_SLOPE.name, model.name, cause)
        for test in sorted(tests, key=lambda test: test["term"] is not None):
            term = test["term"]
            drift = drifts[term]["estimate"] if term in drifts else None
            if term is not None and not every_term and not _changes(test, drift):
                continue
            slope = slopes.get(term)
            rows.append(
                [
                    f"{cause}: {term or 'all terms'}",
                    words.exponentiated(slope) if slope else "",
                    "" if drift is None else f"{drift:#.3g}",
                    words.p_value(test["p_value"]),
                    _verdict(test, drift),
                ]
            )
    if rows:
        header = ["term", "factor per year (95% CI)", "drift", "", ""]
        yield Listing("Proportional hazards: trends of the hazard ratios in time", header, rows)


def proportionality_findings(run: FinishedRun, model: FittedModel) -> Iterator[str]:
    """Yield a sentence for each cause whose hazards are not proportional."""
    for cause, cause_name in model.cause_names.items():
        tests = _by_term(run, PROPORTIONAL_HAZARDS_TEST.name, model.name, cause)
        drifts = _by_term(run, PROPORTIONAL_HAZARDS_DRIFT.name, model.name, cause)
        changing = [term for term, drift in drifts.items() if _changes(tests[term], drift["estimate"])]
        if None not in changing:  # Of many terms, one may well pass the level by chance.
            changing = [term for term in changing if tests[term]["p_value"] < LEVEL / (len(tests) - 1)]
        if changing:
            terms = [f"{term} ({words.p_value(tests[term]['p_value'])})" for term in changing if term]
            which = ", ".join(terms) or f"its terms together ({words.p_value(tests[None]['p_value'])})"
            yield (
                f"Its hazards of {cause_name} are not proportional: the hazard ratio changes with time "
                f"for {which}."
            )


def _by_term(run: FinishedRun, metric: str, model: str, cause: str) -> dict[str | None, Row]:
    return {row["term"]: row for row in run.rows("metrics", metric=metric, model=model, cause=cause)}


def _changes(test: Row, drift: float | None) -> bool:
    """Say whether a trend has both the evidence and a size that matters."""
    return test["p_value"] is not None and test["p_value"] < LEVEL and (drift or 1) >= SMALL_DRIFT


def _verdict(test: Row, drift: float | None) -> str:
    if test["p_value"] is None:
        return words.absent(test)
    if _changes(test, drift):
        return "changes with time"
    return "nearly constant" if test["p_value"] < LEVEL else "no clear trend"
