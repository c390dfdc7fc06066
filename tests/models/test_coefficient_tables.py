"""Tables of coefficients as other programs write them all give the same log ratios and standard errors."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import ROOT, cohort, score

from riskspark import RiskSparkError
from riskspark.models.fitted.coefficient_table import read_coefficient_table

BETA = np.array([0.69, 0.02])
SE = np.array([0.2, 0.005])
LOGS = pd.DataFrame(
    {
        "term": ["exposed", "x"],
        "estimate": BETA,
        "std.error": SE,
        "statistic": BETA / SE,
        "conf.low": BETA - 1.959964 * SE,
        "conf.high": BETA + 1.959964 * SE,
    }
)
RATIOS = LOGS.assign(**{name: np.exp(LOGS[name]) for name in ("estimate", "conf.low", "conf.high")})


def read(table):
    return np.array(list(read_coefficient_table(table, ROOT).values()), dtype=float).T


@pytest.mark.parametrize("table", [LOGS, RATIOS], ids=["logs", "ratios"])
@pytest.mark.parametrize("absent", [[], ["statistic"], ["conf.low", "conf.high"], ["statistic", "std.error"]])
def test_the_table_shows_whether_it_holds_ratios(table, absent):
    estimate, se = read(table.drop(columns=absent))

    assert estimate == pytest.approx(BETA)
    assert se == pytest.approx(SE)


@pytest.mark.parametrize("table", [LOGS, RATIOS], ids=["logs", "ratios"])
def test_p_values_show_it_too(table):
    with_p_values = table[["term", "estimate", "std.error"]].assign(**{"p.value": 2 * norm.sf(BETA / SE)})

    assert read(with_p_values)[0] == pytest.approx(BETA)


@pytest.mark.parametrize("limits", [("lower", "upper"), ("2.5 %", "97.5 %")])
def test_limits_may_have_other_names(limits):
    table = RATIOS[["term", "estimate", "conf.low", "conf.high"]].set_axis(
        ["term", "estimate", *limits], axis=1
    )

    assert read(table)[0] == pytest.approx(BETA)


def test_ratios_that_were_rounded_for_print_are_still_known_as_ratios():
    estimate, _ = read(RATIOS.round(2).drop(columns=["statistic", "std.error"]))

    assert estimate == pytest.approx(np.log([1.99, 1.02]))


def test_a_table_that_cannot_tell_is_refused_and_a_name_settles_it():
    table = pd.DataFrame({"term": ["x"], "estimate": [1.02], "conf.low": [1.01], "conf.high": [1.03]})

    with pytest.raises(RiskSparkError, match="Rename it to relative_risk or to log_relative_risk"):
        read(table)
    assert read(table.rename(columns={"estimate": "hazard_ratio"}))[0] == pytest.approx(np.log(1.02))


def test_a_robust_standard_error_is_preferred():
    _, se = read(LOGS.assign(**{"robust.se": 2 * SE, "statistic": BETA / (2 * SE)}))

    assert se == pytest.approx(2 * SE)


def test_a_term_that_r_could_not_estimate_is_named():
    with pytest.raises(RiskSparkError, match="row 2: estimate is 'NA'; give a number"):
        read(pd.DataFrame({"term": ["a", "b"], "estimate": ["1", "NA"]}))


def test_rs_names_for_terms_give_the_risks_and_intervals_that_ours_give():
    people = cohort(sex=["f", "m", "m", "f"], grade=[1, 2, 1, 2], x=[0.0, 1.0, 2.0, 3.0])
    model = {
        "type": "relative_risks",
        "formula": "sex * x + C(grade)",
        "reference": people[["sex", "grade", "x"]],
        "rates": {"start_age": [0], "end_age": [100], "hazard": [0.01]},
        "risk_intervals": True,
    }
    beta = [0.3, 0.2, -0.4, 0.1]
    ours = pd.DataFrame({"term": ["sex[m]", "x", "grade[2]", "sex[m]:x"], "estimate": beta, "se": 0.1})
    of_r = pd.DataFrame(
        {
            "term": ["(Intercept)", "sexm", "x", "factor(grade)2", "sexm:x"],
            "estimate": [-3, *beta],
            "std.error": 0.1,
        }
    )
    columns = ["absolute_risk", "absolute_risk_se"]

    wanted = score(people, model | {"coefficients": ours}).scores[columns]
    from_r = score(people, model | {"coefficients": of_r}).scores[columns]
    with_covariance = score(people, model | {"coefficients": of_r, "covariance": (0.01 * np.eye(4)).tolist()})

    pd.testing.assert_frame_equal(from_r, wanted)
    pd.testing.assert_frame_equal(with_covariance.scores[columns], wanted)
