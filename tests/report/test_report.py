"""The page, its figures, and `min_cell_count`."""

import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from support import cohort, curve, flat, given_risks, metric, oe, rows, score, tied_cohort, validate
from typer.testing import CliRunner

import riskspark
from riskspark import RiskSparkError, figures
from riskspark.cli import app
from riskspark.pipelines.validate.report.verdicts import findings

ODD_MODEL, ODD_SITE = '_<script>alert("m")</script>', "$\\bad{$ <img src=x> 東京\u202e"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.parts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.parts).split())
        self.images = [
            base64.b64decode(link.partition(",")[2]) for link in self.links if link.startswith("data:")
        ]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.parts.append(data)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    people = tied_cohort(600, 2).drop(columns="weight").replace({"south": ODD_SITE})
    people["person_id"] = [f"secret-{k}" for k in range(len(people))]
    people["entry_age"] = people.entry_age.astype(str).mask(people.index < 3, "secret-age")
    models = [flat(0.05, 0.05, name=ODD_MODEL, relative_risk="rr"), *given_risks("b")]
    costs, output = {"false_negative": 4, "false_positive": 1}, tmp_path_factory.mktemp("output")
    return validate(people, models, group_by="site", analyses="all", costs=costs, output=output, run_id="one")


def test_the_page_opens_with_the_findings_and_has_every_section(results):
    page, whole = Page(results.report), oe(results, model=ODD_MODEL).iloc[0]
    assert str(results.report) == f"{results.output}/reports/one.html" and str(results.report) in repr(results)
    assert re.findall("<h2>(.*)</h2>", results.report.read_text()) == [
        *("Findings", "Cohort", "Calibration through follow-up", "Calibration by predicted risk", "Subgroups"),
        *("Discrimination", "Decisions", "Comparison of models", "Methods", "Notes"),
    ]
    for said in (
        f"It underestimates risk: it expected {whole.expected:.0f} cases over all follow-up, and there were "
        f"{whole.observed:.0f}",
        f"O/E is {whole.oe:.2f} ({whole.oe_lower:.2f} to {whole.oe_upper:.2f})",
        "Rows read 600 Rejected 3 Analysed 597",
        "entry_age: not a number",
        "Year 2+ (trend a year)",
        "Risk above 20%, the best threshold for these costs",
        "A model that is miscalibrated can look better on the NRI",
        "E was the sum of each person's cumulative hazard from entry to exit",
        "For b, the expected count E was the sum of everyone's risk",
    ):
        assert said in page.text
    assert len(page.images) == 8


def test_the_page_stands_alone_holds_nobody_and_keeps_text_as_text(results):
    page = Page(results.report)
    assert all(link.startswith(("#", "data:image/svg+xml")) for link in page.links)
    assert not page.tags & {"script", "link", "iframe"} and ODD_MODEL in page.text
    assert "secret" not in results.report.read_text() and "\u202e" not in page.text
    drawn = [ElementTree.fromstring(image) for image in page.images]
    assert not [part for image in drawn for part in image.iter() if part.tag.endswith(("script", "img"))]
    labels = " ".join(text for image in drawn for text in image.itertext())
    assert ODD_MODEL in labels and ODD_SITE[:-1] in labels


def test_the_report_command_rebuilds_the_same_page_from_the_tables(results, tmp_path):
    ran = CliRunner().invoke(app, ["report", results.output, "--to", str(tmp_path / "again.html")])
    assert ran.exit_code == 0, ran.output
    assert (tmp_path / "again.html").read_text() == results.report.read_text()


def test_the_page_can_show_e_over_o(tmp_path):
    people = cohort(follow_up=5.0, event=[1] * 10 + [0] * 90)
    results = validate(people, analyses="calibration", report=tmp_path, report_ratio="E/O")
    assert "and there were 10. E/O is 0.50 (0.27 to 1.04)" in Page(results.report).text
    assert "O/E is 2.00 (0.96 to 3.68)" in Page(riskspark.write_report(results, tmp_path, ratio="O/E")).text


def test_a_score_job_gets_its_flow_and_a_replaced_run_loses_its_page(tmp_path):
    results = score(cohort(entry_age=[50, None]), output=tmp_path, run_id="a")
    assert "Rows read 2 Rejected 1 Scored 1" in Page(results.report).text
    assert score(cohort(entry_age=[50]), output=tmp_path, run_id="a", report=False).report is None
    assert not results.report.exists()
    assert "Scored 1" in Page(riskspark.write_report(tmp_path)).text


def test_a_cohort_of_one_without_a_case_gets_a_page(tmp_path):
    results = validate(
        cohort(follow_up=[0.5], event=0, r=0.0, site=None),
        [flat(), *given_risks("r")],
        analyses="all",
        group_by="site",
        report=tmp_path,
    )
    assert "nobody was followed to the horizon" in Page(results.report).text


def test_the_findings_point_the_right_way():
    women = riskspark.simulate_cohort(60_000)
    results = riskspark.validate(
        women.assign(high=0.05 + women.entry_age / 1e4), ["bcrat", *given_risks("high")]
    )
    said = " ".join(findings(results._run, "bcrat")), " ".join(findings(results._run, "high"))
    assert "the first year has fewer cases than the next" in said[0]
    assert said[1].startswith("It overestimates risk") and "too high in the lowest decile" in said[1]
    assert all(f"{what} is worse than that of bcrat" in said[1] for what in ("discrimination", "accuracy"))


def test_figures_draw_the_tables_numbers(results):
    six = figures.follow_up(results, grouping="decile", group=10)
    assert [axes.get_title("left")[:3] for axes in six.axes] == [f"({letter})" for letter in "abcdef"]
    hazard = curve(results, "observed_hazard", "decile", group="10", model=ODD_MODEL, cause="disease")
    assert six.axes[2].lines[0].get_ydata().tolist() == hazard.y.tolist()
    assert (
        figures.roc(results.output).axes[0].lines[1].get_xdata().tolist()
        == curve(results, "roc", model="b").x.tolist()
    )
    turned = figures.forest(results, ratio="E/O").axes[0].lines[0].get_xdata()
    assert turned[:2] == pytest.approx(1 / oe(results, "site", model=ODD_MODEL).oe.to_numpy())
    sizes = [
        len(draw(results).axes)
        for draw in (figures.deciles, figures.decision, figures.concentration, figures.absolute_risk)
    ]
    assert sizes == [2, 2, 2, 6]


def test_a_figure_that_the_run_lacks_says_why(results):
    with pytest.raises(RiskSparkError, match=r"no horizon in years '7'\. It has 5"):
        figures.roc(results, 7)
    with pytest.raises(RiskSparkError, match="no curves for the decile '4'"):
        figures.follow_up(results, grouping="decile", group=4)
    with pytest.raises(RiskSparkError, match="needs the analysis decisions"):
        figures.decision(validate(cohort(follow_up=[1], event=0), analyses="calibration"))


@pytest.fixture(scope="module")
def open_and_hidden(tmp_path_factory):
    """Nobody is censored before the horizon, so every share is a count over a total."""
    people = tied_cohort(900, 4).drop(columns="weight")
    people = people[(people.event > 0) | (people.follow_up > 5)]
    people.loc[people.index[people.event == 1][:3], "site"] = "tiny"
    people.loc[people.index[-2:], "entry_age"] = None
    models, keys = (
        [flat(0.05, 0.05, end=72, relative_risk="rr"), *given_risks("b")],
        {"analyses": "all", "group_by": "site"},
    )
    return validate(people, models, **keys), validate(
        people, models, min_cell_count=10, report=tmp_path_factory.mktemp("page"), **keys
    )


def small(counts):
    counts = np.abs(np.asarray(counts, dtype=float)).round(6)
    return ((counts > 0) & (counts < 10)).any()


def test_no_small_count_shows_or_follows_from_a_total(open_and_hidden):
    whole, hidden = (results.calibration for results in open_and_hidden)
    gone = hidden.note.str.startswith("hidden", na=False)
    assert small(whole.observed) and 0.05 < gone.mean() < 0.7
    assert not small(hidden.observed) and not small(hidden.n)
    assert hidden[gone][["n", "person_years", "observed", "expected", "oe", "oe_lower"]].isna().all().all()
    pd.testing.assert_frame_equal(
        whole[~gone].drop(columns=["run_id", "note"]),
        hidden[~gone].drop(columns=["run_id", "note"]),
        check_dtype=False,
    )
    assert not small(whole[gone].groupby(["model", "cause", "method", "grouping"])["observed"].sum())


def test_no_small_count_follows_from_metrics_or_curves(open_and_hidden):
    whole, hidden = open_and_hidden
    assert rows(hidden.metrics, group="tiny").estimate.isna().all() and rows(hidden.curves, group="tiny").empty
    assert metric(hidden, "auc", "b").estimate == metric(whole, "auc", "b").estimate
    cells = rows(whole.metrics, metric="reclassified_cases", grouping="overall")
    gone = hidden.metrics.estimate[cells.index].isna()
    assert small(cells.estimate) and not small(cells.estimate[~gone])
    for side in ("from_group", "to_group"):
        has_a_total = cells.groupby(side).estimate.transform("sum") > 9.5
        assert not small(cells[gone & has_a_total].groupby(side).estimate.sum())
    steps = [
        (
            curve(results, "roc", model="flat").y.diff() * cells.estimate.sum(),
            curve(results, "observed_count", model="flat", cause="disease").y.diff(),
        )
        for results in (whole, hidden)
    ]
    assert all(map(small, steps[0])) and not any(map(small, steps[1])) and min(map(len, steps[1])) > 3


def test_the_page_and_the_notes_hide_small_counts_too(open_and_hidden):
    whole, hidden = open_and_hidden
    text = Page(hidden.report).text
    assert "Rows read hidden Rejected fewer than 10" in text and "tiny - - - hidden" in text
    assert re.search(r" \d cases", " ".join(whole.notes)) and "fewer than 10 cases" in " ".join(hidden.notes)


@pytest.mark.parametrize("seed", range(4))
def test_yearly_and_cumulative_counts_together_fix_no_small_count(seed):
    people = tied_cohort(330, seed).drop(columns="weight")
    results = validate(people, analyses=["calibration", "time_curves"], group_by="site", min_cell_count=10)
    years = oe(results, "follow_up_year").dropna(subset="observed")
    spans = [(0, 99), *((0, x) for x in curve(results, "observed_count", cause="disease").x)]
    spans += [
        (x - 1, x) for x in (*years.group.astype(int), *curve(results, "observed_in_year", cause="disease").x)
    ]
    known = {0}
    for _ in spans:  # the times up to which the count can be worked out
        known |= {end for span in spans if known & set(span) for end in span}
    cases = np.sort(people.follow_up[people.event == 1])
    assert len(known) > 3 and not small(np.diff(np.searchsorted(cases, sorted(known), side="right")))
    assert rows(results.curves, grouping="site").empty


def test_a_small_reference_group_hides_the_errors_that_would_reveal_it():
    people = cohort(follow_up=2.0, event=[1] * 3 + [0] * 97 + [1, 0] * 50, rr=[0.5] * 100 + [3.0] * 100)
    results = validate(people, flat(relative_risk="rr"), analyses="calibration", min_cell_count=10)
    assert rows(results.coefficients, fit="calibration_joint").se.isna().all()


def test_a_difference_names_the_model_that_it_is_from(tmp_path):
    models = [*given_risks("a"), flat(0.1, name="first", relative_risk="rr"), flat(0.1, name="second")]
    results = validate(
        tied_cohort(200, 1), models, horizons=[5, 3], analyses=["accuracy", "comparison"], report=tmp_path
    )
    assert re.findall(
        r"Brier score, (\d) years .*\n +less that of (\w+)", repr(results).partition("Model second")[2]
    ) == [
        ("5", "a"),
        ("3", "first"),
    ]
    assert re.search(
        r"second less first\. first second Difference \(95% CI\) Over 3 years", Page(results.report).text
    )
