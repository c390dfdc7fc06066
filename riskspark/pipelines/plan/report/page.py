"""The sections of a plan job's page, with its methods in words."""

from collections.abc import Callable

from riskspark.pipelines.plan.report import figures, listings
from riskspark.report import words
from riskspark.report.finished import FinishedRun
from riskspark.report.flow import cohort_flow
from riskspark.report.parts import COHORT, METHODS, Part, Sections, Text, for_each_model, image, listing_tables


def sections(run: FinishedRun) -> Sections:
    """Return the page's sections, in order."""
    return {
        COHORT: cohort_flow(run),
        "Scenarios": _section(run, _scenarios),
        "Benefit against harm": _section(run, _treatments),
        "Budget": _section(run, _budget),
        "Trial": _section(run, _trial),
        METHODS: [Text(_methods(run))],
    }


def _section(run: FinishedRun, parts_of: Callable[[FinishedRun, str, str], list[Part]]) -> list[Part]:
    """Return one topic's parts for each model at each of its horizons."""

    def at_each_horizon(model: str) -> list[Part]:
        parts = []
        for horizon in listings.planned_horizons(run, model):
            parts += parts_of(run, model, horizon)
        return parts

    return for_each_model(run.models, at_each_horizon)


def _scenarios(run: FinishedRun, model: str, horizon: str) -> list[Part]:
    figure = image(
        figures.reductions(run, model, horizon), "What each scenario prevents, with any 95% intervals."
    )
    return figure + listing_tables(listings.scenarios(run, model, horizon))


def _treatments(run: FinishedRun, model: str, horizon: str) -> list[Part]:
    return listing_tables(listings.treatments(run, model, horizon))


def _budget(run: FinishedRun, model: str, horizon: str) -> list[Part]:
    figure = image(figures.budget(run, model, horizon), "The benefit that each budget can buy.")
    return figure + listing_tables(listings.budget(run, model, horizon))


def _trial(run: FinishedRun, model: str, horizon: str) -> list[Part]:
    return listing_tables(listings.trial(run, model, horizon))


def _methods(run: FinishedRun) -> str:
    sentences = ["Every figure is an expectation under the model, taken as calibrated for these people."]
    if run.settings["scenarios"]:
        sentences.append(
            "A reduction is a person's risk less her risk under the scenario. "
            "The mean fraction averages each person's reduction as a share of her risk; "
            "the fraction of the mean is the share of all cases that are prevented "
            "(Pfeiffer and Gail 2017, 10.1 to 10.6). Any 95% interval is by the delta method."
        )
    if run.settings["treatments"]:
        sentences.append(
            "A treatment multiplies the chance of each outcome by its relative risk, "
            "and its net benefit is the weighted sum of what it prevents (6.40). "
            "To treat by risk is to treat those whose risk is above the threshold "
            "at which their net benefit turns positive."
        )
    budget = run.settings["budget"]
    if budget:
        sentences.append(
            f"An assessment costs {words.percent(budget['assessment_cost'])} of an intervention. "
            "The budget's use maximises the share of cases that are reached (10.7 and 10.8)."
        )
    trial = run.settings["trial"]
    if trial:
        sentences.append(
            f"The trial is sized for the log-rank test, with a hazard ratio of {trial['hazard_ratio']:g}, "
            f"{words.percent(trial['power'])} power, a two-sided level of {words.percent(trial['alpha'])} "
            f"and {words.percent(trial['treated_share'])} treated, with nobody lost to follow-up. "
            f"Entry is by the risk {words.span(run.horizons[0])}."
        )
    sampling = run.settings.get("sampling")
    if sampling:
        sentences.append(
            f"The people are a {sampling['design'].replace('_', ' ')} sample, and the intervals of means and "
            "totals include its sampling variance, by linearisation. "
            "They take the cuts between the deciles as fixed."
        )
    return " ".join(sentences)
