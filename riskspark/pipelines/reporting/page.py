"""One self-contained HTML page for a run: no script, nothing to fetch, and no person's row."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from riskspark.pipelines.fit.report import parts as fit_parts
from riskspark.pipelines.plan.report import parts as plan_parts
from riskspark.pipelines.reporting import landmark_parts
from riskspark.pipelines.screening.report import parts as screening_parts
from riskspark.pipelines.validate.report.methods import methods_paragraph
from riskspark.pipelines.validate.report.verdicts import findings
from riskspark.report import words
from riskspark.report.finished import FinishedRun
from riskspark.report.parts import MOST_ROWS, Part, Points, Text, image, table
from riskspark.report.text import printable


def _flow(run: FinishedRun) -> list[Part]:
    least, record = run.settings.get("min_cell_count") or 0, run.record
    rejected, scored = record["rows_rejected"], record["rows_scored"]

    def count(rows: int) -> str:
        return f"fewer than {least}" if 0 < rows < least else f"{rows:,}"

    ranked = sorted(run.faults.items(), key=lambda item: (-max(item[1], least - 1), str(item[0])))
    reasons = [[f"{column or 'the row'}: {reason}", count(rows)] for (column, reason), rows in ranked]
    # A small count could be found by subtraction from the totals.
    revealing = any(0 < rows < least for rows in (scored, *run.faults.values()))
    rows = [["Rows read", "hidden" if revealing else count(record["rows_in"])]]
    rows += [["Rejected", "hidden" if revealing and rejected >= least else count(rejected)]]
    rows += [["Scored" if record["job"] == "score" else "Analysed", count(scored)]]
    model = run.models[0]
    if (whole := run.overall_ratio(model)) and not whole["horizon"]:
        weighted = ", weighted" * bool(run.settings.get("weighted"))
        for row in run.rows("calibration", model=model, grouping="overall", method=whole["method"]):
            name = (
                ("Exams with the outcome" if record["job"] == "screening" else "Cases of the disease")
                if row["cause"] == "disease"
                else "Competing events"
            )
            rows.append(
                [name + weighted, words.absent(row) if row["observed"] is None else f"{row['observed']:,.0f}"]
            )
        if whole["person_years"] is not None:
            rows.append([f"Person-years{weighted}", f"{whole['person_years']:,.0f}"])
    return [
        *table("The cohort's flow.", ["", "Count"], rows),
        *table("Why rows were rejected.", ["Column and reason", "Rows"], reasons),
    ]


def _each_model(parts: dict[str, list[Part]]) -> list[Part]:
    return [part for model, own in parts.items() if own for part in (Text(model, "heading"), *own)]


def _validation(run: FinishedRun) -> dict[str, list[Part]]:
    from riskspark.pipelines.validate.report import accuracy_parts, calibration_parts

    return {
        "Findings": _each_model({model: [Points(findings(run, model))] for model in run.models}),
        "Cohort": _flow(run),
        "Calibration through follow-up": _each_model(
            {m: calibration_parts.through_time(run, m) for m in run.models}
        ),
        "Calibration by predicted risk": calibration_parts.at_horizons(run),
        "Subgroups": calibration_parts.subgroups(run),
        "Discrimination": accuracy_parts.discrimination(run),
        "Decisions": accuracy_parts.decisions(run),
        "Comparison of models": accuracy_parts.comparison(run),
        "Methods": [Text(methods_paragraph(run))],
    }


def _tables(listings: Iterable[fit_parts.Listing], folded: bool = False) -> list[Part]:
    return [
        part
        for caption, header, rows in listings
        for part in table(
            f"{caption}.", [title[:1].upper() + title[1:] for title in header], rows, folded=folded
        )
    ]


def _missing(run: FinishedRun) -> list[Part]:
    from riskspark.pipelines.screening.report import figures as screening_figures

    caption = (
        "The mean imputed value, or level counted from 0, in each set. Chains that have settled mingle, with "
        "no trend."
    )
    return _tables(screening_parts.missingness(run)) + image(screening_figures.traces(run), caption)


def _screening(run: FinishedRun) -> dict[str, list[Part]]:
    from riskspark.pipelines.screening.report import figures as screening_figures

    def cumulative(model: str) -> Iterator[Part]:
        for horizon in run.horizons:
            yield from image(
                screening_figures.by_age(run, model, horizon), "Means, with lines between the quartiles."
            )
            yield from _tables(screening_parts.cumulative(run, model, horizon, None))
            for band in screening_parts.age_bands(run, model):
                yield from _tables(screening_parts.cumulative(run, model, horizon, band), folded=True)

    def validation(model: str) -> list[Part]:
        caption = "Observed and expected risk in each decile, with 95% intervals."
        return image(screening_figures.deciles(run, model), caption) + _tables(
            screening_parts.accuracy(run, model)
        )

    found = {model: screening_parts.findings(run, model) for model in run.models}
    return {
        "Findings": _each_model({model: [Points(points)] if points else [] for model, points in found.items()}),
        "Exams": _flow(run),
        "Missing values": _missing(run),
        "Risk at one exam": _fitted(run),
        "Cumulative risk": _each_model({model: list(cumulative(model)) for model in run.models}),
        "Validation": _each_model({model: validation(model) for model in run.models}),
        "Methods": [Text(screening_parts.methods(run))],
    }


def _fitted(run: FinishedRun) -> list[Part]:
    from riskspark.pipelines.fit.report import figures as fit_figures

    parts: list[Part] = []
    for model in fit_parts.fitted_models(run):
        formula = next(it.get("formula") for it in run.settings["models"] if it["name"] == model)
        parts += [
            Text(model, "heading"),
            Text(f"By {fit_parts.method(run, model)}." + f" Its formula is {formula}" * bool(formula)),
        ]
        parts += image(fit_figures.ratios(run, model), f"The ratios of {model}.")
        parts += _tables([*fit_parts.listings(run, model), *screening_parts.shapes(run, model)])
        parts += image(fit_figures.baselines(run, model), f"The baseline of {model}, where every term is zero.")
    return parts


def _planning(run: FinishedRun) -> dict[str, list[Part]]:
    from riskspark.pipelines.plan.report import figures as plan_figures

    figures = {
        "Scenarios": (plan_figures.reductions, "What each scenario prevents, with any 95% intervals."),
        "Budget": (plan_figures.budget, "The benefit that each budget can buy."),
    }

    def parts(title: str, model: str) -> Iterator[Part]:
        for horizon in plan_parts.horizons(run, model):
            if title in figures:
                yield from image(figures[title][0](run, model, horizon), figures[title][1])
            yield from _tables(plan_parts.PARTS[title](run, model, horizon))

    sections = {
        title: _each_model({it: list(parts(title, it)) for it in run.models}) for title in plan_parts.PARTS
    }
    return {"Cohort": _flow(run), **sections, "Methods": [Text(plan_parts.methods(run))]}


def _landmarks(run: FinishedRun) -> dict[str, list[Part]]:
    sections = {"Landmarks": _tables(landmark_parts.overview(run)), "Cohort": _flow(run.at(None))}
    for landmark in run.landmarks:
        own = _sections(run.at(landmark))
        sections[f"From {landmark_parts.name(landmark)}"] = [
            replace(part, text=f"{title}: {part.text}")
            if isinstance(part, Text) and part.kind == "heading"
            else part
            for title, parts in own.items()
            if parts and title not in ("Cohort", "Methods")
            for part in [*[Text(title, "topic")] * (parts[0].kind != "heading"), *parts]
        ]
    return sections | {"Methods": own.get("Methods", [])}


def _sections(run: FinishedRun) -> dict[str, list[Part]]:
    job = run.record["job"]
    if run.landmarks:
        return _landmarks(run)
    if job == "fit":
        checked = _validation(run) if run.validated else {"Cohort": _flow(run)}
        first = {title: checked.pop(title, []) for title in ("Findings", "Cohort")}
        return first | {"Missing values": _missing(run), "Fitted models": _fitted(run)} | checked
    if job == "score":
        scored = (
            f"Risks by {', '.join(run.models)}, at the horizons {', '.join(run.horizons)}, are in the table "
            "scores."
        )
        return {"Cohort": [Text(scored), *_flow(run)]}
    return {"validate": _validation, "screening": _screening, "plan": _planning}[job](run)


def page(run: FinishedRun) -> str:
    record, sections = (
        run.record,
        {"Alarms": [Text(it, "warning") for it in run.alarms[:MOST_ROWS]], **_sections(run)},
    )
    sections["Notes"] = [Points(run.notes)] * bool(run.notes)
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, finalize=_visible
    )
    template = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    finished = f"{record['finished_at']:%Y-%m-%d %H:%M} UTC"
    kinds = {
        "validate": "Validation of",
        "score": "Scoring of",
        "fit": "Cross-validation of" if run.validated else "Fit of",
        "screening": "Screening analysis of",
        "plan": "Prevention planned with",
    }
    return template.render(
        title=f"{kinds[record['job']]} {', '.join(run.models)}",
        name=record["name"],
        about=f"Run {run.run_id}, finished {finished} on the {record['engine']} engine.",
        sections={title: parts for title, parts in sections.items() if parts},
    )


def _visible(value: object) -> object:
    """Control characters, such as those that reverse the text after them, are spelled out."""
    return printable(value) if type(value) is str and not value.isprintable() else value  # markup is a subclass
