"""The tables of a plan job, which the summary and the page both show."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from riskspark.core.result_rows import Row
from riskspark.report import words
from riskspark.report.finished import WHOLE_COHORT, FinishedRun
from riskspark.report.parts import Listing

_EVERYONE = "everyone"
_STRATEGIES = {"treat_none": "treat none", "treat_all": "treat all", "treat_by_risk": "treat by risk"}
_BENEFIT_PER_PEOPLE = 10_000


@dataclass
class GroupMetrics:
    """The rows of `metrics` that fill one line of a table: those of one group, or of one threshold."""

    rows: list[Row] = field(default_factory=list)

    def all_of(self, metric: str, **wanted: object) -> list[Row]:
        """Return the rows of a metric whose columns have the wanted values."""
        rows = [row for row in self.rows if row["metric"] == metric]
        for column, value in wanted.items():
            rows = [row for row in rows if row[column] == value]
        return rows

    def get(self, metric: str, **wanted: object) -> Row | None:
        """Return the one row of a metric that has the wanted values, or None if there is none."""
        return next(iter(self.all_of(metric, **wanted)), None)


def planned_horizons(run: FinishedRun, model: str) -> list[str]:
    """Return the job's horizons at which a model has results."""
    return [horizon for horizon in run.horizons if run.rows("metrics", model=model, horizon=horizon)]


def groups(run: FinishedRun, model: str, horizon: str, scenario: str) -> dict[str, GroupMetrics]:
    """Return a scenario's or a treatment's results by label.

    The groups are everyone, the highest decile of risk that has anyone in it, and each subgroup.
    """
    by_group: dict[tuple[str, str], GroupMetrics] = defaultdict(GroupMetrics)
    for row in run.rows("metrics", model=model, horizon=horizon, scenario=scenario):
        by_group[row["grouping"], words.group(row)].rows.append(row)

    highest_decile = None
    for (grouping, group), metrics in by_group.items():
        people = metrics.rows[0]["estimate"]  # A group's first row counts its people.
        if grouping == "decile" and people != 0:
            highest_decile = group

    labelled = {}
    for (grouping, group), metrics in by_group.items():
        if grouping == WHOLE_COHORT:
            labelled[_EVERYONE] = metrics
        elif grouping != "decile":
            labelled[f"{grouping}: {group}"] = metrics
        elif group == highest_decile:
            labelled[f"decile {group} of risk"] = metrics
    return labelled


def scenarios(run: FinishedRun, model: str, horizon: str) -> Iterator[Listing]:
    """Yield two tables for each scenario: the mean reduction in risk, and the share of cases prevented."""
    span = words.span(horizon)
    for scenario in run.settings["scenarios"]:
        risks = []
        prevented = []
        for label, group in groups(run, model, horizon, scenario).items():
            risks.append(
                [
                    label,
                    _count(group.get("people")),
                    _percent(group.get("mean_risk")),
                    _percent(group.get("mean_risk_reduction")),
                ]
            )
            prevented.append(
                [
                    label,
                    _percent(group.get("mean_fractional_reduction"), decimals=1),
                    _percent(group.get("fractional_mean_reduction"), decimals=1),
                    _count(group.get("cases_prevented")),
                ]
            )
        header = _header("", "people", "mean_risk", "mean_risk_reduction")
        yield Listing(f"{scenario}: risk {span}", header, risks)
        header = _header("", "mean_fractional_reduction", "fractional_mean_reduction", "cases_prevented")
        yield Listing(f"{scenario}: what it prevents {span}", header, prevented)


def treatments(run: FinishedRun, model: str, horizon: str) -> Iterator[Listing]:
    """Yield two tables for each treatment: the events expected under each strategy, and who gains from it."""
    span = words.span(horizon)
    for treatment in run.settings["treatments"]:
        by_label = groups(run, model, horizon, treatment)
        events = _expected_events(by_label.get(_EVERYONE, GroupMetrics()))
        yield Listing(f"{treatment}: expected events {span}", ["outcome", *_STRATEGIES.values()], events)

        gains = [
            [
                label,
                _percent(group.get("benefit_threshold")),
                _percent(group.get("share_treated", method="treat_by_risk"), decimals=1),
                _events_prevented(group.get("mean_net_benefit", method="treat_all")),
                _events_prevented(group.get("mean_net_benefit", method="treat_by_risk")),
            ]
            for label, group in by_label.items()
        ]
        caption = f"{treatment}: who gains, and weighted events prevented per {_BENEFIT_PER_PEOPLE:,} {span}"
        header = ["", words.label("benefit_threshold"), "people above it", "treat all", "treat by risk"]
        yield Listing(caption, header, gains)


def _expected_events(everyone: GroupMetrics) -> list[list[str]]:
    rows = []
    for untreated in everyone.all_of("expected_events", method="treat_none"):
        outcome = untreated["term"]
        events = [everyone.get("expected_events", method=strategy, term=outcome) for strategy in _STRATEGIES]
        rows.append([outcome, *map(_count, events)])
    return rows


def budget(run: FinishedRun, model: str, horizon: str) -> Iterator[Listing]:
    """Yield the best use of each budget: whom to assess, whom to treat, and the benefit."""
    rows = [
        [
            words.percent(share),
            _percent(use.get("budget_assessed"), decimals=1),
            _percent(use.get("budget_treated_of_assessed"), decimals=1),
            _percent(use.get("budget_lowest_risk")),
            _percent(use.get("budget_treated_of_others"), decimals=1),
            _percent(use.get("budget_benefit"), decimals=1),
        ]
        for share, use in _by_threshold(run, model, horizon, prefix="budget_").items()
    ]
    if rows:
        caption = f"The best use of a budget, by risk {words.span(horizon)}; treating all is 100%"
        header = _header(
            "budget",
            "budget_assessed",
            "budget_treated_of_assessed",
            "budget_lowest_risk",
            "budget_treated_of_others",
            "budget_benefit",
        )
        yield Listing(caption, header, rows)


def trial(run: FinishedRun, model: str, horizon: str) -> Iterator[Listing]:
    """Yield the size and power of a trial, for each lowest risk at which people may enter it."""
    by_entry_risk = _by_threshold(run, model, horizon, prefix="trial_")
    if not by_entry_risk:
        return
    rows = [
        [
            f"{words.percent(entry_risk)} or more" if entry_risk else "any",
            _count(design.get("trial_eligible")),
            _percent(design.get("trial_mean_risk")),
            _count(design.get("trial_sample_size")),
            _count(design.get("trial_people_to_assess")),
            _count(design.get("trial_expected_cases")),
            _percent(design.get("trial_power"), decimals=0),
        ]
        for entry_risk, design in by_entry_risk.items()
    ]
    cases_needed = _count(by_entry_risk[0.0].get("trial_cases_needed"))
    size = run.settings["trial"]["size"]
    enrolled = f"{size:,} people" if size else "all the eligible"
    caption = (
        f"A trial {words.span(horizon)} needs {cases_needed} cases if it is open to everyone. "
        f"The last two columns are with {enrolled}"
    )
    header = _header(
        "entry risk",
        "trial_eligible",
        "trial_mean_risk",
        "trial_sample_size",
        "trial_people_to_assess",
        "trial_expected_cases",
        "trial_power",
    )
    yield Listing(caption, header, rows)


def _by_threshold(run: FinishedRun, model: str, horizon: str, prefix: str) -> dict[float, GroupMetrics]:
    """Return the metrics whose names start with `prefix`, by the value in their column `threshold`."""
    by_threshold: dict[float, GroupMetrics] = defaultdict(GroupMetrics)
    for row in run.rows("metrics", model=model, horizon=horizon):
        if row["metric"].startswith(prefix):
            by_threshold[row["threshold"]].rows.append(row)
    return by_threshold


def _header(first_column: str, *metrics: str) -> list[str]:
    """Return the header of a table whose other columns are these metrics."""
    return [first_column, *map(words.label, metrics)]


def _percent(row: Row | None, decimals: int = 2) -> str:
    """Return "1.20% (1.05 to 1.37)". The limits go without a sign, so that the table fits a terminal."""
    if row is None or row["estimate"] is None:
        return words.absent(row)
    value, space, limits = words.Interval.of(row).in_percent().text(decimals).partition(" ")
    return f"{value}%{space}{limits}"


def _count(row: Row | None) -> str:
    if row is None or row["estimate"] is None:
        return words.absent(row)
    if row["lower"] is None:
        return words.count(row["estimate"])
    whole_limits_hold_estimate = round(row["lower"]) <= round(row["estimate"], 1) <= round(row["upper"])
    decimals = 0 if whole_limits_hold_estimate else 1
    return f"{words.count(row['estimate'])} ({row['lower']:,.{decimals}f} to {row['upper']:,.{decimals}f})"


def _events_prevented(row: Row | None) -> str:
    if row is None or row["estimate"] is None:
        return words.absent(row)
    events = words.Interval.of(row).transformed(lambda per_person: _BENEFIT_PER_PEOPLE * per_person)
    if events.lower is None:
        return f"{events.value:,.1f}"
    return f"{events.value:,.1f} ({events.lower:,.1f} to {events.upper:,.1f})"
