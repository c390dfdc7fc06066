"""A new analysis needs only its own definition and a line in the registry."""

import pytest
from support import given_risks, metric, tied_cohort, validate

from riskspark import RiskSparkError
from riskspark.core import metrics
from riskspark.statistics.analyses.base import HORIZON_IN_YEARS, Analysis, HorizonStep
from riskspark.statistics.analyses.registry import ANALYSES
from riskspark.statistics.outcomes import Block
from riskspark.statistics.settings import ValidationSettings

PEOPLE = tied_cohort(120, 1).drop(columns="weight")
TWO_MODELS = given_risks("a", "b")

TOY_BRIER = metrics.MetricSpec(name="toy_brier", label="toy Brier score", definition="The mean of (Y - r)^2.")


def measure_toy_brier(cohort, outcomes, prepared):
    def squared_errors(sample, is_case):
        return {
            model: Block((is_case - sample.values[model, outcomes.horizon]) ** 2) for model in outcomes.models
        }

    means = yield from outcomes.means(squared_errors)
    means.add_metric(TOY_BRIER, {model: means[model][0] for model in outcomes.models})
    return means


TOY = Analysis(
    name="toy",
    description="It gives the Brier score once more.",
    by_default=False,
    keys=["thresholds"],
    needs=[HORIZON_IN_YEARS],
    headline=TOY_BRIER,
    steps=[HorizonStep(measure_toy_brier)],
)


@pytest.fixture(autouse=True)
def register_the_toy(monkeypatch):
    monkeypatch.setitem(ANALYSES, TOY.name, TOY)


def test_a_new_analysis_gets_subgroups_differences_and_errors_in_the_shared_passes():
    analyses = ["accuracy", "comparison"]

    without_toy = validate(PEOPLE, TWO_MODELS, analyses=analyses, group_by="site", engine="local")
    results = validate(PEOPLE, TWO_MODELS, analyses=[*analyses, "toy"], group_by="site", engine="local")

    for suffix in ("", "_difference"):
        toy = metric(results, f"toy_brier{suffix}", "b", grouping="site", group="north")
        brier = metric(results, f"brier{suffix}", "b", grouping="site", group="north")
        assert (toy.estimate, toy.se) == pytest.approx((brier.estimate, brier.se), rel=1e-12)
    assert results.runs.passes.item() == without_toy.runs.passes.item()


def test_a_new_analysis_is_among_all_but_need_not_be_a_default():
    assert "toy" in ValidationSettings(horizons=5, analyses="all").wanted
    assert "toy" not in ValidationSettings(horizons=5).wanted


def test_a_new_analysis_is_in_the_schema_and_in_the_suggestions():
    schema = ValidationSettings.model_json_schema(mode="serialization")

    assert "'toy'" in str(schema["properties"]["analyses"])
    with pytest.raises(RiskSparkError, match="Did you mean 'toy'"):
        validate(PEOPLE, analyses="toyy")


def test_a_new_analysis_makes_its_own_keys_usable_and_no_others():
    ValidationSettings(horizons=5, analyses="toy", thresholds=0.1).check_validation_keys()

    with pytest.raises(RiskSparkError, match="proportions is for concentration"):
        validate(PEOPLE, analyses="toy", proportions=0.1)


def test_a_new_analysis_is_refused_where_its_need_is_not_met():
    with pytest.raises(RiskSparkError, match="toy cannot be run: it needs a horizon in years"):
        validate(PEOPLE, analyses="toy", horizons="age:90")


def test_a_new_analysis_says_when_nobody_reached_the_horizon():
    results = validate(PEOPLE, analyses="toy", horizons=30)

    assert "choose an earlier one" in metric(results, "toy_brier").note


def test_every_key_that_an_analysis_reads_is_a_setting():
    for analysis in ANALYSES.values():
        assert set(analysis.keys) <= set(ValidationSettings.model_fields), analysis.name
