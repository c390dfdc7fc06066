"""Carrier probabilities and risks against a sum over every combination of genotypes.

A family here is a list of members. Each is a dict of the pedigree's columns, with `parents` as the places of
the father and the mother in the list, or None for a founder.
"""

import itertools
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import family, reasons, woman

from riskspark.models.catalogue import build_models

LARGEST_FAMILY = {"claus": 10, "brca-mendelian": 6, "tyrer-cuzick": 4}
"""Enumeration takes 3, 9 or 27 times as long for each further member."""
ENTRY_AGE = 45
UNAFFECTED = {"breast_cancer_age": None, "ovarian_cancer_age": None}


@cache
def genes_of(model):
    return build_models([model], Path())[0].genes


def genotypes(loci):
    """Return every genotype's number of variants, as [genotype, locus]."""
    return np.array(list(itertools.product(range(3), repeat=loci)))


def founder_prior(frequencies):
    prior = 1
    for q, variants in zip(frequencies, genotypes(len(frequencies)).T, strict=True):
        prior = prior * np.array([(1 - q) ** 2, 2 * q * (1 - q), q**2])[variants]
    return prior


@cache
def transmission(loci):
    """Return the chance of a child's genotype, as [father's, mother's, child's]."""
    at_one_locus = np.empty((3, 3, 3))
    for father, mother in itertools.product(range(3), repeat=2):
        from_father = [1 - father / 2, father / 2]
        from_mother = [1 - mother / 2, mother / 2]
        at_one_locus[father, mother] = np.convolve(from_father, from_mother)
    chance = 1
    for variants in genotypes(loci).T:
        chance = chance * at_one_locus[np.ix_(variants, variants, variants)]
    return chance


def is_carrier(genes, locus):
    """Return 1 for each carrier class that has a variant at this locus, and 0 for the others."""
    return (np.arange(len(genes.breast)) >> locus) & 1


def survival(hazards, age):
    time_in_year = np.clip(age - np.arange(hazards.shape[1]), 0, 1)
    return np.exp(-(hazards * time_in_year).sum(axis=1))


def cancer_likelihood(hazards, onset, age):
    if onset is None:
        return survival(hazards, age or 0)
    if onset == "unknown":
        return 1 - survival(hazards, age)
    return hazards[:, int(onset)] * survival(hazards, onset)


def likelihood_by_class(genes, member):
    likelihood = np.ones(len(genes.breast))
    for cancer, hazards in (("breast", genes.breast), ("ovarian", genes.ovarian)):
        if hazards is not None and member["sex"] == "F":
            likelihood *= cancer_likelihood(hazards, member[f"{cancer}_cancer_age"], member["age"])
    for locus, sensitivity in enumerate(genes.sensitivities):
        result = member.get(f"brca{locus + 1}_test")
        if result == "positive":
            likelihood *= is_carrier(genes, locus)
        elif result == "negative":
            likelihood *= 1 - sensitivity * is_carrier(genes, locus)
    return likelihood


def enumerated_posterior(genes, members, her, ashkenazi):
    """Return her chance of each class at entry, or None if the family is impossible.

    The joint distribution has one axis for each member, and `einsum` sums over all of them but hers.
    """
    loci = len(genes.names)
    class_of_genotype = (genotypes(loci) > 0) @ 2 ** np.arange(loci)
    twin_ids = [member.get("twin_id") for member in members]
    factors_and_axes = []
    for place, member in enumerate(members):
        factors_and_axes += [likelihood_by_class(genes, member)[class_of_genotype], [place]]
        first_twin = twin_ids.index(twin_ids[place]) if twin_ids[place] else place
        if first_twin != place:
            factors_and_axes += [np.eye(3**loci), [first_twin, place]]
        elif member["parents"]:
            factors_and_axes += [transmission(loci), [*member["parents"], place]]
        else:
            factors_and_axes += [founder_prior(genes.frequencies[int(ashkenazi)]), [place]]
    weights = np.bincount(class_of_genotype, np.einsum(*factors_and_axes, [her], optimize=False))
    return weights / weights.sum() if weights.sum() else None


def places_of(members, sex):
    return [place for place, member in enumerate(members) if member["sex"] == sex]


def draw_record(draw, sex):
    age = draw(st.sampled_from([75, 52.5, None]))
    onsets = st.sampled_from([None, None, 31, 47.5, "unknown"] if age and sex == "F" else [None])
    results = st.sampled_from([None, None, None, None, "negative", "positive"])
    return {
        "age": age,
        "breast_cancer_age": draw(onsets),
        "ovarian_cancer_age": draw(onsets),
        "brca1_test": draw(results),
        "brca2_test": draw(results),
    }


@st.composite
def families(draw, largest):
    """Draw the members and her place among them. Any earlier man and woman may be parents, so loops arise."""
    members = [{"sex": sex, "parents": None, **draw_record(draw, sex)} for sex in "MF"]
    for place in range(2, draw(st.integers(3, largest))):
        sex = draw(st.sampled_from("FFM"))
        couples = itertools.product(places_of(members, "M"), places_of(members, "F"))
        parents = draw(st.sampled_from([*couples, None]))
        member = {"sex": sex, "parents": parents, **draw_record(draw, sex)}
        previous = members[-1]
        could_be_twins = parents and previous["parents"] == parents and previous["sex"] == sex
        if could_be_twins and draw(st.booleans()):
            member["twin_id"] = previous.setdefault("twin_id", f"twins {place}")
        members.append(member)
    her = draw(st.sampled_from(places_of(members, "F")))
    members[her] |= {"age": ENTRY_AGE, **UNAFFECTED}
    return members, her


def as_table(members, her):
    """Return the pedigree table, with children before their parents."""
    ids = [f"p{place}" for place in range(len(members))]
    ids[her] = "her"
    lines = []
    for person, member in zip(ids, members, strict=True):
        father, mother = [ids[parent] for parent in member["parents"]] if member["parents"] else ["-", "-"]
        lines.append((f"{person} {father} {mother} {member['sex']}", member))
    return family(*lines).drop(columns="parents")[::-1]


def compare_with_enumeration(model, members, her, ashkenazi=False):
    """Assert that the model's answer is right, and return whether it solved the family or rejected it."""
    genes = genes_of(model)
    posterior = enumerated_posterior(genes, members, her, ashkenazi)

    results = woman(as_table(members, her), model, ashkenazi=ashkenazi)

    if reasons(results):
        assert "too many loops" in reasons(results)["her"] or posterior is None
        return "rejected"
    (scores,) = results.scores.to_dict("records")
    for locus, gene in enumerate(genes.names):
        carrier_probability = posterior @ is_carrier(genes, locus)
        assert scores[f"{gene}_probability"] == pytest.approx(carrier_probability, rel=1e-10, abs=0)
    ten_year_survival = survival(genes.breast, ENTRY_AGE + 10) / survival(genes.breast, ENTRY_AGE)
    assert scores["pure_risk"] == pytest.approx(1 - posterior @ ten_year_survival, rel=1e-10)
    return "solved"


@pytest.mark.parametrize("model", LARGEST_FAMILY)
@settings(max_examples=40)
@given(data=st.data())
def test_peeling_equals_enumeration(model, data):
    members, her = data.draw(families(LARGEST_FAMILY[model]))

    compare_with_enumeration(model, members, her, ashkenazi=data.draw(st.booleans()))


def relative(sex, parents=None, onset=None, age=60):
    return UNAFFECTED | {"sex": sex, "parents": parents, "age": age, "breast_cancer_age": onset}


FOUNDERS = [relative("M"), relative("F", onset=35)]
SON = relative("M", (0, 1))
DAUGHTER = relative("F", (0, 1), onset=41)


def test_one_loop_is_solved():
    members = [*FOUNDERS, DAUGHTER, relative("F", (0, 2), age=ENTRY_AGE)]

    assert compare_with_enumeration("tyrer-cuzick", members, her=3) == "solved"


def test_two_loops_are_solved():
    members = [*FOUNDERS, SON, DAUGHTER, relative("F", (2, 3), onset=50), relative("F", (2, 4), age=ENTRY_AGE)]

    assert compare_with_enumeration("brca-mendelian", members, her=5) == "solved"


def test_three_loops_are_rejected():
    grandchildren = [relative("M", (2, 3)), relative("F", (2, 3))]
    descendants = [relative("F", (4, 5)), relative("F", (4, 6), age=ENTRY_AGE)]
    members = [*FOUNDERS, SON, DAUGHTER, *grandchildren, *descendants]

    assert compare_with_enumeration("claus", members, her=7) == "rejected"


def test_a_deep_and_wide_family_does_not_underflow():
    maternal_line = [(f"m{number} - m{number + 1} F", {"breast_cancer_age": 40}) for number in range(900)]
    sisters = [(f"s{number} - m0 F", {"breast_cancer_age": 40}) for number in range(900)]

    deep = woman(family("her - m0 F", *maternal_line, *sisters)).scores.iloc[0]
    shallow = woman(family("her - m0 F", *maternal_line[:300], *sisters)).scores.iloc[0]

    assert deep.brca1_probability + deep.brca2_probability > 0.5
    assert deep.absolute_risk == pytest.approx(shallow.absolute_risk, rel=1e-9)
