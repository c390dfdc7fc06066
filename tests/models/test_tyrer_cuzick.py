"""Tyrer-Cuzick's factors and calibration, and the models on the same engine, against published figures."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr
from support import ROOT, cohort, family, oe, one, reasons, rows, score, woman

import riskspark
from riskspark import RiskSparkError

ENGLAND_45_TO_55 = 5 * (194.01 + 271.79) / 1e5


def hazard(**keys):
    results = woman(**keys)
    assert not reasons(results)
    return results.scores.cumulative_hazard.item()


def ratio(**keys):
    return hazard(**keys) / hazard(**{name: keys[name] for name in ("entry_age", "horizons") if name in keys})


@pytest.mark.parametrize("model", ["tyrer-cuzick", "brca-mendelian"])
def test_a_woman_of_whom_nothing_is_known_gets_the_populations_rates(model):
    for pedigrees in (None, family("her dad mum F", "dad - - M", "mum - - F")):
        scores = woman(pedigrees, model, bmi=None, age_menarche="unknown").scores.iloc[0]
        assert scores.cumulative_hazard == pytest.approx(ENGLAND_45_TO_55, rel=1e-11)
        assert scores.average_risk == pytest.approx(scores.absolute_risk, rel=1e-11)
    assert hazard(model=model, entry_age=47.25, horizons=1) == pytest.approx(194.01e-5, rel=1e-11)


@pytest.mark.parametrize(("gene", "by_70"), [("brca1", 0.58), ("brca2", 0.51)])
def test_carriers_have_the_stated_risk(gene, by_70):
    tests = {"brca1_test": "true_negative", f"{gene}_test": "positive"}
    scores = woman(entry_age=20, horizons="age:70", **tests).scores.iloc[0]
    assert (scores.pure_risk, scores[f"{gene}_probability"]) == pytest.approx((by_70, 1), rel=1e-9)
    assert woman(entry_age=20).scores.other_gene_probability.item() == pytest.approx(0.114)


@pytest.mark.parametrize(
    ("column", "table"),
    [
        (
            "age_menarche",
            {10: 1.16, 11: 1.07, 12.9: 1.07, 13: 1, 14: 0.98, 15: 0.93, 16: 0.88, 17: 0.81, 99: 1},
        ),
        ("age_first_birth", {"nulliparous": 1, 19: 0.74, 20: 0.77, 29: 0.87, 30: 1.01, 35: 1.11, 98: 1}),
        (
            "age_menopause",
            {44: 1 / 1.14 / 1.08, 45: 1 / 1.08, 49: 1 / 1.08, 55: 1.14**2 / 1.08, "premenopausal": 1},
        ),
        ("height", {1.55: 1 / 1.1, 1.6: 1.05 / 1.1, 1.65: 1.15 / 1.1, 1.7: 1.24 / 1.1}),
        ("bmi", {20: 1 / 1.24, 21: 1.14 / 1.24, 24: 1.15 / 1.24, 25: 1.26 / 1.24, 27: 1.32 / 1.24}),
        (
            "benign_disease",
            {"non-proliferative": 1, "unknown": 1.3, "proliferative": 2, "atypical hyperplasia": 4, "LCIS": 8},
        ),
        ("biopsies", {0: 1, 1: 1.3, 99: 1}),
        ("polygenic_relative_risk", {1.7: 1.7}),
    ],
)
def test_table_1(column, table):
    scores = score(cohort(entry_age=60, **{column: [None, *table]}), "tyrer-cuzick").scores.cumulative_hazard
    assert (scores[1:] / scores[0]).tolist() == pytest.approx(list(table.values()))


def test_bmi_counts_only_after_the_menopause():
    assert ratio(bmi=35) == ratio(bmi=35, entry_age=56, age_menopause="premenopausal") == 1
    assert ratio(bmi=35, age_menopause="postmenopausal") == pytest.approx(1.32 / 1.24)


def test_hormone_therapy_ramps_up_and_down():
    def by_year(**answers):
        scores = [
            woman(entry_age=50, horizons=range(1, 8), **each).scores.cumulative_hazard for each in (answers, {})
        ]
        return (np.diff(scores[0], prepend=0) / np.diff(scores[1], prepend=0)).tolist()

    starting = {"hormone_therapy_years": 0, "hormone_therapy_years_ahead": 4}
    assert by_year(hormone_therapy="combined", **starting) == pytest.approx([1, 1.5, 2, 2, 5 / 3, 4 / 3, 1])
    stopped = {"hormone_therapy": "oestrogen", "hormone_therapy_years": 6, "hormone_therapy_years_ago": 0.5}
    assert by_year(**stopped, bmi=31)[:3] == pytest.approx([1 + 0.36 / 2, 1 + 0.36 / 6, 1])
    assert by_year(hormone_therapy="combined", bmi=24)[:2] == pytest.approx([2.1, 2.1])


def test_atypia_follows_the_maximum_rule():
    mother = family("her - mum F", ("mum - - F", {"breast_cancer_age": 60}))
    assert hazard(pedigrees=mother, atypical_hyperplasia="yes", age_menarche=10) == pytest.approx(
        4 * ENGLAND_45_TO_55
    )
    carrier = {"entry_age": 30, "brca1_test": "positive"}
    assert hazard(**carrier, atypical_hyperplasia="yes", biopsies=1) == hazard(**carrier)


def test_a_polygenic_score_from_genotypes_has_mean_one():
    weights = pd.DataFrame(
        {"variant": ["a", "b"], "effect_allele_frequency": [0.3, 0.1], "odds_ratio": [1.5, 0.8]}
    )
    a, b = np.indices((3, 3)).reshape(2, -1)
    model = {"type": "tyrer-cuzick", "polygenic_weights": weights}
    found = (
        score(cohort(entry_age=45, a=a, b=b), model, horizons=10).scores.cumulative_hazard / ENGLAND_45_TO_55
    )
    assert np.outer([0.49, 0.42, 0.09], [0.81, 0.18, 0.01]).ravel() @ found == pytest.approx(1)
    assert (found / found[0]).tolist() == pytest.approx(1.5**a * 0.8**b)
    assert ratio(model=model, a=2, b=None) == pytest.approx(1.5**2 / 1.15**2)
    assert ratio(model={"type": "tyrer-cuzick", "polygenic_sd": 0.5}, polygenic_z=1) == pytest.approx(
        np.exp(0.375)
    )
    assert "polygenic_sd" in reasons(woman(polygenic_z=1))["her"]


def test_users_own_rates_and_penetrances():
    bands = pd.DataFrame({"start_age": [25, 50], "end_age": [50, 80]})
    rates, carriers = (
        bands.assign(hazard=[0.001, 0.003], competing_hazard=0.01),
        bands.assign(gene="BRCA2", cancer="breast", hazard=0.02),
    )
    model = {"type": "tyrer-cuzick", "rates": rates, "penetrances": carriers}
    scores = woman(model=model).scores.iloc[0]
    assert (scores.cumulative_hazard, scores.competing_cumulative_hazard) == pytest.approx((0.02, 0.1))
    assert hazard(model=model, brca1_test="true_negative", brca2_test="positive") == pytest.approx(0.2)
    assert "(25 to 80)" in reasons(woman(model=model, entry_age=22))["her"]
    low = woman(model=model | {"rates": rates.assign(hazard=[1e-5, 0.003])})
    assert low.scores.cumulative_hazard.item() == pytest.approx(0.01505) and "lowered" in " ".join(low.notes)
    with pytest.raises(RiskSparkError, match="no competing_hazard"):
        woman(model=model | {"rates": rates.drop(columns="competing_hazard")})


def density_risks(people, **keys):
    both = (
        score(p, {"type": "tyrer-cuzick", **keys}, horizons=1).scores
        for p in (people, people.filter(regex="^(?!density)"))
    )
    return (next(both).cumulative_hazard / next(both).cumulative_hazard).to_numpy()


def test_density_is_within_0_4_percent_of_the_authors_in_every_row(shared):
    table = pd.read_csv(shared / "reference" / "tyrer_cuzick" / "density_expected.csv")
    errors = []
    for measure, column in {"birads": "birads", "vas": "visual", "volpara": "volumetric"}.items():
        for country, own in rows(table, measure=measure).groupby("country"):
            people = cohort(
                entry_age=own.age.values, bmi=own.bmi.values, **{f"density_{column}": own.density.values}
            )
            errors += list(density_risks(people, density_country=country) / own.relative_risk - 1)
    assert len(errors) == 743
    assert np.abs(errors).max() < 0.004


def test_density_refitted_on_own_controls_is_centred_at_every_age_and_bmi():
    random = np.random.default_rng(1)
    age, bmi = random.integers(40, 75, 6000), random.uniform(18, 40, 6000)
    root = 12 - 0.05 * age - 0.1 * bmi + random.normal(0, 0.8, 6000)
    controls = pd.DataFrame({"age": age, "bmi": bmi, "density_visual": root.clip(0, 10) ** 2})
    risks = density_risks(
        cohort(entry_age=age, bmi=bmi, density_visual=controls.density_visual), density_controls=controls
    )
    assert risks.mean() == pytest.approx(1)
    assert [risks[part].mean() for part in (age < 50, bmi > 33)] == pytest.approx([1, 1], abs=0.01)


def test_a_cohort_made_by_gene_dropping_has_ratios_near_one_in_every_decile():
    women, relatives = riskspark.simulate_families(100_000)
    keys = {
        "horizons": 10,
        "analyses": "calibration",
        "methods": "cumulative_hazard",
        "group_by": "affected_relatives",
    }
    results = riskspark.validate(women, "tyrer-cuzick", pedigrees=relatives, **keys)
    assert 11.5 < len(relatives) / len(women) < 12.5 and results.runs.rows_rejected.item() == 0
    groups = pd.concat([oe(results), oe(results, "decile"), oe(results, "affected_relatives")])
    assert ((groups.observed - groups.expected).abs() < 3 * groups.expected**0.5).all()
    slope = one(results.coefficients, term="slope")
    assert abs(slope.estimate - 1) < 3 * slope.se < 0.12


def test_claus_agrees_with_the_table_for_one_first_degree_relative(shared):
    table = rows(
        pd.read_csv(shared / "reference" / "genetics" / "claus1994_tables.csv"),
        family_history="one_first_degree",
    )
    errors = []
    for age, own in table.groupby("by_age"):
        people = cohort(entry_age=0.0, mother_breast_cancer_age=own.relative1_onset_decade.values + 5)
        errors += list(
            score(people, "claus", horizons=f"age:{age}").scores.pure_risk.values - own.cumulative_risk
        )
    assert len(errors) == 36 and np.abs(errors).max() < 0.0012


def test_the_two_gene_model_ranks_families_as_brcapro_does(shared):
    raw, theirs = (
        pd.read_csv(shared / "reference" / "genetics" / f"brcapro_{n}.csv") for n in ("families", "outputs")
    )
    table = raw.rename(
        columns={"family": "family_id", "id": "person_id", "father": "father_id", "mother": "mother_id"}
    )
    table["age"] = raw[["breast_age", "ovarian_age"]].max(axis=1)
    for cancer in ("breast", "ovarian"):
        table[f"{cancer}_cancer_age"] = raw[f"{cancer}_age"].where(raw[cancer] == 1)
    her = table[table.proband == 1].set_index("family_id").loc[theirs.family]
    people = pd.DataFrame(
        {
            "person_id": her.index,
            "family_id": her.index,
            "pedigree_id": her.person_id.values,
            "entry_age": her.age.values,
        }
    )
    ours = score(people.assign(ashkenazi="yes"), "brca-mendelian", pedigrees=table, horizons=1).scores
    both = ours.assign(family=ours.person_id.astype(int)).merge(theirs)
    agreement = spearmanr(both.brca1_probability + both.brca2_probability, both.p_any).statistic
    assert len(both) == 200 and round(agreement, 2) >= 0.92


def table_9_3(shared):
    """For each scenario, the published risks to 45 and 80 and ours, by IBIS, Claus and BRCAPRO."""
    table = pd.read_csv(shared / "reference" / "tyrer_cuzick" / "published_model_outputs_gail_mai_2010.csv")
    onsets = {f"{who}_breast_cancer_age": table[f"{who}_onset"] for who in ("mother", "sister1", "sister2")}
    people = cohort(
        entry_age=35, age_menarche=11, age_first_birth=25, mother_age=table.mother_onset.fillna(60), **onsets
    )
    people = people.join(table[["biopsies", "atypical_hyperplasia", "lcis"]])
    models = {"ibis": "tyrer-cuzick", "claus": "claus", "brcapro": "brca-mendelian"}
    scores = score(people, list(models.values()), horizons=["age:45", "age:80"]).scores
    columns = []
    for theirs, ours in models.items():
        columns.append([table[f"{theirs}_to{age}_pct"] for age in (45, 80)])
        columns.append([100 * rows(scores, model=ours, horizon=f"age:{age}").pure_risk for age in (45, 80)])
    return [
        [f"{a:.1f}, {b:.1f}".replace("nan, nan", "-") for a, b in pairs]
        for pairs in np.array(columns).transpose(2, 0, 1)
    ]


def test_the_docs_show_table_9_3_beside_what_the_models_give(shared):
    lines = re.findall(r"^\| \d+ \|.*", (ROOT / "docs" / "family-models.md").read_text(), re.M)
    assert [[cell.strip() for cell in line.split("|")[-7:-1]] for line in lines] == table_9_3(shared)


def test_ncis_columns_serve_too():
    assert hazard(AgeMen=10, Age1st=36, N_Biop=2, HypPlas=0) == pytest.approx(
        1.16 * 1.11 * 1.3 * ENGLAND_45_TO_55
    )
    assert hazard(N_Biop=1, HypPlas=1) == pytest.approx(4 * ENGLAND_45_TO_55)


def test_rates_that_start_late_keep_the_defaults_for_young_relatives_and_percentages_are_refused():
    rates = pd.DataFrame({"start_age": [50], "end_age": [90], "hazard": [0.003], "competing_hazard": [0.01]})
    models = ("tyrer-cuzick", {"type": "tyrer-cuzick", "rates": rates})
    usual, late = (
        woman(model=m, entry_age=50, mother_breast_cancer_age=32).scores.brca1_probability.item()
        for m in models
    )
    assert late == pytest.approx(usual, rel=1e-9)
    with pytest.raises(RiskSparkError, match="per woman-year"):
        woman(model={"type": "tyrer-cuzick", "rates": rates.assign(hazard=0.3)})
