"""What a formula can say, what it cannot do, and how its faults are named."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same_numbers, estimates, fit, fixture_cohort, reasons, score

import riskspark
from riskspark.formulas.factors import natural_spline

DATA = fixture_cohort()


def fit_formula(formula, data=DATA, model_keys=None, **job_keys):
    """Fit one model, which is a Cox model unless `model_keys` give another type."""
    model = {"type": "cox", "formula": formula, **(model_keys or {})}
    return fit(data, model, **job_keys)


def term_names(results):
    return list(estimates(results, column="term"))


def risks_by_id(results):
    return results.scores.set_index("person_id").absolute_risk.sort_index()


@pytest.mark.parametrize(
    ("formula", "wanted"),
    [
        ("C(sex, reference='M') * x", ["sex[f]", "x", "sex[f]:x"]),
        ("x:sex", ["x:sex[f]", "x:sex[m]"]),
        ("cut(bmi, [25, 30])", ["bmi[25 to <30]", "bmi[30+]"]),
        ("sex:cut(bmi, [25])", ["sex[m]:bmi[<25]", "sex[f]:bmi[25+]", "sex[m]:bmi[25+]"]),
        ("sex:cut(attained_age, [60])", ["sex[m]:attained_age[<60]", "sex[m]:attained_age[60+]"]),
        ("spline(bmi, df=2)", ["spline(bmi)[1]", "spline(bmi)[2]"]),
        ("(x + bmi)**2 - bmi", ["x", "x:bmi"]),
        ("1", []),
    ],
)
def test_a_formula_gives_these_coefficients(formula, wanted):
    assert term_names(fit_formula(formula)) == wanted


def test_a_spline_s_column_is_its_formula_worked_by_hand():
    # With knots 0, 1 and 3, the column is ((x+^3 - (x - 3)+^3) / 3 - ((x - 1)+^3 - (x - 3)+^3) / 2) / 3.
    x = np.array([-1.0, 1, 2, 3, 4, 5])

    (column,) = natural_spline(x, [0, 1, 3])

    np.testing.assert_allclose(column, [0, 1 / 9, 13 / 18, 5 / 3, 8 / 3, 11 / 3])


def test_expressions_equal_columns_made_beforehand():
    data = DATA.assign(
        a=np.log(DATA.bmi) + DATA.x**2,
        b=(DATA.site.isin(["A", "B"]) & (DATA.sex != "f")) | DATA.bmi.between(20, 25),
        c=np.maximum(DATA.x, -0.5),
    ).rename(columns={"x": "x.1 [mg]"})
    expressions = [
        "I(log(bmi) + `x.1 [mg]`^2)",
        "I(site in ['a', 'B'] and not sex == 'f' or 20 <= bmi <= 25)",
        "max(`x.1 [mg]`, -0.5)",
    ]

    from_expressions = fit_formula(" + ".join(expressions), data)
    from_columns = fit_formula("a + b + c", data)

    np.testing.assert_allclose(estimates(from_expressions), estimates(from_columns), rtol=1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        "I(__import__('pathlib').Path('{}').touch())",
        "open('{}', 'w')",
        "I([open('{}', 'w') for a in [1]])",
        "C(x, levels=open('{}', 'w'))",
        "I((lambda: open('{}', 'w'))())",
        "I(f\"{{open('{}', 'w')}}\")",
        "{{open('{}', 'w')}}",
    ],
)
def test_a_formula_runs_no_code(formula, tmp_path):
    with pytest.raises(riskspark.RiskSparkError):
        fit_formula(formula.format(tmp_path / "made"))

    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("event ~ x", "without ~"),
        ("x +", "Cannot read the formula"),
        ("x + bmj", "needs: bmj. Did you mean 'bmi'"),
        ("ns(bmi, df=3)", r"Use spline\(\)"),
        ("x + strata(sex)", "`strata` of the model"),
        ("cut(bmi, [30, 25])", "increasing breaks"),
        ("C(sex, reference='w')", "sex has no level 'w'. Its levels are f, m"),
        ("spline(flag)", "too few or too tied"),
        ("x:time_since_entry", "needs time_scale: follow_up"),
        ("x + follow_up", "part of the outcome"),
        ("C(person_id)", "more than 500 values"),
        ("x + year", "disease fit, year is constant"),
        ("x + tenth", "disease fit, tenth is constant"),
        ("x + C(year)", r"year is constant \(2015\)"),
        ("x + bmi + I(2 * x - bmi)", r"disease fit, I\(2 \* x - bmi\) is constant, or is a combination"),
        ("x + flag + bmi", "disease fit does not converge, as flag separates"),
        ("x + spared", "competing fit does not converge, as spared separates.*competing_formula"),
    ],
)
@pytest.mark.parametrize("kind", ["cox", "piecewise"])
def test_faults_name_the_term(formula, message, kind):
    has_odd_id = DATA.person_id % 2 == 1
    data = DATA.assign(year=2015, tenth=0.1, flag=DATA.event == 1, spared=(DATA.event != 2) & has_odd_id)

    with pytest.raises(riskspark.RiskSparkError, match=message):
        fit_formula(formula, data, {"type": kind})


@pytest.mark.parametrize(
    ("limit", "message"),
    [("factor_levels", "site has more than 5 values"), ("formula_columns", "more than 5 coefficients")],
)
def test_a_category_is_held_to_the_run_s_limits(set_limits, limit, message):
    set_limits(**{limit: 5})

    with pytest.raises(riskspark.RiskSparkError, match=message):
        fit_formula("C(site)")


def test_a_term_far_from_zero_keeps_its_digits():
    near = fit_formula("x", horizons=2)
    far = fit_formula("I(x + 1e6)", horizons=2)

    np.testing.assert_allclose(estimates(far), estimates(near), rtol=1e-8)
    np.testing.assert_allclose(far.scores.absolute_risk, near.scores.absolute_risk, rtol=1e-7)


def test_bad_rows_are_rejected_in_fitting_and_in_scoring():
    formula = "x + C(site) + log(bmi)"
    data = DATA.astype({"x": object})
    data.loc[:3, "x"] = [None, "high", "NA", "1e400"]
    data.loc[4, "site"] = " "
    data.loc[5, "bmi"] = 0

    results = fit_formula(formula, data)
    without_bad_rows = fit_formula(formula, DATA[6:])
    new_people = score(DATA[:2].assign(site=["Z", "a "]), results.models["m"])

    blamed_columns = [reason.partition(":")[0] for _, reason in sorted(reasons(results).items())]
    assert blamed_columns == ["x", "x", "x", "x", "site", "bmi"]
    np.testing.assert_allclose(estimates(results), estimates(without_bad_rows), rtol=1e-12)
    assert reasons(new_people) == {"1": "site: not a known value: write one of A, B, C, D, E, F, G"}


def test_levels_and_knots_do_not_depend_on_the_batches(set_limits):
    formula = "C(site) + C(grade) + spline(bmi)"
    grade = np.where(DATA.person_id > 600, ["1.0", "2.0", "10.0"] * 400, ["1", "2", "10"] * 400)
    data = DATA.assign(grade=grade)

    whole = fit_formula(formula, data, {"strata": "sex"}, horizons=2)
    set_limits(batch_rows=97)
    in_batches = fit_formula(formula, data.sort_values("site"), {"strata": "sex"}, horizons=2)

    spline = whole.models["m"].predictors[0].formula.factors[2]
    assert spline.knots == list(np.quantile(DATA.bmi, [0.05, 0.35, 0.65, 0.95], method="inverted_cdf"))
    assert term_names(whole)[6:8] == ["grade[2]", "grade[10]"]
    assert_same_numbers(whole, in_batches, ("coefficients", "metrics", "curves"))
    pd.testing.assert_series_equal(risks_by_id(whole), risks_by_id(in_batches), rtol=1e-10)


def test_a_spline_of_a_variable_that_is_mostly_zero_has_its_knots_among_the_other_values():
    packs = np.where(DATA.person_id % 10 < 8, 0.0, DATA.bmi)

    results = fit_formula("spline(packs)", DATA.assign(packs=packs))

    zero_counted_once = np.append(packs[packs > 0], 0.0)
    spline = results.models["m"].predictors[0].formula.factors[0]
    assert spline.knots == list(np.quantile(zero_counted_once, [0.05, 0.35, 0.65, 0.95], method="inverted_cdf"))
