"""What a formula can say, what it cannot do, and how its faults are named."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same_numbers, estimates, fit, fixture_cohort, reasons, score

import riskspark

DATA = fixture_cohort()


def cox(formula, data=DATA, **keys):
    return fit(data, {"type": "cox", "formula": formula, **keys.pop("model", {})}, **keys)


def terms(formula, **keys):
    return list(estimates(cox(formula, **keys), column="term"))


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
def test_terms(formula, wanted):
    assert terms(formula) == wanted


def test_expressions_equal_columns_made_beforehand():
    made = DATA.assign(
        a=np.log(DATA.bmi) + DATA.x**2,
        b=(DATA.site.isin(["A", "B"]) & (DATA.sex != "f")) | (DATA.bmi.between(20, 25)),
        c=np.maximum(DATA.x, -0.5),
    ).rename(columns={"x": "x.1 [mg]"})
    typed = (
        "I(log(bmi) + `x.1 [mg]`^2) + I(site in ['a', 'B'] and not sex == 'f' or 20 <= bmi <= 25) + max(`x.1 "
        "[mg]`, -0.5)"
    )
    np.testing.assert_allclose(estimates(cox(typed, made)), estimates(cox("a + b + c", made)), rtol=1e-12)


@pytest.mark.parametrize(
    "formula",
    ["I(__import__('pathlib').Path('{}').touch())", "open('{}', 'w')", "I([open('{}', 'w') for a in [1]])",
     "C(x, levels=open('{}', 'w'))", "I((lambda: open('{}', 'w'))())",
     "I(f\"{{open('{}', 'w')}}\")", "{{open('{}', 'w')}}"],
)  # fmt: skip
def test_a_formula_runs_no_code(formula, tmp_path):
    with pytest.raises(riskspark.RiskSparkError):
        cox(formula.format(tmp_path / "made"))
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
    odd = DATA.person_id % 2 == 1
    data = DATA.assign(
        year=2015,
        tenth=0.1,
        flag=(DATA.event == 1) & odd | (DATA.event == 1) & ~odd,
        spared=(DATA.event != 2) & odd,
    )
    with pytest.raises(riskspark.RiskSparkError, match=message):
        cox(formula, data, model={"type": kind})


def test_a_term_far_from_zero_keeps_its_digits():
    near, far = cox("x", horizons=2), cox("I(x + 1e6)", horizons=2)
    np.testing.assert_allclose(estimates(far), estimates(near), rtol=1e-8)
    np.testing.assert_allclose(far.scores.absolute_risk, near.scores.absolute_risk, rtol=1e-7)


def test_bad_rows_are_rejected_in_fitting_and_in_scoring():
    data = DATA.astype({"x": object})
    data.loc[:3, "x"], data.loc[4, "site"], data.loc[5, "bmi"] = [None, "high", "NA", "1e400"], " ", 0
    results = cox("x + C(site) + log(bmi)", data)
    assert [text.partition(":")[0] for _, text in sorted(reasons(results).items())] == ["x"] * 4 + [
        "site",
        "bmi",
    ]
    np.testing.assert_allclose(
        estimates(results), estimates(cox("x + C(site) + log(bmi)", DATA[6:])), rtol=1e-12
    )
    unseen = score(DATA[:2].assign(site=["Z", "a "]), results.models["m"])
    assert reasons(unseen) == {"1": "site: not a known value: write one of A, B, C, D, E, F, G"}


def test_levels_and_knots_do_not_depend_on_the_batches(set_limits):
    data = DATA.assign(
        grade=np.where(DATA.person_id > 600, ["1.0", "2.0", "10.0"] * 400, ["1", "2", "10"] * 400)
    )
    keys = {"horizons": 2, "model": {"strata": "sex"}}
    whole = cox("C(site) + C(grade) + spline(bmi)", data, **keys)
    knots = whole.models["m"].predictors[0].formula.factors[2].knots
    assert knots == list(np.quantile(DATA.bmi, [0.05, 0.35, 0.65, 0.95], method="inverted_cdf"))
    assert list(estimates(whole, column="term")[6:8]) == ["grade[2]", "grade[10]"]
    set_limits(batch_rows=97)
    parts = cox("C(site) + C(grade) + spline(bmi)", data.sort_values("site"), **keys)
    assert_same_numbers(whole, parts, ("coefficients", "metrics", "curves"))
    pd.testing.assert_series_equal(
        *(it.scores.set_index("person_id").absolute_risk.sort_index() for it in (whole, parts)), rtol=1e-10
    )
