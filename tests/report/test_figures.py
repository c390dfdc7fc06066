"""The public figures draw the numbers that the tables hold."""

import inspect

import pytest
from report.pages import ODD_MODEL
from support import cohort, curve, oe, validate

from riskspark import RiskSparkError, figures


def test_follow_up_has_six_panels_and_draws_the_chosen_group(full_validation):
    hazard = curve(full_validation, "observed_hazard", "decile", group="10", model=ODD_MODEL, cause="disease")

    figure = figures.follow_up(full_validation, grouping="decile", group=10)

    letters = [axes.get_title("left")[:3] for axes in figure.axes]
    assert letters == ["(a)", "(b)", "(c)", "(d)", "(e)", "(f)"]
    assert figure.axes[2].lines[0].get_ydata().tolist() == hazard.y.tolist()


def test_a_figure_can_be_drawn_from_the_output(full_validation):
    points = curve(full_validation, "roc", model="b")

    second_model = figures.roc(full_validation.output).axes[0].lines[1]

    assert second_model.get_xdata().tolist() == points.x.tolist()


def test_a_forest_can_show_e_over_o(full_validation):
    ratios = oe(full_validation, "site", model=ODD_MODEL, method="aalen_johansen").oe.to_numpy()

    drawn = figures.forest(full_validation, ratio="E/O").axes[0].lines[0].get_xdata()

    assert drawn[:2] == pytest.approx(1 / ratios)


@pytest.mark.parametrize(
    ("name", "panels"), [("deciles", 2), ("decision", 2), ("concentration", 2), ("absolute_risk", 6)]
)
def test_a_figure_has_all_of_its_panels(full_validation, name, panels):
    figure = getattr(figures, name)(full_validation)

    assert len(figure.axes) == panels


def test_a_horizon_that_the_run_lacks_is_refused(full_validation):
    with pytest.raises(RiskSparkError, match=r"no horizon in years '7'\. It has 5"):
        figures.roc(full_validation, 7)


def test_a_group_without_curves_is_refused(full_validation):
    with pytest.raises(RiskSparkError, match="no curves for the decile '4'"):
        figures.follow_up(full_validation, grouping="decile", group=4)


def test_a_figure_that_the_run_lacks_names_the_analysis_that_it_needs():
    results = validate(cohort(follow_up=[1], event=0), analyses="calibration")

    with pytest.raises(RiskSparkError, match="needs the analysis decisions"):
        figures.decision(results)


@pytest.mark.parametrize("name", figures.__all__)
def test_every_parameter_of_a_figure_is_described(name):
    function = getattr(figures, name)

    for parameter in inspect.signature(function).parameters:
        assert f"\n{parameter}: " in inspect.getdoc(function)
