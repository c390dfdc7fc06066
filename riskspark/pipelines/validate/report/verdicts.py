"""What a validation found, in plain words. A verdict needs a 95% interval that leaves out the ideal value."""

from collections.abc import Iterator
from typing import Literal

from riskspark.core.metrics import DIFFERENCE
from riskspark.core.result_rows import Row
from riskspark.report import words
from riskspark.report.finished import WHOLE_COHORT, FinishedRun
from riskspark.report.warnings import doubt_of_findings
from riskspark.statistics.calibration.group_tests import ONE_CLUSTER_EACH

Side = Literal["above", "below"]

_SIGNIFICANCE_LEVEL = 0.05
_ROUNDING_ERROR = 1e-12
"""A model that treats everyone does not beat treating everyone by an error in the last digit."""


def findings(run: FinishedRun, model: str) -> list[str]:
    """Return a model's findings, a sentence or two each: calibration first, and then what it is good for."""
    compared = run.like_with_like()
    sentences = [*not_cross_validated(run, model), *_overall_calibration(compared, model)]
    if _is_reversed_by_folds(run, model):
        sentences.append("It predicts too little for cross-validation to judge its slope or its deciles.")
    else:
        sentences += _extreme_deciles(compared, model)
    if compared.overall_ratio(model) != run.overall_ratio(model):
        sentences += _over_all_follow_up(run, model)
    sentences += [
        *_calibration_slope(run, model),
        *_first_year(run, model),
        *_subgroups(run, model),
        *_discrimination(run, model),
        *_discrimination_against_reference(run, model),
        *_against_reference(run, model, "brier", quality="accuracy", better_side="below"),
        *_net_benefit(run, model),
    ]
    if not sentences:
        return ["There is no headline finding: see the sections below, and the notes."]
    return [*doubt_of_findings(run.rows("warnings"), model), *sentences]


def _side(row: Row, ideal: float, columns: tuple[str, str, str] = words.ESTIMATE_COLUMNS) -> Side | None:
    """Return the side of the ideal on which a row's whole interval lies, or None if it lies on neither."""
    _, lower, upper = words.Interval.of(row, columns)
    if lower is None or upper is None:
        return None
    if lower > ideal:
        return "above"
    if upper < ideal:
        return "below"
    return None


def _overall_calibration(run: FinishedRun, model: str) -> Iterator[str]:
    overall = run.overall_ratio(model)
    if overall is None:
        yield from _mean_risk(run, model)
    elif overall["oe"] is None:
        yield f"There is no overall {run.ratio} ({overall['note'] or 'no case was expected'})."
    else:
        ratio = words.ratio(overall, run.inverted)
        verdict = _overall_verdict(overall)
        unbiased = run.rows("calibration", model=model, grouping=WHOLE_COHORT, cause="disease", biased=False)
        if overall["biased"] and any(row["oe"] is not None for row in unbiased):
            verdict = "The one measure that all the models share is biased for it"
        yield f"{verdict}: {_expected_and_observed(run, overall)}. {run.ratio} is {ratio}."


def _over_all_follow_up(run: FinishedRun, model: str) -> Iterator[str]:
    """Give the O/E of a model with hazards, which the run's models of risks alone cannot have."""
    overall = run.overall_ratio(model)
    if overall and overall["oe"] is not None:
        yield (
            f"Its {run.ratio} {words.period(overall)}, which cannot be compared with that of a model of risks "
            f"alone, is {words.ratio(overall, run.inverted)}."
        )


def _overall_verdict(overall: Row) -> str:
    if overall["oe_lower"] is None:
        return "There is no interval to judge it by"
    if overall["biased"]:
        return "Its calibration was measured only by a biased method"
    side = _side(overall, ideal=1, columns=words.RATIO_COLUMNS)
    if side == "above":
        return "It underestimates risk"
    if side == "below":
        return "It overestimates risk"
    return "No sign that it is wrong overall"


def _expected_and_observed(run: FinishedRun, overall: Row) -> str:
    period = words.period(overall)
    decimals = 1 if overall["expected"] < 10 else 0
    observed = f"{overall['observed']:,.0f}"
    if run.settings.get("weighted") or overall["method"] == "aalen_johansen":
        observed = f"an estimated {observed}"
    return f"it expected {overall['expected']:,.{decimals}f} cases {period}, and there were {observed}"


def _mean_risk(run: FinishedRun, model: str) -> Iterator[str]:
    horizon = run.first_horizon_in_years
    if horizon is None:
        return
    observed = run.metric("observed_risk", model, horizon=horizon)
    predicted = run.metric("predicted_risk", model, horizon=horizon)
    if observed and observed["estimate"] is not None:
        yield (
            f"It predicted a mean risk of {words.measure(predicted)} {words.span(horizon)}; "
            f"the observed risk was {words.measure(observed)}."
        )


def is_refitted(run: FinishedRun, model: str) -> bool:
    """Return whether a model was fitted anew in the folds. If a run does not say, those that it made were."""
    entry = run.model_settings(model)
    return bool(entry.get("cross_validated", entry.get("fitted_in") == run.run_id))


def not_cross_validated(run: FinishedRun, model: str) -> Iterator[str]:
    """Say so if the job has folds, and this model is the same in all of them."""
    if run.settings.get("folds") and not is_refitted(run, model):
        yield "It is not cross-validated: it was not refitted in the folds."


def _is_reversed_by_folds(run: FinishedRun, model: str) -> bool:
    return bool(run.rows("warnings", check="folds_reverse_calibration", model=model))


def _extreme_deciles(run: FinishedRun, model: str) -> Iterator[str]:
    deciles = [row for row in run.ratios(model, "decile") if not row["biased"]]
    if len(deciles) < 2:
        return
    faults = []
    for name, decile in (("lowest", deciles[0]), ("highest", deciles[-1])):
        side = _side(decile, ideal=1, columns=words.RATIO_COLUMNS)
        if side:
            direction = "low" if side == "above" else "high"
            ratio = words.ratio(decile, run.inverted)
            faults.append(f"too {direction} in the {name} decile, where {run.ratio} is {ratio}")
    if faults:
        yield f"Its risks are {', and '.join(faults)}."


def _calibration_slope(run: FinishedRun, model: str) -> Iterator[str]:
    """Judge the Poisson slope or, for a model without one, the logistic slope at the first horizon."""
    slopes = run.rows("coefficients", model=model, fit="calibration_slope", term="slope")
    slope = slopes[0] if slopes else run.metric("logistic_slope", model)
    if slope is None or _is_reversed_by_folds(run, model):
        return
    side = _side(slope, ideal=1)
    if side is None:
        return
    if slope["upper"] < 0:
        fault = "It ranks people the wrong way round"
    elif side == "above":
        fault = "Its risks are less spread out than the observed ones"
    else:
        fault = "Its risks are more spread out than the observed ones"
    yield f"{fault}: the calibration slope is {words.estimate(slope)}, where 1 is ideal."


def _first_year(run: FinishedRun, model: str) -> Iterator[str]:
    for coefficient in run.rows("coefficients", model=model, fit="calibration_joint", term="year_1"):
        side = _side(coefficient, ideal=0)
        if side:
            direction = "more" if side == "above" else "fewer"
            yield (
                f"Against what it expects, the first year has {direction} cases than the next, "
                f"by a factor of {words.multiplier(coefficient)}."
            )


def _subgroups(run: FinishedRun, model: str) -> Iterator[str]:
    for column in run.settings.get("group_by", ()):
        test = run.metric("heterogeneity_chi_square", model, grouping=column)
        if test and test["p_value"] is not None and test["p_value"] < _SIGNIFICANCE_LEVEL:
            yield f"Its calibration differs by {column} ({words.p_value(test['p_value'])})."
        elif test and test["note"] == ONE_CLUSTER_EACH:
            yield f"Whether its calibration differs by {column} was not tested: no group has two clusters."


def _first_with_interval(rows: list[Row]) -> Row | None:
    return next((row for row in rows if row["lower"] is not None), None)


def _discrimination(run: FinishedRun, model: str) -> Iterator[str]:
    auc = _first_with_interval(run.overall_metrics("auc", model=model))
    c_index = run.metric("c_index", model)
    if auc:
        yield (
            f"It ranks a case above a non-case {auc['estimate']:.0%} of the time, a tie counting half, "
            f"where chance gives 50%: the AUC {words.span(auc['horizon'])} is {words.measure(auc)}."
        )
    elif c_index and c_index["estimate"] is not None:
        yield f"Harrell's C is {words.measure(c_index)}, where chance gives 0.5."


def _discrimination_against_reference(run: FinishedRun, model: str) -> Iterator[str]:
    """Judge by Wolbers' C or, in a run that lacks it, by the AUC. Say so where Harrell's C disagrees."""
    wolbers = _first_with_interval(run.overall_metrics("competing_c_index" + DIFFERENCE, model=model))
    metric = "competing_c_index" if wolbers else "auc"
    yield from _against_reference(run, model, metric, quality="discrimination", better_side="above")
    if wolbers is None:
        return
    harrell = run.metric("c_index" + DIFFERENCE, model, reference=wolbers["reference"])
    side = _side(harrell, ideal=0) if harrell else None
    if side and (side == "above") != (wolbers["estimate"] > 0):
        favoured = model if side == "above" else wolbers["reference"]
        yield (
            f"Harrell's C favours {favoured}, but it censors competing events and runs over all follow-up, "
            "so it does not judge absolute risks."
        )


def _against_reference(
    run: FinishedRun, model: str, metric: str, quality: str, better_side: Side
) -> Iterator[str]:
    difference = _first_with_interval(run.overall_metrics(metric + DIFFERENCE, model=model))
    if difference is None:
        return
    side = _side(difference, ideal=0)
    if side is None:
        verdict = "not clearly different from"
    elif side == better_side:
        verdict = "better than"
    else:
        verdict = "worse than"
    yield (
        f"Its {quality} is {verdict} that of {difference['reference']}: "
        f"its {words.label(metric)} {words.span(difference['horizon'])} differs by {words.measure(difference)}."
    )


def _net_benefit(run: FinishedRun, model: str) -> Iterator[str]:
    """Say at which thresholds treating by risk beats both treating everyone and treating nobody."""
    horizon = run.first_horizon_in_years
    if horizon is None:
        return
    better = []
    no_better = []
    for benefit in run.overall_metrics("net_benefit", model=model, horizon=horizon):
        threshold = benefit["threshold"]
        treat_all = run.metric("net_benefit_treat_all", model, horizon=horizon, threshold=threshold)
        if treat_all is None or treat_all["lower"] is None or benefit["estimate"] is None:
            continue
        if benefit["estimate"] > max(treat_all["estimate"], 0) + _ROUNDING_ERROR:
            better.append(words.percent(threshold))
        else:
            no_better.append(words.percent(threshold))

    subject = f"Treating by its risk {words.span(horizon)}"
    if better:
        exceptions = f", but not {_any_of(no_better)}" if no_better else ""
        yield (
            f"{subject} has a higher estimated net benefit than treating everyone or nobody "
            f"at a threshold of {_any_of(better)}{exceptions}."
        )
    elif no_better:
        yield (
            f"{subject} does no better than treating everyone or nobody at a threshold of {_any_of(no_better)}."
        )


def _any_of(items: list[str]) -> str:
    """Return "a, b or c"."""
    if len(items) == 1:
        return items[0]
    return f"{', '.join(items[:-1])} or {items[-1]}"
