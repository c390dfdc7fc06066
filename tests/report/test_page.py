"""The HTML page of a run."""

import re
from xml.etree import ElementTree

from report.pages import ODD_MODEL, ODD_SITE, REVERSES_TEXT, Page
from support import cohort, flat, given_risks, oe, score, tied_cohort, validate
from typer.testing import CliRunner

import riskspark
from riskspark.cli import app
from riskspark.pipelines.validate.report.verdicts import findings


def test_the_page_is_in_the_output_and_the_summary_says_where(full_validation):
    path = str(full_validation.report)

    assert path == f"{full_validation.output}/reports/one.html"
    assert path in repr(full_validation)


def test_the_page_opens_with_the_findings_and_has_every_section(full_validation):
    titles = re.findall("<h2>(.*)</h2>", full_validation.report.read_text())

    assert titles == [
        "Findings",
        "Cohort",
        "Calibration through follow-up",
        "Calibration by predicted risk",
        "Subgroups",
        "Discrimination",
        "Decisions",
        "Comparison of models",
        "Methods",
        "Notes",
    ]
    assert len(Page(full_validation.report).images) == 8


def test_the_page_says_what_the_tables_hold(full_validation):
    overall = oe(full_validation, model=ODD_MODEL, method="aalen_johansen").iloc[0]

    text = Page(full_validation.report).text

    assert (
        f"It underestimates risk: it expected {overall.expected:.0f} cases over {overall.horizon} years" in text
    )
    assert f" years, and there were an estimated {overall.observed:.0f}" in text
    assert f"O/E is {overall.oe:.2f} ({overall.oe_lower:.2f} to {overall.oe_upper:.2f})" in text
    assert "Rows read 600 Rejected 3 Analysed 597" in text
    assert "entry_age: not a number" in text
    assert "Year 2+ (trend a year)" in text
    assert "Risk above 20%, the best threshold for these costs" in text
    assert "A model that is miscalibrated can look better on the NRI" in text


def test_the_methods_say_how_each_models_expected_count_was_computed(full_validation):
    text = Page(full_validation.report).text

    assert "E was the sum of each person's cumulative hazard from entry to exit" in text
    assert " and b, the expected count E was the sum of everyone's risk" in text
    assert "the number of people times the Aalen-Johansen risk there" in text


def test_the_page_fetches_nothing_and_runs_nothing(full_validation):
    page = Page(full_validation.report)

    assert all(link.startswith(("#", "data:image/svg+xml")) for link in page.links)
    assert not page.tags & {"script", "link", "iframe"}


def test_the_page_holds_nobodys_id_or_values(full_validation):
    assert "secret" not in full_validation.report.read_text()


def test_the_page_keeps_a_users_text_as_text(full_validation):
    text = Page(full_validation.report).text

    assert ODD_MODEL in text
    assert REVERSES_TEXT not in text


def test_the_figures_keep_a_users_text_as_text(full_validation):
    tags = set()
    labels = ""
    for image in Page(full_validation.report).images:
        svg = ElementTree.fromstring(image)
        tags |= {element.tag for element in svg.iter()}
        labels += " ".join(svg.itertext())

    assert not any(tag.endswith(("script", "img")) for tag in tags)
    assert ODD_MODEL in labels
    assert ODD_SITE.removesuffix(REVERSES_TEXT) in labels


def test_the_report_command_rebuilds_the_same_page_from_the_tables(full_validation, tmp_path):
    rebuilt = tmp_path / "again.html"

    command = CliRunner().invoke(app, ["report", full_validation.output, "--to", str(rebuilt)])

    assert command.exit_code == 0, command.output
    assert rebuilt.read_text() == full_validation.report.read_text()


def test_the_page_can_show_e_over_o(tmp_path):
    people = cohort(follow_up=5.0, event=[1] * 10 + [0] * 90)

    results = validate(people, analyses="calibration", report=tmp_path, report_ratio="E/O")
    assert "and there were 10. E/O is 0.50 (0.27 to 1.04)" in Page(results.report).text

    rebuilt = riskspark.write_report(results, tmp_path, ratio="O/E")
    assert "O/E is 2.00 (0.96 to 3.68)" in Page(rebuilt).text


def test_a_score_job_gets_its_flow_and_a_replaced_run_loses_its_page(tmp_path):
    first = score(cohort(entry_age=[50, None]), output=tmp_path, run_id="a")
    assert "Rows read 2 Rejected 1 Scored 1" in Page(first.report).text

    replacement = score(cohort(entry_age=[50]), output=tmp_path, run_id="a", report=False)
    assert replacement.report is None
    assert not first.report.exists()

    assert "Scored 1" in Page(riskspark.write_report(tmp_path)).text


def test_a_cohort_of_one_without_a_case_gets_a_page(tmp_path):
    person = cohort(follow_up=[0.5], event=0, r=0.0, site=None)

    results = validate(person, [flat(), *given_risks("r")], analyses="all", group_by="site", report=tmp_path)

    assert "nobody was followed to the horizon" in Page(results.report).text


def test_the_findings_point_the_right_way():
    women = riskspark.simulate_cohort(60_000)
    women["high"] = 0.05 + women.entry_age / 1e4
    results = riskspark.validate(women, ["bcrat", *given_risks("high")])
    run = results.finished_run

    about_bcrat = " ".join(findings(run, "bcrat"))
    about_high = " ".join(findings(run, "high"))

    assert "the first year has fewer cases than the next" in about_bcrat
    assert about_high.startswith("It overestimates risk")
    assert "too high in the lowest decile" in about_high
    assert "discrimination is worse than that of bcrat" in about_high
    assert "accuracy is worse than that of bcrat" in about_high


def test_a_difference_names_the_model_that_it_is_from(tmp_path):
    # The model a has risks at 5 years only, so at 3 years the reference is the model called first.
    models = [*given_risks("a"), flat(0.1, name="first", relative_risk="rr"), flat(0.1, name="second")]

    results = validate(
        tied_cohort(200, 1), models, horizons=[5, 3], analyses=["accuracy", "comparison"], report=tmp_path
    )

    summary_of_second = repr(results).partition("Model second")[2]
    references = re.findall(r"Brier score, (\d) years .*\n +less that of (\w+)", summary_of_second)
    assert references == [("5", "a"), ("3", "first")]
    assert "second less first. first second Difference (95% CI) Over 3 years" in Page(results.report).text
