"""Every table takes `columns`, `missing`, `values` and `units`. All of the data are invented."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import cohort, family, oe, one, score, validate, woman

from riskspark import RiskSparkError

RATES = {"sex": ["female", "male"], "start_age": [0, 0], "end_age": [130, 130], "hazard": [0.01, 0.03]}
BY_SEX = {"type": "rates", "rates": RATES, "by": "sex"}
FEMALE_RISK, MALE_RISK = -np.expm1(-5 * np.array([0.01, 0.03]))
ILL = {"age": 60, "breast_cancer_age": 38}


def risks(results):
    return pytest.approx(list(results.scores.absolute_risk))


def test_the_cohort_s_codes_become_a_model_s_values():
    people = cohort(sex=["1", "2.0", "W", "male", "9", "7"])

    results = score(people, BY_SEX, values={"sex": {"female": [1, "w"], "male": 2}}, missing={"sex": 9})

    assert risks(results) == [FEMALE_RISK, MALE_RISK, FEMALE_RISK, MALE_RISK]
    assert sorted(reason.partition(":")[0] for reason in results.rejected.reason) == [
        "missing",
        "not a known value",
    ]


@pytest.mark.parametrize("sexes", [{"female": 1, "male": 2}, {"female": "Frau", "male": "mann"}])
def test_a_labelled_value_is_mapped_by_its_code_or_by_its_label(sexes, tmp_path):
    people = cohort(sex=[1, 2], follow_up=[1, 2], event=[1, 2])
    labels = {"sex": {1: "Frau", 2: "Mann"}, "event": {1: "gesund", 2: "krank"}}
    pyreadstat.write_sav(people, tmp_path / "people.sav", variable_value_labels=labels)

    values = {"sex": sexes, "event": {0: 1, 1: 2}}
    overall = one(oe(validate(tmp_path / "people.sav", BY_SEX, values=values, engine="local")))

    assert (overall.observed, overall.expected) == (1, pytest.approx(0.01 + 2 * 0.03))


def test_codes_may_be_swapped_and_a_word_may_stand_for_a_number_in_a_unit():
    people = cohort(follow_up=["12", "36", "whole"], event=[2, 2, 1])
    values = {"event": {1: 2, 2: 1}, "follow_up": {48: "whole"}}

    overall = one(oe(validate(people, values=values, units={"follow_up": "months"})))

    assert (overall.observed, overall.expected) == (2, pytest.approx(0.08))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"values": {"sex": {1: "female", 2: "male"}}}, r"write \{female: 1\}: our value comes first"),
        ({"values": {"sex": {"female": 1, "male": [2, "1.0"]}}}, "the code '1' of sex is listed twice"),
        ({"values": {"sex": {"female": 1}}, "missing": {"sex": 1}}, "listed twice"),
        ({"values": {"sexe": {"female": 1}}}, "input.values names 'sexe', which nothing reads"),
        ({"values": {"person_id": {1: 2}}}, "cannot change person_id"),
    ],
)
def test_a_mapping_that_cannot_be_meant_is_refused(keys, message):
    with pytest.raises(RiskSparkError, match=message):
        score(cohort(sex=[1, 2]), BY_SEX, **keys)


def test_measurements_have_their_own_codes_or_else_the_cohort_s():
    people = cohort(sex=[1, 1, 1])
    keys = {"values": {"sex": {"female": 1, "male": 2}}, "landmarks": 2}
    measured = pd.DataFrame({"person_id": [1, 2, 3], "time": 1, "sex": [2, 1, 9]})
    as_the_cohort = {"data": measured, "missing": {"sex": 9}}
    its_own = as_the_cohort | {"values": {"sex": {"female": 2, "male": 1}}}

    assert risks(score(people, BY_SEX, measurements=as_the_cohort, **keys)) == [
        MALE_RISK,
        FEMALE_RISK,
        FEMALE_RISK,
    ]
    assert risks(score(people, BY_SEX, measurements=its_own, **keys)) == [FEMALE_RISK, MALE_RISK, FEMALE_RISK]


REGISTRY_RATES = pd.DataFrame(
    {"Gender": [2, 1], "from": 0, "to": 999, "Incidence": [1000, 3000], "hazard": "x"}
)
REGISTRY_KEYS = {
    "columns": {"sex": "gender", "start_age": "from", "end_age": "to", "hazard": "Incidence"},
    "values": {"sex": {"female": 2, "male": 1}},
    "missing": {"end_age": 999},
    "units": {"hazard": "per_100000"},
}


def test_rates_as_a_registry_publishes_them(tmp_path):
    REGISTRY_RATES.to_csv(tmp_path / "rates.csv", index=False, sep=";")
    places = [
        {"path": tmp_path / "rates.csv"},
        {"data": REGISTRY_RATES},
        {"data": REGISTRY_RATES.to_dict("list")},
    ]

    for place in places:
        results = score(cohort(sex=["female", "male"]), BY_SEX | {"rates": place | REGISTRY_KEYS})
        assert risks(results) == [FEMALE_RISK, MALE_RISK]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"hazard": "incidnce"}}, "rates.columns maps hazard to 'incidnce'"),
        ({"columns": {"competing_hazrd": "to"}}, "Did you mean 'competing_hazard'"),
        ({"missing": {"end": 999}}, "rates.missing names 'end'"),
        ({"units": {"hazard": "months"}}, "hazard is per person-year"),
        ({"values": {"sex": {2: "female", 1: "male"}}}, "our value comes first"),
    ],
)
def test_a_small_table_s_keys_are_checked(keys, message):
    with pytest.raises(RiskSparkError, match=message):
        score(cohort(sex=["male"]), BY_SEX | {"rates": {"data": REGISTRY_RATES} | REGISTRY_KEYS | keys})


def test_rates_keep_apart_codes_that_differ_by_case():
    rates = {"data": RATES | {"sex": ["Qb7K.", "Qb7k."]}, "exact_values": "sex"}

    results = score(cohort(sex=["Qb7K.", "Qb7k."]), BY_SEX | {"rates": rates}, exact_values="sex")

    assert risks(results) == [FEMALE_RISK, MALE_RISK]


def test_coefficients_and_a_reference_population_take_the_keys():
    coefficients = pd.DataFrame({"Parameter": ["Smoking"], "HR": [3.0]})
    reference = pd.DataFrame({"smokes": ["current", "never"], "people": [1, 3]})
    model = {
        "type": "relative_risks",
        "formula": "smoker",
        "coefficients": {
            "data": coefficients,
            "columns": {"term": "Parameter", "hazard_ratio": "HR"},
            "values": {"term": {"smoker": "Smoking"}},
        },
        "reference": {
            "data": reference,
            "columns": {"smoker": "smokes", "weight": "people"},
            "values": {"smoker": {1: "current", 0: "never"}},
        },
        "rates": {"start_age": [50], "end_age": [60], "hazard": [1.5e-6]},
    }

    # The mean relative risk is 1.5, and so rare a disease hardly changes it with age.
    assert list(score(cohort(smoker=[0, 1]), model).scores.absolute_risk) == pytest.approx(
        [5e-6, 15e-6], rel=1e-4
    )


# Pedigrees.


def sisters(unknown="-", female="F", male="M", **keys):
    members = [f"her {unknown} mum {female}", (f"mum {unknown} {unknown} {female}", ILL)]
    members += [(f"sis {unknown} mum {female}", ILL), f"bro {unknown} mum {male}"]
    return woman({"data": family(*members), **keys})


@pytest.mark.parametrize(
    "written",
    [
        *({"unknown": code} for code in ["0", "000", "-1.0", "-99", "-999", "NK", "unk", "--"]),
        {"unknown": "999", "missing": {"father_id": 999, "mother_id": 999}},
        *({"male": code} for code in ["3", "9", "U", "Man"]),
        {"female": "1", "male": "2", "values": {"sex": {"female": 1, "male": 2}}},
        {"female": "0", "male": "1", "values": {"sex": {"female": 0, "male": 1}}},
    ],
    ids=str,
)
def test_other_codes_for_an_unknown_parent_and_for_sex(written):
    results = sisters(**written)

    assert risks(results) == list(sisters().scores.absolute_risk)
    assert results.warnings.empty


@pytest.mark.parametrize(
    ("members", "keys", "is_noted"),
    [
        (["mum 8888 9999 F", "aunt 8888 9999 F"], {}, True),
        (["mum 999 - F", "aunt 999 - F"], {}, True),
        (["mum 999 - F", "aunt 999 - F"], {"missing": {"father_id": 999}}, False),
        (["mum 999 - F", "aunt 999 - F", "999 - - M"], {}, False),
        (["mum 999 - F", "aunt - - F"], {}, False),
        (["mum 123 - F", "aunt 123 - F"], {}, False),
    ],
)
def test_a_parent_like_999_who_has_no_row_and_makes_siblings_is_noted(members, keys, is_noted):
    results = woman({"data": family("her - mum F", *members), **keys})

    assert results.rejected.empty
    assert any("pedigrees.missing): 1 of" in note for note in results.notes) == is_noted


def test_initials_that_look_like_a_code_are_someone_if_she_has_a_row():
    by_initials = woman(family("her - NK F", ("NK - - F", ILL)))

    assert risks(by_initials) == list(woman(family("her - mum F", ("mum - - F", ILL))).scores.absolute_risk)


@pytest.mark.parametrize(
    ("members", "mend"),
    [
        (["her 999 mum F", "mum 999 999 F"], "pedigrees.missing"),
        (["her 999 mum F", "mum 999 - F"], "pedigrees.missing"),
        (["her - 02 F", "2 - - F"], "but for zeros or letter case"),
        (["her - Mum F", "mum - - F"], "but for zeros or letter case"),
        (["her - mum 1", "mum - - 1"], "pedigrees.values"),
        (["her - mum K"], "pedigrees.values"),
    ],
)
def test_a_doubtful_code_rejects_the_family_and_names_the_mend(members, mend):
    (reason,) = woman(family(*members)).rejected.reason

    assert mend in reason


def test_a_parent_whose_id_looks_like_a_relative_s_is_another_person_if_the_job_says_so():
    results = woman({"data": family("her - 02 F", ("2 - - F", ILL)), "exact_values": "person_id"})

    assert risks(results) == list(woman(family("her - mum F")).scores.absolute_risk)


def test_zero_for_female_is_warned_of():
    assert (
        "{female: 0, male: 1}"
        in one(sisters(female="0", male="1").warnings, check="sex_codes_doubtful").message
    )
