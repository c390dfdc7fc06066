"""The family models against published tables and programs, at the tolerances that the manual states."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr
from support import ROOT, cohort, rows, score

MIDDLE_OF_DECADE = 5
RELATIVES = ("mother", "sister1", "sister2")
OUR_MODEL = {"ibis": "tyrer-cuzick", "claus": "claus", "brcapro": "brca-mendelian"}


@pytest.mark.parametrize(
    ("family_history", "entries", "tolerance"),
    [("one_first_degree", 36, 0.0012), ("two_first_degree", 216, 0.03)],
)
def test_claus_agrees_with_the_tables_for_first_degree_relatives(shared, family_history, entries, tolerance):
    tables = pd.read_csv(shared / "reference" / "genetics" / "claus1994_tables.csv")

    differences = []
    for age, published in rows(tables, family_history=family_history).groupby("by_age"):
        women = cohort(
            entry_age=0.0,
            mother_breast_cancer_age=published.relative1_onset_decade.to_numpy() + MIDDLE_OF_DECADE,
            sister1_breast_cancer_age=published.relative2_onset_decade.to_numpy() + MIDDLE_OF_DECADE,
        )
        ours = score(women, "claus", horizons=f"age:{age}").scores.pure_risk.to_numpy()
        differences.extend(ours - published.cumulative_risk)

    assert len(differences) == entries
    assert np.abs(differences).max() < tolerance


def test_the_two_gene_model_ranks_families_as_brcapro_does(shared):
    families = pd.read_csv(shared / "reference" / "genetics" / "brcapro_families.csv")
    brcapro = pd.read_csv(shared / "reference" / "genetics" / "brcapro_outputs.csv")
    names = {"family": "family_id", "id": "person_id", "father": "father_id", "mother": "mother_id"}
    table = families.rename(columns=names).assign(
        age=families[["breast_age", "ovarian_age"]].max(axis=1),
        breast_cancer_age=families.breast_age.where(families.breast == 1),
        ovarian_cancer_age=families.ovarian_age.where(families.ovarian == 1),
    )
    probands = table[table.proband == 1]
    women = pd.DataFrame(
        {
            "person_id": probands.family_id,
            "family_id": probands.family_id,
            "pedigree_id": probands.person_id,
            "entry_age": probands.age,
            "ashkenazi": "yes",
        }
    )

    ours = score(women, "brca-mendelian", pedigrees=table, horizons=1).scores

    both = ours.assign(family=ours.person_id.astype(int)).merge(brcapro)
    correlation = spearmanr(both.brca1_probability + both.brca2_probability, both.p_any).statistic
    assert len(both) == 200
    assert round(correlation, 2) >= 0.92


@pytest.fixture
def table_9_3(shared):
    """Return Pfeiffer & Gail's Table 9.3: sixteen women of 35, with percent risks to 45 and 80."""
    return pd.read_csv(shared / "reference" / "tyrer_cuzick" / "published_model_outputs_gail_mai_2010.csv")


def test_claus_is_within_a_point_of_table_9_3_given_what_the_claus_tables_go_by(table_9_3):
    published = table_9_3.dropna(subset="claus_to80_pct")
    onsets = published[[f"{relative}_onset" for relative in RELATIVES]].to_numpy()
    youngest, second_youngest, _ = np.sort(onsets, axis=1).T + MIDDLE_OF_DECADE
    women = cohort(entry_age=35, mother_breast_cancer_age=youngest, sister1_breast_cancer_age=second_youngest)

    scores = score(women, "claus", horizons=["age:45", "age:80"]).scores

    assert len(published) == 12
    for age in (45, 80):
        ours = 100 * rows(scores, horizon=f"age:{age}").pure_risk.to_numpy()
        assert ours == pytest.approx(published[f"claus_to{age}_pct"].to_numpy(), abs=1)


def as_cells(to_45, to_80):
    """Write each pair of percent risks as the manual's table does."""
    return [
        "-" if np.isnan(short) else f"{short:.1f}, {long:.1f}" for short, long in zip(to_45, to_80, strict=True)
    ]


def test_the_docs_show_table_9_3_beside_what_the_models_give(table_9_3):
    women = cohort(
        entry_age=35,
        age_menarche=11,
        age_first_birth=25,
        mother_age=table_9_3.mother_onset.fillna(60),
        **{f"{relative}_breast_cancer_age": table_9_3[f"{relative}_onset"] for relative in RELATIVES},
    )
    women = women.join(table_9_3[["biopsies", "atypical_hyperplasia", "lcis"]])
    page = (ROOT / "docs" / "methods" / "family-models.md").read_text()
    lines = re.findall(r"^\| \d+ \|.*", page, re.MULTILINE)

    scores = score(women, list(OUR_MODEL.values()), horizons=["age:45", "age:80"]).scores

    columns = []
    for program, model in OUR_MODEL.items():
        to_45 = 100 * rows(scores, model=model, horizon="age:45").pure_risk
        to_80 = 100 * rows(scores, model=model, horizon="age:80").pure_risk
        columns.append(as_cells(table_9_3[f"{program}_to45_pct"], table_9_3[f"{program}_to80_pct"]))
        columns.append(as_cells(to_45, to_80))
    for line, expected in zip(lines, zip(*columns, strict=True), strict=True):
        cells = [cell.strip() for cell in line.strip("|").split("|")]
        assert cells[-len(columns) :] == list(expected)
