"""How numbers are printed."""

import math

import pytest

from riskspark.core.metrics import MetricSpec
from riskspark.report import words


def row(estimate, lower=None, upper=None, se=None, metric="unknown", note=None):
    return {"metric": metric, "estimate": estimate, "lower": lower, "upper": upper, "se": se, "note": note}


def test_a_new_metric_is_printed_as_its_spec_says(monkeypatch):
    spec = MetricSpec(name="recalled", label="people recalled", definition="A share.", as_percentage=True)
    monkeypatch.setattr("riskspark.core.metrics._REGISTRY", {("metrics", spec.name): spec})

    assert words.label("recalled") == "people recalled"
    assert words.measure(row(0.25, 0.23, 0.27, se=0.01, metric="recalled")) == "25.0% (23.0% to 27.0%)"
    assert words.measure(row(-0.05, se=0.01, metric="recalled_difference")) == "-5.0%"


def test_a_metric_without_a_spec_keeps_its_name_and_its_scale():
    assert words.label("unknown") == "unknown"
    assert words.measure(row(0.25)) == "0.250"


@pytest.mark.parametrize(("se", "text"), [(1.0, "0.6"), (0.1, "0.61"), (0.01, "0.612"), (0.001, "0.6123")])
def test_a_smaller_standard_error_gives_more_digits(se, text):
    assert words.measure(row(0.612345, se=se)) == text


def test_a_number_that_rounds_to_zero_has_no_sign():
    assert words.estimate(row(-0.001, -0.5, 0.5)) == "0.00 (-0.50 to 0.50)"


def test_an_inverted_ratio_swaps_its_limits():
    assert words.ratio(row(0.5, 0.0, 2.0), inverted=True) == "2.00 (0.50 to infinite)"


def test_a_limit_of_zero_on_the_log_scale_is_a_factor_of_one():
    assert words.multiplier(row(math.log(2), 0.0, math.log(4))) == "2.00 (1.00 to 4.00)"


@pytest.mark.parametrize(
    ("note", "text"), [("hidden: few people", "hidden"), ("biased: by design", "-"), (None, "-")]
)
def test_a_missing_number_gives_the_start_of_its_reason(note, text):
    assert words.measure(row(None, note=note)) == text
