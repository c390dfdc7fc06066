"""One self-contained HTML page for a run: no script, nothing to fetch, and no person's row."""

from dataclasses import replace
from importlib.resources import files

from jinja2 import Environment, StrictUndefined, Template

from riskspark.report.finished import FinishedRun
from riskspark.report.kind import KindReport
from riskspark.report.landmarks import landmark_name, landmark_overview
from riskspark.report.parts import COHORT, METHODS, MOST_ROWS, Part, Sections, Text, listing_tables, points
from riskspark.report.text import printable


def page(report: KindReport, run: FinishedRun) -> str:
    """Return the page's HTML: any warnings and alarms, then the sections of the run's kind, then the notes."""
    body = _landmark_sections(report, run) if run.landmarks else report.page_sections(run)
    sections: Sections = {
        "Warnings": [Text(warning, "warning") for warning in run.warnings],
        "Alarms": [Text(alarm, "warning") for alarm in run.alarms[:MOST_ROWS]],
        **body,
        "Notes": points(run.notes),
    }
    finished = f"{run.record['finished_at']:%Y-%m-%d %H:%M} UTC"
    return _template().render(
        title=f"{report.title(run)} {report.title_models(run)}",
        name=run.record["name"],
        about=f"Run {run.run_id}, finished {finished} on the {run.record['engine']} engine.",
        sections={title: parts for title, parts in sections.items() if parts},
    )


def _landmark_sections(report: KindReport, run: FinishedRun) -> Sections:
    """Return a section for each landmark. The flow and the methods are the same for all, and appear once."""
    sections = {
        "Landmarks": listing_tables(landmark_overview(report, run)),
        COHORT: report.flow(run),
    }
    methods: list[Part] = []
    for landmark in run.landmarks:
        topics = report.page_sections(run.at_landmark(landmark))
        topics.pop(COHORT, None)
        methods = topics.pop(METHODS, [])
        sections[f"From {landmark_name(landmark)}"] = _as_one_section(topics)
    sections[METHODS] = methods
    return sections


def _as_one_section(topics: Sections) -> list[Part]:
    """Join sections into one. Each title becomes a heading, or the start of its models' headings."""
    section: list[Part] = []
    for title, parts in topics.items():
        if parts and parts[0].kind != "heading":
            section.append(Text(title, "topic"))
        for part in parts:
            if isinstance(part, Text) and part.kind == "heading":
                section.append(replace(part, text=f"{title}: {part.text}"))
            else:
                section.append(part)
    return section


def _template() -> Template:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, finalize=_visible
    )
    return environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))


def _visible(value: object) -> object:
    """Spell out control characters, such as those that reverse the text after them."""
    # The template's own markup is a subclass of str, and keeps its line breaks.
    if type(value) is str and not value.isprintable():
        return printable(value)
    return value
