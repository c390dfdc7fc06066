"""What the summary and the page say of a plan job."""

from collections.abc import Iterator

from riskspark.core.result_rows import Row
from riskspark.pipelines.fit.report.parts import Listing
from riskspark.report import words
from riskspark.report.finished import FinishedRun

STRATEGIES = {"treat_none": "treat none", "treat_all": "treat all", "treat_by_risk": "treat by risk"}
Group = dict[str, Row]
"""Its rows by metric."""


def _percent(row: Row | None, decimals: int = 2) -> str:
    if row is None or row["estimate"] is None:
        return words.absent(row)
    value, lower, upper = (row[name] and 100 * row[name] for name in ("estimate", "lower", "upper"))
    return words.interval(value, lower, upper, decimals).replace(" (", "% (") + "%" * (lower is None)


def _count(row: Row | None) -> str:
    if row is None or row["estimate"] is None:
        return words.absent(row)
    limits = f" ({row['lower']:,.0f} to {row['upper']:,.0f})" if row["lower"] is not None else ""
    return words.count(row["estimate"]) + limits


def groups(run: FinishedRun, model: str, horizon: str, scenario: str) -> dict[str, list[Row]]:
    """By label: everyone, the highest decile that has anyone, and each subgroup."""
    found: dict[tuple[str, str], list[Row]] = {}
    for row in run.rows("metrics", model=model, horizon=horizon, scenario=scenario):
        found.setdefault((row["grouping"], words.group(row)), []).append(row)
    deciles = [key for key, rows in found.items() if key[0] == "decile" and rows[0]["estimate"] != 0]
    names = {("overall", "all"): "everyone"} | {key: f"decile {key[1]} of risk" for key in deciles[-1:]}
    return {
        names.get(key, ": ".join(key)): rows
        for key, rows in found.items()
        if key in names or key[0] != "decile"
    }


def scenarios(run: FinishedRun, model: str, horizon: str) -> Iterator[Listing]:
    for scenario in run.settings["scenarios"]:
        each = {
            label: {row["metric"]: row for row in rows}
            for label, rows in groups(run, model, horizon, scenario).items()
        }
        risks = [
            [label, _count(it["people"]), *map(_percent, (it["mean_risk"], it["mean_risk_reduction"]))]
            for label, it in each.items()
        ]
        yield f"{scenario}: risk {words.span(horizon)}", ["", "people", "mean risk", "mean reduction"], risks
        shares = [
            [
                label,
                *(_percent(it[name], 1) for name in ("mean_fractional_reduction", "fractional_mean_reduction")),
                _count(it["cases_prevented"]),
            ]
            for label, it in each.items()
        ]
        yield (
            f"{scenario}: what it prevents {words.span(horizon)}",
            ["", "mean fraction", "fraction of mean", "cases"],
            shares,
        )


def treatments(run: FinishedRun, model: str, horizon: str) -> Iterator[Listing]:
    for name in run.settings["treatments"]:
        each = {
            label: {(row["metric"], row["method"], row["term"]): row for row in rows}
            for label, rows in groups(run, model, horizon, name).items()
        }
        whole = each.get("everyone", {})
        terms = [
            term for metric, method, term in whole if (metric, method) == ("expected_events", "treat_none")
        ]
        events = [[term, *(_count(whole["expected_events", it, term]) for it in STRATEGIES)] for term in terms]
        yield f"{name}: expected events {words.span(horizon)}", ["outcome", *STRATEGIES.values()], events

        def gain(row: Row | None) -> str:
            return (
                words.absent(row) if row is None or row["estimate"] is None else f"{1e4 * row['estimate']:,.1f}"
            )

        balance = [
            [
                label,
                _percent(it.get(("benefit_threshold", None, None))),
                _percent(it.get(("share_treated", "treat_by_risk", None)), 1),
                *(
                    gain(it.get(("mean_net_benefit", method, None)))
                    for method in ("treat_all", "treat_by_risk")
                ),
            ]
            for label, it in each.items()
        ]
        header = ["", "mean threshold", "people above it", "treat all", "treat by risk"]
        yield (
            f"{name}: who gains, and weighted events prevented per 10,000 {words.span(horizon)}",
            header,
            balance,
        )


def _by_threshold(run: FinishedRun, model: str, horizon: str, prefix: str) -> dict[float, Group]:
    found: dict[float, Group] = {}
    for row in run.rows("metrics", model=model, horizon=horizon):
        if row["metric"].startswith(prefix):
            found.setdefault(row["threshold"], {})[row["metric"].removeprefix(prefix)] = row
    return found


def budget(run: FinishedRun, model: str, horizon: str) -> Iterator[Listing]:
    names = ("assessed", "treated_of_assessed", "lowest_risk", "treated_of_others", "benefit")
    rows = [
        [words.percent(share), *(_percent(it[name], 1 + (name == "lowest_risk")) for name in names)]
        for share, it in _by_threshold(run, model, horizon, "budget_").items()
    ]
    if rows:
        header = ["budget", "assess", "of whom treat", "down to risk", "of others treat", "benefit"]
        yield f"The best use of a budget, by risk {words.span(horizon)}; treating all is 100%", header, rows


def trial(run: FinishedRun, model: str, horizon: str) -> Iterator[Listing]:
    each = _by_threshold(run, model, horizon, "trial_")
    rows = [
        [
            f"{words.percent(threshold)} or more" if threshold else "any",
            _count(it["eligible"]),
            _percent(it.get("mean_risk")),
            *(_count(it.get(name)) for name in ("sample_size", "people_to_assess", "expected_cases")),
            _percent(it.get("power"), 0),
        ]
        for threshold, it in each.items()
    ]
    if rows:
        keys = run.settings["trial"]
        enrolled = f"{keys['size']:,} people" if keys["size"] else "all the eligible"
        caption = (
            f"A trial {words.span(horizon)} needs {_count(each[0.0].get('cases_needed'))} cases. The last two "
            f"columns are with {enrolled}"
        )
        yield (
            caption,
            ["entry risk", "eligible", "mean risk", "sample size", "to assess", "cases", "power"],
            rows,
        )


PARTS = {"Scenarios": scenarios, "Benefit against harm": treatments, "Budget": budget, "Trial": trial}


def horizons(run: FinishedRun, model: str) -> list[str]:
    return [horizon for horizon in run.horizons if run.rows("metrics", model=model, horizon=horizon)]


def methods(run: FinishedRun) -> str:
    settings, said = (
        run.settings,
        ["Every figure is an expectation under the model, taken as calibrated for these people."],
    )
    if settings["scenarios"]:
        said.append(
            "A reduction is a person's risk less her risk under the scenario. The mean fraction averages each "
            "person's reduction as a share of her risk; the fraction of the mean is the share of all cases "
            "that are prevented (Pfeiffer and Gail 2017, 10.1 to 10.6). Any 95% interval is by the delta "
            "method."
        )
    if settings["treatments"]:
        said.append(
            "A treatment multiplies the chance of each outcome by its relative risk, and its net benefit is "
            "the weighted sum of what it prevents (6.40). To treat by risk is to treat those whose risk is "
            "above "
            "the threshold at which their net benefit turns positive."
        )
    if keys := settings["budget"]:
        said.append(
            f"An assessment costs {words.percent(keys['assessment_cost'])} of an intervention. The budget's "
            "use maximises the share of cases that are reached (10.7 and 10.8)."
        )
    if keys := settings["trial"]:
        said.append(
            f"The trial is sized by Schoenfeld's formula for a hazard ratio of {keys['hazard_ratio']:g}, "
            f"{words.percent(keys['power'])} power, a two-sided level of {words.percent(keys['alpha'])} and "
            f"{words.percent(keys['treated_share'])} treated, with nobody lost to follow-up. Entry is by the "
            f"risk {words.span(run.horizons[0])}."
        )
    return " ".join(said)
