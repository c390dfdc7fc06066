"""What a user's own subclass of `Model` or `RiskModel` can count on."""

import inspect
import math
import textwrap

import numpy as np
import pytest
from support import cohort, fit, fixture_cohort, given_risks, metric, oe, one, reasons, score, validate

import riskspark
from riskspark import Hazards, RiskSparkError
from riskspark.models.hazards import HazardsByCause


class Smokers(riskspark.Model):
    """Smoking doubles the hazard from age 60, and raises mortality at every age."""

    columns = ("smoker",)

    def hazards(self, people):
        smoker = people.category("smoker", ["no", "yes"])
        return Hazards(
            [40, 60, 100],
            [0.01, 0.02],
            [0.0, 0.01],
            relative=np.column_stack([np.ones(len(people)), 1 + smoker]),
            competing_relative=1 + 2 * smoker,
        )


def test_a_users_own_model_scores_and_validates(engine):
    people = cohort(entry_age=58.0, smoker=["no", "yes", "?"], follow_up=4.0, event=[0, 1, 0])
    results = validate(people, Smokers(), engine=engine)
    assert oe(results, model="Smokers").expected.item() == pytest.approx(0.06 + 0.10)
    assert oe(results, cause="competing").expected.item() == pytest.approx(0.02 + 0.06)
    assert list(reasons(results)) == ["3"]


class Returning(riskspark.Model):
    columns = ("x",)

    def __init__(self, make):
        self.make = make

    def hazards(self, people):
        return self.make(people)


def test_hazards_that_do_not_factor_take_a_stratum_each():
    def each(people):
        return Hazards([0, 52, 99], np.outer(people.number("x"), [1, 2]), stratum=np.arange(len(people)))

    results = score(cohort(x=[0.01, None, 0.02]), Returning(each))
    assert results.scores.cumulative_hazard.tolist() == pytest.approx([0.08, 0.16])
    assert list(reasons(results)) == ["2"]


def test_a_row_with_no_valid_hazard_is_rejected():
    model = Returning(lambda people: Hazards([0, 99], [0.1], relative=np.log(people.number("x"))))
    results = score(cohort(x=[2, 0.5, -1, 0]), model)
    assert list(reasons(results)) == ["2", "3", "4"]
    assert one(results.scores).cumulative_hazard == pytest.approx(0.5 * math.log(2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda people: 0.1, "must return riskspark.Hazards"),
        (lambda people: people.number("y"), "without declaring it"),
        (lambda people: Hazards([0, 50, 99], [0.1]), "3 ages make 2 bands"),
        (lambda people: Hazards([50, 0], [0.1]), "ages must increase"),
        (lambda people: Hazards([0, 99], [-0.1]), "negative"),
        (lambda people: Hazards([0, 99], [[0.1], [0.2]]), "stratum is needed"),
        (lambda people: Hazards([0, 9, 50, 99], [0.1, np.nan, 0.1]), "NaN inside"),
        (lambda people: Hazards([0, 99], [0.1], relative=[1, 2]), "3 people"),
        (lambda people: Hazards([0, 9, 50, 99], [0.1] * 3, relative=np.ones((3, 2))), "give period"),
        (lambda people: Hazards([0, 99], [0.1], extra_scores={"brca": [0, 0, 0]}), "but not 'brca'"),
        (lambda people: Hazards([0, 99], [0.1], extra_scores={"brca1_probability": [0]}), "3 people"),
        (lambda people: HazardsByCause([0, 99], [[0.1]] * 3, [1] * 3), "3 causes"),
    ],
)
def test_a_model_that_breaks_the_interface_is_told_how(make, message):
    with pytest.raises(RiskSparkError, match=message):
        score(cohort(x=[1, 2, 3], y=1), Returning(make))


def test_hazards_may_run_from_entry_and_carry_a_carrier_probability():
    def from_entry(people):
        carrier = {"brca1_probability": people.number("x")}
        return Hazards([0, 2, 10], [0.01, 0.03], from_entry=True, extra_scores=carrier)

    scores = score(cohort(entry_age=[30, 70], x=[0.1, 0.2]), Returning(from_entry)).scores

    assert scores.cumulative_hazard.tolist() == pytest.approx([0.11, 0.11], rel=1e-14)
    assert scores.brca1_probability.tolist() == [0.1, 0.2]


def test_a_projection_adds_its_columns_for_the_accepted_people():
    def with_errors(people):
        x = people.number("x")
        return Hazards([0, 99], [0.01], projection=lambda rows, years: {"absolute_risk_se": x[rows] * years})

    scores = score(cohort(x=[0.001, None, 0.002]), Returning(with_errors)).scores

    assert scores.absolute_risk_se.tolist() == pytest.approx([0.005, 0.01])
    assert scores.cumulative_hazard.tolist() == pytest.approx([0.05, 0.05])


def test_a_model_has_only_the_released_attributes_so_that_none_collides_with_a_subclasses():
    shared = {"name", "columns", "optional_columns", "notes", "reads_pedigrees", "special_codes", "describe"}

    def public_names(model_class):
        return {name for name in dir(model_class) if not name.startswith("_")}

    assert public_names(riskspark.Model) == shared | {"hazards", "average_hazards"}
    assert public_names(riskspark.RiskModel) == shared | {"covers", "scores"}


def logistic_risk(x):
    return 1 / (1 + np.exp(3 - 0.6 * x))


class FiveYearRisk(riskspark.RiskModel):
    columns = ("x",)

    def covers(self, horizon):
        return str(horizon) == "5"

    def scores(self, people, horizon):
        return {"absolute_risk": logistic_risk(people.number("x"))}


def test_a_users_risk_model_is_scored_at_the_horizons_that_it_covers():
    results = score(cohort(x=[0, None, 5]), FiveYearRisk(), horizons=[5, 10])

    assert results.scores.model.tolist() == ["FiveYearRisk"] * 2
    assert results.scores.horizon.tolist() == ["5"] * 2
    assert results.scores.absolute_risk.tolist() == pytest.approx([1 / (1 + math.exp(3)), 0.5], rel=1e-15)
    assert reasons(results) == {"2": "x: missing: fill it in"}


def test_a_users_risk_model_validates_as_the_same_risks_in_a_column_do(engine):
    people = fixture_cohort()
    people["column"] = logistic_risk(people.x)

    results = validate(people, [FiveYearRisk(), *given_risks("column")], horizons=5, engine=engine)

    expected = oe(results, method="aalen_johansen", model="FiveYearRisk").expected.item()
    assert expected == pytest.approx(people.column.sum(), rel=1e-12)
    auc = metric(results, "auc", "FiveYearRisk").estimate
    assert auc == pytest.approx(metric(results, "auc", "column").estimate, rel=1e-12)


def test_a_users_risk_model_can_be_recalibrated():
    people = fixture_cohort()
    people["column"] = logistic_risk(people.x)
    recalibration = {"type": "recalibrated", "method": "logistic"}

    of_class = fit(people, recalibration | {"model": FiveYearRisk()}).models["m"]
    of_column = fit(people, recalibration | {"model": given_risks("column")[0]}).models["m"]

    risk = score(people[:1], of_class).scores.absolute_risk.item()
    assert risk == pytest.approx(score(people[:1], of_column).scores.absolute_risk.item(), rel=1e-12)


class ReturningScores(FiveYearRisk):
    def __init__(self, make):
        self.make = make

    def scores(self, people, horizon):
        return self.make(people.number("x"))


@pytest.mark.parametrize("column", ["absolute_risk", "competing_absolute_risk"])
def test_a_row_whose_risk_is_no_probability_is_rejected(column):
    model = ReturningScores(lambda x: {"absolute_risk": [0.1] * 5} | {column: np.log(x)})

    results = score(cohort(x=[1, 2, 3, 0.5, -1]), model)

    assert list(reasons(results)) == ["3", "4", "5"]
    assert f"no {column} from 0 to 1" in reasons(results)["3"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: x, "must return its scores as"),
        (lambda x: {"risk": x}, "must return its scores as"),
        (lambda x: {"absolute_risk": x, "absolute_risk_sd": x}, "Did you mean 'absolute_risk_se'"),
        (lambda x: {"absolute_risk": 0.1}, "each of a batch's 2 people"),
    ],
)
def test_a_risk_model_that_breaks_the_interface_is_told_how(make, message):
    with pytest.raises(RiskSparkError, match=message):
        score(cohort(x=[0.1, 0.2]), ReturningScores(make))


def example_in(documented, first_words):
    """The indented block of a docstring that starts with these words."""
    docstring = inspect.getdoc(documented)
    lines = []
    for line in docstring[docstring.index(f"    {first_words}") :].splitlines():
        if line and not line.startswith(" "):
            break
        lines.append(line)
    return textwrap.dedent("\n".join(lines))


@pytest.mark.parametrize("model_class", [riskspark.Model, riskspark.RiskModel])
def test_the_example_in_a_models_docstring_runs(model_class):
    names = {}

    exec(example_in(model_class, "import numpy"), names)

    assert len(names["results"].scores) == 2_000


def test_the_example_in_the_docstring_of_hazards_gives_what_it_says():
    class Example(riskspark.Model):
        columns = ("sex", "smoker")

        def hazards(self, people):
            names = {"np": np, "riskspark": riskspark, "people": people}
            exec(example_in(Hazards, "sex = "), names)
            return names["hazards"]

    scores = one(score(cohort(entry_age=58, sex=["male"], smoker="yes"), Example()).scores)

    assert scores.cumulative_hazard == pytest.approx(2 * 0.003 + 3 * 0.006 * 2)
    assert scores.competing_cumulative_hazard == pytest.approx(3 * (2 * 0.005 + 3 * 0.03))
