"""A formula's terms are those that Formulaic gives, and too many of them are refused at once."""

import math
import time

import formulaic
import pytest
import yaml
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import cohort

import riskspark
from riskspark.core.errors import JobError
from riskspark.core.limits import Limits
from riskspark.formulas.expansion import expand
from riskspark.formulas.formula import Formula


def sum_of(count, prefix="x"):
    return "(" + " + ".join(f"{prefix}{k}" for k in range(count)) + ")"


def formulaic_terms(text):
    """Return the terms after the intercept, or None if the text is no formula of ours."""
    try:
        intercept, *terms = formulaic.Formula(text)
        methods = {factor.eval_method.value for term in terms for factor in term.factors}
    except Exception:
        return None
    if str(intercept) != "1" or "literal" in methods:
        return None
    return [[factor.expr for factor in term.factors] for term in terms]


def without_backticks(terms):
    return [[factor.strip("`") for factor in term] for term in terms]


def with_an_operator(parts):
    operators = st.sampled_from(["+", "+", "+", "-", "*", "*", ":", "/", "%in%"])
    return (
        st.builds("{} {} {}".format, parts, operators, parts)
        | st.builds("({}) {} ({})".format, parts, operators, parts)
        | st.builds("({}){}{}".format, parts, st.sampled_from(["**", "^"]), st.integers(1, 3))
    )


FACTORS = st.sampled_from(["a", "b", "c", "a + b + d", "c + e", "`f g`", "log(a)", "C(h)"])
FORMULAS = st.recursive(FACTORS, with_an_operator, max_leaves=6).filter(
    lambda text: text.count("**") + text.count("^") <= 2  # Formulaic takes minutes over powers of powers
)


@settings(max_examples=300)
@given(FORMULAS)
def test_the_terms_and_their_order_are_formulaic_s(text):
    wanted = formulaic_terms(text)
    if wanted is None:
        with pytest.raises(JobError):
            expand(text, 1000)
    else:
        assert without_backticks(expand(text, 1000)) == wanted


@settings(max_examples=100)
@given(FORMULAS)
def test_a_formula_is_refused_exactly_when_its_terms_are_past_the_limit(text):
    terms = formulaic_terms(text)
    assume(terms)
    count = len(terms)

    assert len(Formula.parse(text, limits=Limits(formula_columns=count)).terms) == count
    with pytest.raises(JobError, match=f"expands to {count:,} terms"):
        Formula.parse(text, limits=Limits(formula_columns=count - 1))


@pytest.mark.parametrize(
    "text",
    ["1", "~ a + b", "a + 1", "a - 50", "-a + b", "+a", "a + (-b)", "(a + b + c)**(5)", "[a + b]:c", "{a} + a",
     "`1`:a", "a - 1 + 1", "a - 1", "a + 0", "2:a", "a + 'b'", "a + .", "(a + b)**c", "(a + b)**1.5",
     "(a + b)**0", "(a - a)/b", "(a - a)**2", "a | b", "()"],
)  # fmt: skip
def test_odd_formulas_are_read_or_refused_as_formulaic_has_them(text):
    wanted = formulaic_terms(text)
    if wanted is None:
        with pytest.raises(JobError):
            expand(text, 1000)
    else:
        assert without_backticks(expand(text, 1000)) == wanted


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (sum_of(40) + "**4", f"{sum(math.comb(40, k) for k in range(1, 5)):,}"),
        (sum_of(45) + "^2", "1,035"),
        (sum_of(40) + ":" + sum_of(40, "y"), "1,600"),
        (sum_of(40) + "*" + sum_of(40, "y"), "1,680"),
        ("*".join("abcdefghijkl"), "4,095"),
        (f"a/({sum_of(40)}:{sum_of(40, 'y')})", "1,601"),
        (f"({sum_of(20)}**2)**2", "6,195"),
        (sum_of(1001), "1,001"),
        (sum_of(900) + "**4", "at least [0-9,]+"),
        ("*".join(f"x{k}" for k in range(60)), "at least [0-9,]+"),
        (f"({sum_of(16)}**4)**4", "at least 2,516"),
    ],
    ids=lambda value: value[-20:],
)
def test_too_many_terms_are_refused_at_once_with_their_count(text, count):
    started = time.process_time()

    with pytest.raises(JobError, match=f"expands to {count} terms.*at most 1,000 .*Lower the power"):
        Formula.parse(text)

    assert time.process_time() - started < 5


@pytest.mark.parametrize(
    ("text", "keys", "count"),
    [
        (f"{sum_of(45)}**2 - {sum_of(45)}", {}, 990),
        (f"{sum_of(40)} * {sum_of(40)}", {}, 820),
        (f"{sum_of(1000)} + offset(y)", {}, 1000),
        (f"{sum_of(1000)} + cut(attained_age, [50])", {}, 1001),
        (f"{sum_of(1000)} + site", {"strata": ["site"]}, 1001),
        (f"{sum_of(50)}**2", {"makes_design": False}, 1275),
        (f"({sum_of(8)}**3)**4", {}, 255),
        ("(a + b + c)**999999", {}, 7),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_only_distinct_terms_that_need_a_coefficient_count(text, keys, count):
    assert len(Formula.parse(text, **keys).terms) == count


def test_check_refuses_a_formula_that_is_too_large(tmp_path):
    people = cohort(follow_up=[1.0, 2.0], event=[1, 0], **{f"x{k}": [0, 1] for k in range(40)})
    people.to_csv(tmp_path / "people.csv", index=False)
    model = {"type": "cox", "formula": sum_of(40) + "**4"}
    job = {"job": "fit", "input": {"path": "people.csv"}, "models": [model]}
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(job))

    with pytest.raises(JobError, match="expands to 102,090 terms"):
        riskspark.check(tmp_path / "job.yaml", engine="local")
