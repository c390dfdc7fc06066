"""Carrier probabilities and risks against a sum over every combination of genotypes."""

import itertools
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import family, reasons, woman

from riskspark.models.catalogue import build_models

SIZES = {"claus": 10, "brca-mendelian": 6, "tyrer-cuzick": 4}


@cache
def genetics(model):
    """Each genotype's class, its share among founders, and a child's genotype given the parents'."""
    genes = build_models([model], Path())[0].genes
    genotypes = list(itertools.product(range(3), repeat=len(genes.names)))
    passes = np.array(
        [[(1 - f / 2) * (1 - m / 2), f / 2 + m / 2 - f * m / 2, f * m / 4] for f in range(3) for m in range(3)]
    )
    at = np.array(genotypes)
    child = np.prod(passes.reshape(3, 3, 3)[at[:, None, None], at[None, :, None], at[None, None, :]], axis=-1)
    priors = [
        np.prod(np.array([(1 - q) ** 2, 2 * q * (1 - q), q**2])[at, np.arange(len(q))], axis=1)
        for q in genes.frequencies
    ]
    return genes, (at > 0) @ 2 ** np.arange(at.shape[1]), priors, child


def survival(yearly, age):
    return np.exp(-(yearly * np.clip(age - np.arange(yearly.shape[1]), 0, 1)).sum(axis=1))


def likelihood(genes, row):
    found = np.ones(len(genes.breast))
    for cancer, yearly in (("breast", genes.breast), ("ovarian", genes.ovarian)):
        onset, age = row[f"{cancer}_cancer_age"], row["age"]
        if yearly is None or row["sex"] == "M":
            continue
        if onset == "unknown":
            found *= 1 - survival(yearly, age)
        else:
            found *= yearly[:, int(onset)] * survival(yearly, onset) if onset else survival(yearly, age or 0)
    for locus, sensitivity in enumerate(genes.sensitivities):
        carrier = np.arange(len(found)) >> locus & 1
        found *= {None: 1, "positive": carrier, "negative": 1 - sensitivity * carrier}[
            row.get(f"brca{locus + 1}_test")
        ]
    return found


def enumerated(model, rows, her, ashkenazi):
    """Her chance of each class, from the whole joint distribution: one axis for each person."""
    genes, carried, priors, child = genetics(model)
    factors = []
    for k, row in enumerate(rows):
        factors += [likelihood(genes, row)[carried], [k]]
        twin = row.get("twin_id") and next(
            j for j, other in enumerate(rows) if other.get("twin_id") == row["twin_id"]
        )
        if twin is not None and twin != k:
            factors += [np.eye(len(carried)), [twin, k]]
        elif row["parents"]:
            factors += [child, [*row["parents"], k]]
        else:
            factors += [priors[ashkenazi], [k]]
    weights = np.bincount(carried, np.einsum(*factors, [her], optimize=False))
    return genes, weights / weights.sum() if weights.sum() else None


@st.composite
def pedigrees(draw, most):
    rows = []
    for k in range(draw(st.integers(3, most))):
        sex = "MF"[k] if k < 2 else draw(st.sampled_from("FFM"))
        men, women = ([j for j, row in enumerate(rows) if row["sex"] == s] for s in "MF")
        parents = draw(st.sampled_from([*itertools.product(men, women), None])) if k > 1 else None
        row = {"sex": sex, "parents": parents, "age": draw(st.sampled_from([75, 52.5, None]))}
        onsets = [None, None, 31, 47.5, "unknown"] if row["age"] and sex == "F" else [None]
        row |= {f"{cancer}_cancer_age": draw(st.sampled_from(onsets)) for cancer in ("breast", "ovarian")}
        row |= {f"brca{g}_test": draw(st.sampled_from([None] * 4 + ["negative", "positive"])) for g in (1, 2)}
        if parents and (rows[-1]["parents"], rows[-1]["sex"]) == (parents, sex) and draw(st.booleans()):
            row["twin_id"] = rows[-1]["twin_id"] = rows[-1].get("twin_id") or f"twins {k}"
        rows.append(row)
    her = draw(st.sampled_from([k for k, row in enumerate(rows) if row["sex"] == "F"]))
    rows[her] |= {"age": 45, "breast_cancer_age": None, "ovarian_cancer_age": None}
    return rows, her


def as_table(rows, her):
    def name(k):
        return "her" if k == her else f"p{k}"

    links = [
        " ".join([name(k), *(map(name, row["parents"]) if row["parents"] else "--"), row["sex"]])
        for k, row in enumerate(rows)
    ]
    return family(*zip(links, rows, strict=True)).drop(columns="parents")[::-1]


def check(model, rows, her, ashkenazi=False):
    results = woman(as_table(rows, her), model, ashkenazi=ashkenazi)
    genes, weights = enumerated(model, rows, her, int(ashkenazi))
    if reasons(results):
        assert "too many loops" in reasons(results)["her"] or weights is None
        return False
    (scores,) = results.scores.to_dict("records")
    for locus, gene in enumerate(genes.names):
        carriers = weights[np.arange(len(weights)) >> locus & 1 > 0].sum()
        assert scores[f"{gene}_probability"] == pytest.approx(carriers, rel=1e-10, abs=0)
    staying = weights @ (survival(genes.breast, 55) / survival(genes.breast, 45))
    assert scores["pure_risk"] == pytest.approx(1 - staying, rel=1e-10)
    return True


@pytest.mark.parametrize("model", SIZES)
@settings(max_examples=40)
@given(data=st.data())
def test_peeling_equals_enumeration(model, data):
    check(model, *data.draw(pedigrees(SIZES[model])), data.draw(st.booleans()))


def members(*parts):
    base = {"age": 60, "breast_cancer_age": None, "ovarian_cancer_age": None}
    rows = [
        base | {"sex": sex, "parents": parents, "breast_cancer_age": onset} for sex, parents, onset in parts
    ]
    return [*rows[:-1], rows[-1] | {"age": 45}], len(rows) - 1


def test_one_loop_and_two_are_solved_and_three_are_rejected():
    founders, son, daughter = [("M", None, None), ("F", None, 35)], ("M", (0, 1), None), ("F", (0, 1), 41)
    assert check("tyrer-cuzick", *members(*founders, daughter, ("F", (0, 2), None)))
    assert check("brca-mendelian", *members(*founders, son, daughter, ("F", (2, 3), 50), ("F", (2, 4), None)))
    thrice = [
        *founders,
        son,
        daughter,
        ("M", (2, 3), None),
        ("F", (2, 3), None),
        ("F", (4, 5), None),
        ("F", (4, 6), None),
    ]
    assert not check("claus", *members(*thrice))


def test_a_deep_and_wide_family_does_not_underflow():
    line = [(f"m{k} - m{k + 1} F", {"breast_cancer_age": 40}) for k in range(900)]
    sisters = [(f"s{k} - m0 F", {"breast_cancer_age": 40}) for k in range(900)]
    deep, shallow = (woman(family("her - m0 F", *line[:n], *sisters)).scores.iloc[0] for n in (900, 300))
    assert deep.brca1_probability + deep.brca2_probability > 0.5
    assert deep.absolute_risk == pytest.approx(shallow.absolute_risk, rel=1e-9)
