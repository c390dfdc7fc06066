"""Tyrer-Cuzick's rates, risk factors and calibration."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, family, oe, one, reasons, rows, score, woman

import riskspark
from riskspark import RiskSparkError

ENGLAND_45_TO_55 = 5 * (194.01 + 271.79) / 1e5
"""The population's cumulative hazard over the ten years for which `woman` is scored by default."""


def hazard(**keys):
    """Return one woman's cumulative hazard."""
    results = woman(**keys)
    assert not reasons(results)
    return results.scores.cumulative_hazard.item()


def hazard_ratio(entry_age=45.0, **keys):
    """Return her cumulative hazard over that of a woman of the same age of whom nothing is known."""
    return hazard(entry_age=entry_age, **keys) / hazard(entry_age=entry_age)


def tyrer_cuzick(**keys):
    return {"type": "tyrer-cuzick", **keys}


@pytest.mark.parametrize("model", ["tyrer-cuzick", "brca-mendelian"])
def test_a_woman_of_whom_nothing_is_known_gets_the_populations_rates(model):
    for pedigrees in (None, family("her dad mum F", "dad - - M", "mum - - F")):
        scores = woman(pedigrees, model, bmi=None, age_menarche="unknown").scores.iloc[0]

        assert scores.cumulative_hazard == pytest.approx(ENGLAND_45_TO_55, rel=1e-11)
        assert scores.average_risk == pytest.approx(scores.absolute_risk, rel=1e-11)
    assert hazard(model=model, entry_age=47.25, horizons=1) == pytest.approx(194.01e-5, rel=1e-11)


@pytest.mark.parametrize(("gene", "risk_by_70"), [("brca1", 0.58), ("brca2", 0.51)])
def test_carriers_have_the_stated_risk(gene, risk_by_70):
    tests = {"brca1_test": "true_negative", f"{gene}_test": "positive"}

    scores = woman(entry_age=20, horizons="age:70", **tests).scores.iloc[0]

    assert scores.pure_risk == pytest.approx(risk_by_70, rel=1e-9)
    assert scores[f"{gene}_probability"] == pytest.approx(1, rel=1e-9)


def test_the_stated_share_of_young_women_carry_the_unknown_gene():
    assert woman(entry_age=20).scores.other_gene_probability.item() == pytest.approx(0.114)


TABLE_1 = {
    "age_menarche": {10: 1.16, 11: 1.07, 12.9: 1.07, 13: 1, 14: 0.98, 15: 0.93, 16: 0.88, 17: 0.81, 99: 1},
    "age_first_birth": {"nulliparous": 1, 19: 0.74, 20: 0.77, 29: 0.87, 30: 1.01, 35: 1.11, 98: 1},
    "age_menopause": {44: 1 / 1.14 / 1.08, 45: 1 / 1.08, 49: 1 / 1.08, 55: 1.14**2 / 1.08, "premenopausal": 1},
    "height": {1.55: 1 / 1.1, 1.6: 1.05 / 1.1, 1.65: 1.15 / 1.1, 1.7: 1.24 / 1.1},
    "bmi": {20: 1 / 1.24, 21: 1.14 / 1.24, 24: 1.15 / 1.24, 25: 1.26 / 1.24, 27: 1.32 / 1.24},
    "benign_disease": {
        "non-proliferative": 1,
        "unknown": 1.3,
        "proliferative": 2,
        "atypical hyperplasia": 4,
        "LCIS": 8,
    },
    "biopsies": {0: 1, 1: 1.3, 99: 1},
    "polygenic_relative_risk": {1.7: 1.7},
}


@pytest.mark.parametrize("column", TABLE_1)
def test_each_answer_has_the_hazard_ratio_of_table_1(column):
    ratio_of_answer = TABLE_1[column]
    women = cohort(entry_age=60, **{column: [None, *ratio_of_answer]})

    with_a_blank, *with_answers = score(women, "tyrer-cuzick").scores.cumulative_hazard

    assert np.array(with_answers) / with_a_blank == pytest.approx(list(ratio_of_answer.values()))


def test_ncis_columns_serve_too():
    assert hazard(AgeMen=10, Age1st=36, N_Biop=2, HypPlas=0) == pytest.approx(
        1.16 * 1.11 * 1.3 * ENGLAND_45_TO_55
    )
    assert hazard(N_Biop=1, HypPlas=1) == pytest.approx(4 * ENGLAND_45_TO_55)


def test_bmi_counts_only_after_the_menopause():
    assert hazard_ratio(bmi=35) == 1
    assert hazard_ratio(bmi=35, entry_age=56, age_menopause="premenopausal") == 1
    assert hazard_ratio(bmi=35, age_menopause="postmenopausal") == pytest.approx(1.32 / 1.24)


def yearly_hazard_ratios(**answers):
    """Return the hazard ratio in each of the seven years after an entry at 50."""
    hers = woman(entry_age=50, horizons=range(1, 8), **answers).scores.cumulative_hazard
    average = woman(entry_age=50, horizons=range(1, 8)).scores.cumulative_hazard
    return (np.diff(hers, prepend=0) / np.diff(average, prepend=0)).tolist()


def test_hormone_therapy_ramps_up_and_down():
    ratios = yearly_hazard_ratios(
        hormone_therapy="combined", hormone_therapy_years=0, hormone_therapy_years_ahead=4
    )

    assert ratios == pytest.approx([1, 1.5, 2, 2, 5 / 3, 4 / 3, 1])


def test_hormone_therapy_wears_off_within_a_year_of_age_and_counts_less_in_the_obese():
    excess = 0.4 * 0.9

    ratios = yearly_hazard_ratios(
        hormone_therapy="oestrogen", hormone_therapy_years=6, hormone_therapy_years_ago=0.5, bmi=31
    )

    assert ratios[:3] == pytest.approx([1 + excess / 2, 1 + excess / 6, 1])


def test_hormone_therapy_of_unstated_length_has_its_full_effect_and_counts_more_in_the_lean():
    assert yearly_hazard_ratios(hormone_therapy="combined", bmi=24)[:2] == pytest.approx([2.1, 2.1])


def test_atypia_alone_counts_where_it_gives_the_higher_risk():
    pedigrees = family("her - mum F", ("mum - - F", {"breast_cancer_age": 60}))

    with_atypia = hazard(pedigrees=pedigrees, atypical_hyperplasia="yes", age_menarche=10)

    assert with_atypia == pytest.approx(4 * ENGLAND_45_TO_55)


def test_atypia_adds_nothing_for_a_young_carrier():
    carrier = {"entry_age": 30, "brca1_test": "positive"}

    assert hazard(**carrier, atypical_hyperplasia="yes", biopsies=1) == hazard(**carrier)


TWO_VARIANTS = pd.DataFrame(
    {"variant": ["a", "b"], "effect_allele_frequency": [0.3, 0.1], "odds_ratio": [1.5, 0.8]}
)


def test_a_polygenic_score_from_genotypes_has_mean_one():
    copies_of_a, copies_of_b = np.indices((3, 3)).reshape(2, -1)
    hardy_weinberg_shares = np.outer([0.49, 0.42, 0.09], [0.81, 0.18, 0.01]).ravel()
    women = cohort(entry_age=45, a=copies_of_a, b=copies_of_b)

    scores = score(women, tyrer_cuzick(polygenic_weights=TWO_VARIANTS), horizons=10).scores

    relative_risks = scores.cumulative_hazard.to_numpy() / ENGLAND_45_TO_55
    assert hardy_weinberg_shares @ relative_risks == pytest.approx(1)
    assert relative_risks / relative_risks[0] == pytest.approx(1.5**copies_of_a * 0.8**copies_of_b)


def test_a_missing_genotype_has_the_populations_risk():
    model = tyrer_cuzick(polygenic_weights=TWO_VARIANTS)

    assert hazard_ratio(model=model, a=2, b=None) == pytest.approx(1.5**2 / 1.15**2)


def test_a_standard_polygenic_score_needs_its_standard_deviation():
    model = tyrer_cuzick(polygenic_sd=0.5)

    assert hazard_ratio(model=model, polygenic_z=1) == pytest.approx(np.exp(0.5 - 0.5**2 / 2))
    assert "polygenic_sd" in reasons(woman(polygenic_z=1))["her"]


BANDS = pd.DataFrame({"start_age": [25, 50], "end_age": [50, 80]})
OWN_RATES = BANDS.assign(hazard=[0.001, 0.003], competing_hazard=0.01)
OWN_PENETRANCES = BANDS.assign(gene="BRCA2", cancer="breast", hazard=0.02)
RATES_FROM_50 = pd.DataFrame(
    {"start_age": [50], "end_age": [90], "hazard": [0.003], "competing_hazard": [0.01]}
)


def test_a_users_own_rates_and_penetrances_replace_the_defaults():
    model = tyrer_cuzick(rates=OWN_RATES, penetrances=OWN_PENETRANCES)

    scores = woman(model=model).scores.iloc[0]

    assert scores.cumulative_hazard == pytest.approx(5 * 0.001 + 5 * 0.003)
    assert scores.competing_cumulative_hazard == pytest.approx(10 * 0.01)
    assert hazard(model=model, brca1_test="true_negative", brca2_test="positive") == pytest.approx(10 * 0.02)
    assert "(25 to 80)" in reasons(woman(model=model, entry_age=22))["her"]


def test_carriers_hazards_are_lowered_to_fit_low_rates():
    model = tyrer_cuzick(rates=OWN_RATES.assign(hazard=[1e-5, 0.003]), penetrances=OWN_PENETRANCES)

    results = woman(model=model)

    assert results.scores.cumulative_hazard.item() == pytest.approx(5 * 1e-5 + 5 * 0.003)
    assert "lowered" in " ".join(results.notes)


def test_rates_that_start_late_keep_the_defaults_for_young_relatives():
    her = {"entry_age": 50, "mother_breast_cancer_age": 32}

    usual = woman(**her).scores
    late = woman(model=tyrer_cuzick(rates=RATES_FROM_50), **her).scores

    assert late.brca1_probability.item() == pytest.approx(usual.brca1_probability.item(), rel=1e-9)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (OWN_RATES.drop(columns="competing_hazard"), "no competing_hazard"),
        (RATES_FROM_50.assign(hazard=0.3), "per woman-year"),
    ],
)
def test_rates_without_deaths_or_in_percent_are_refused(rates, message):
    with pytest.raises(RiskSparkError, match=message):
        woman(model=tyrer_cuzick(rates=rates))


def density_relative_risks(model, age, bmi, **density):
    """Return each woman's hazard with her density over her hazard without it."""
    with_density = score(cohort(entry_age=age, bmi=bmi, **density), model, horizons=1).scores
    without = score(cohort(entry_age=age, bmi=bmi), model, horizons=1).scores
    return (with_density.cumulative_hazard / without.cumulative_hazard).to_numpy()


def test_density_is_within_0_4_percent_of_the_authors_in_every_row(shared):
    table = pd.read_csv(shared / "reference" / "tyrer_cuzick" / "density_expected.csv")
    columns = {"birads": "density_birads", "vas": "density_visual", "volpara": "density_volumetric"}

    relative_errors = []
    for measure, column in columns.items():
        for country, theirs in rows(table, measure=measure).groupby("country"):
            model = tyrer_cuzick(density_country=country)
            density = {column: theirs.density.to_numpy()}
            ours = density_relative_risks(model, theirs.age.to_numpy(), theirs.bmi.to_numpy(), **density)
            relative_errors.extend(ours / theirs.relative_risk - 1)

    assert len(relative_errors) == 743
    assert np.abs(relative_errors).max() < 0.004


def test_density_refitted_on_own_controls_is_centred_at_every_age_and_bmi():
    random = np.random.default_rng(1)
    age = random.integers(40, 75, 6000)
    bmi = random.uniform(18, 40, 6000)
    root_of_percent = 12 - 0.05 * age - 0.1 * bmi + random.normal(0, 0.8, 6000)
    percent = root_of_percent.clip(0, 10) ** 2
    model = tyrer_cuzick(density_controls=pd.DataFrame({"age": age, "bmi": bmi, "density_visual": percent}))

    risks = density_relative_risks(model, age, bmi, density_visual=percent)

    assert risks.mean() == pytest.approx(1)
    assert risks[age < 50].mean() == pytest.approx(1, abs=0.01)
    assert risks[bmi > 33].mean() == pytest.approx(1, abs=0.01)


def test_a_cohort_made_by_gene_dropping_has_ratios_near_one_in_every_decile():
    women, relatives = riskspark.simulate_families(100_000)

    results = riskspark.validate(
        women,
        "tyrer-cuzick",
        pedigrees=relatives,
        horizons=10,
        analyses="calibration",
        methods="cumulative_hazard",
        group_by="affected_relatives",
    )

    assert 11.5 < len(relatives) / len(women) < 12.5
    assert results.runs.rows_rejected.item() == 0
    groups = pd.concat([oe(results), oe(results, "decile"), oe(results, "affected_relatives")])
    assert ((groups.observed - groups.expected).abs() < 3 * groups.expected**0.5).all()
    slope = one(results.coefficients, term="slope")
    assert slope.se < 0.04
    assert abs(slope.estimate - 1) < 3 * slope.se
