"""A fit that is past a limit is refused by its first pass, which `riskspark check` makes without fitting."""

import json

import numpy as np
import pytest
from fitting.by_hand import fitter_of, run
from support import cohort, flat

import riskspark
from riskspark.core.errors import InputError

RATES = flat()["rates"]
PEOPLE = np.arange(2400)


def words(distinct):
    return [f"w{person % distinct}" for person in PEOPLE]


DATA = cohort(
    follow_up=1 + PEOPLE / 1000,
    event=PEOPLE % 2,
    x=np.sin(PEOPLE),
    ward=words(40),
    clinic=words(41),
    town=words(450),
    street=words(1200),
)
WIDE = "C(ward):C(clinic)"


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"type": "cox", "formula": "C(street)"}, "too many for a category"),
        ({"type": "cox", "formula": "x", "strata": "street"}, "more than 1,000 values"),
        ({"type": "cox", "formula": "x", "strata": "town", "risk_intervals": True}, "at most 400 strata"),
        ({"type": "cox", "formula": WIDE}, "more than 1,000 coefficients"),
        ({"type": "piecewise", "formula": WIDE}, "more than 1,000 coefficients"),
        ({"type": "fine_gray", "formula": WIDE}, "more than 1,000 coefficients"),
        ({"type": "case_control", "formula": WIDE, "rates": RATES}, "more than 1,000 coefficients"),
        (
            {"type": "relative_risks", "formula": "C(ward)", "coefficients": {"ward[w1]": 1}, "rates": RATES},
            "one must have no coefficient",
        ),
        ({"type": "updated", "model": flat(), "markers": WIDE}, "more than 1,000 coefficients"),
        ({"type": "cox", "formula": "x", "published": {"y": 1}}, "published"),
    ],
)
def test_the_first_pass_refuses(entry, message):
    fitter = fitter_of(entry)

    with pytest.raises(InputError, match=message):
        run(fitter.summarise_data(), DATA)


@pytest.mark.parametrize(
    ("limit", "message"),
    [("fit_event_times", "more than 100 distinct event times"), ("fit_risk_set_sums", "for so many terms")],
)
@pytest.mark.parametrize("batches", [1, 3])
def test_the_first_pass_refuses_too_many_event_times(set_limits, limit, message, batches):
    set_limits(**{limit: 100})
    fitter = fitter_of({"type": "cox", "formula": "x"})

    with pytest.raises(InputError, match=message):
        run(fitter.summarise_data(), DATA, batches=batches)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"type": "cox", "formula": WIDE}, "more than 1,000 coefficients"),
        ({"type": "cox", "formula": "x", "strata": "street"}, "more than 1,000 values"),
        ({"type": "case_control", "formula": "x", "rates": "rates.csv", "matched_set": "pair"}, "no weights"),
    ],
)
def test_a_check_refuses_what_the_fit_would(tmp_path, model, message):
    DATA.assign(pair=PEOPLE // 2, weight=2.0).to_csv(tmp_path / "people.csv", index=False)
    RATES.to_csv(tmp_path / "rates.csv", index=False)
    job = {"job": "fit", "input": {"path": "people.csv"}, "output": "./results", "models": [model]}
    (tmp_path / "job.yaml").write_text(json.dumps(job))

    with pytest.raises(InputError, match=message):
        riskspark.check(tmp_path / "job.yaml", engine="local")
