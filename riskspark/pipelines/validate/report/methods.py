"""The methods paragraph of the page, from what the run did."""

import json

from riskspark.report import words
from riskspark.report.finished import FinishedRun

_EXPECTED_COUNTS = {
    "cumulative_hazard": (
        "the sum of each person's cumulative hazard from entry to exit (Brentnall & Cuzick 2020, equation 11)"
    ),
    "potential_follow_up": (
        "the sum of each person's absolute risk to the administrative end of follow-up (Brentnall & Cuzick "
        "2020, equations 12 to 14)"
    ),
    "censoring_weighted": (
        "the sum of each person's absolute risk, weighted by the chance of staying uncensored "
        "(Brentnall & Cuzick 2020, equation 15)"
    ),
    "absolute_risk_to_exit": (
        "the sum of each person's absolute risk from entry to exit (Brentnall & Cuzick 2020, equation 17)"
    ),
    "net_risk_to_exit": (
        "the sum of each person's net risk from entry to exit (Brentnall & Cuzick 2020, equation 18)"
    ),
    "complete_follow_up": (
        "the sum of the risks to the first horizon of the cases by then and of those followed that long"
    ),
    "aalen_johansen": (
        "the sum of everyone's risk to the first horizon, and O was the number of people times "
        "the Aalen-Johansen risk there, with an interval on the log scale"
    ),
}
_ANALYSES = {
    "time_curves": (
        "Through follow-up time, expected counts and hazards were taken over those still at risk (Brentnall & "
        "Cuzick 2020, section 5)."
    ),
    "horizon_calibration": (
        "Observed risk at a horizon is the Aalen-Johansen estimate. The smooth curve is a logistic regression "
        "on a natural spline of the logit of risk, or a straight line where cases are few."
    ),
    "discrimination": (
        "Harrell's C uses all follow-up, with competing events censored. "
        "Wolbers' C runs to the horizon, is weighted for censoring, and keeps them as non-cases. "
        "In C and the AUC, tied risks count a half."
    ),
    "decisions": "A person is treated if their risk is above the threshold.",
    "comparison": "Differences between models are paired, on the same people.",
    "age_specific": (
        "Age-specific C compares those at risk at the same attained age (Pastor-Barriuso et al. 2013); the "
        "age-stratified AUC, those in one band of entry age."
    ),
}
_ANALYSES_AT_A_HORIZON = {
    "horizon_calibration",
    "discrimination",
    "accuracy",
    "decisions",
    "age_specific",
    "concentration",
}
_DESIGNS = {
    None: "People were weighted, and variances take them as drawn independently.",
    "case_cohort": (
        "People were weighted as a case-cohort sample; variances add that of the draw to that of the cohort."
    ),
    "nested_case_control": (
        "People were weighted as a nested case-control sample; "
        "variances add that of the draw to that of the cohort."
    ),
    "survey": "Variances follow the survey's weights, strata and clusters, as if drawn with replacement.",
}
_CENSORING_WEIGHTS = (
    "At a horizon, a case is someone with the disease by then, and a competing event makes a non-case. "
    "People were weighted by the inverse of {chance}; standard errors are from influence functions, "
    "and allow for estimating those weights (criteria from Pfeiffer & Gail 2017, chapters 6 and 7)."
)


def methods_paragraph(run: FinishedRun) -> str:
    """Return a paragraph, fit for a paper, on the methods that this run used and on no others."""
    analyses = run.settings.get("analyses", ["calibration"])
    design = (run.settings.get("sampling") or {}).get("design")
    is_weighted = bool(design or run.settings.get("weighted"))

    sentences = _expected_count_sentences(run)
    if _has_ratios_of_counts(run):
        basis = "for the count that the sample is worth" if is_weighted else "with E fixed"
        sentences.append(f"Ratios of counts have exact Poisson intervals, {basis}.")
    sentences.append(
        f"Deciles and risk groups are of each model's risk at entry {words.span(run.horizons[0])}."
    )
    if run.horizons_in_years and _ANALYSES_AT_A_HORIZON.intersection(analyses):
        sentences.append(_CENSORING_WEIGHTS.format(chance=_chance_of_staying_uncensored(run)))
    sentences += [sentence for analysis, sentence in _ANALYSES.items() if analysis in analyses]
    refitted = [entry["name"] for entry in run.settings["models"] if entry.get("cross_validated")]
    if refitted:
        sentences.append(f"For {' and '.join(refitted)}, measures of ranking compare people within a fold.")
    if is_weighted:
        sentences.append(_DESIGNS[design])
    version = json.loads(run.record["versions"])["riskspark"]
    sentences.append(f"Intervals are 95%, and pointwise on curves. The analysis used riskspark {version}.")
    return " ".join(sentences)


def _chance_of_staying_uncensored(run: FinishedRun) -> str:
    """Say how the chance of staying uncensored was estimated."""
    censoring = run.settings.get("censoring")
    if not censoring:
        return (
            "the Kaplan-Meier chance of staying uncensored, "
            "which assumes that censoring does not depend on risk"
        )
    estimate = f"a Cox model on {censoring['formula']}" if censoring["formula"] else "Kaplan-Meier curves"
    strata = f" in strata of {' and '.join(censoring['strata'])}" if censoring["strata"] else ""
    return (
        f"their chance of staying uncensored, from {estimate}{strata}, and the weighted share of cases "
        "took the place of each Aalen-Johansen risk"
    )


def _expected_count_sentences(run: FinishedRun) -> list[str]:
    """Say how E was computed, once for all the models that share a method."""
    models_by_description: dict[str, list[str]] = {}
    for model in run.models:
        shown = (run.overall_ratio(model), run.like_with_like().overall_ratio(model))
        for overall in {row["method"]: row for row in shown if row}.values():
            description = _EXPECTED_COUNTS[overall["method"]]
            if overall["biased"] and overall["oe"]:
                description += f". That method is {overall['note']}"
            models_by_description.setdefault(description, []).append(model)
    return [
        f"For {' and '.join(models)}, the expected count E was {description}."
        for description, models in models_by_description.items()
    ]


def _has_ratios_of_counts(run: FinishedRun) -> bool:
    """Return whether any O is a count. By the Aalen-Johansen method it is an estimate."""
    return any(
        run.rows("calibration", method=method) for method in _EXPECTED_COUNTS if method != "aalen_johansen"
    )
