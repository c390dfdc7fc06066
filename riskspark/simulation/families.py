"""A simulated screening cohort with family trees, made by dropping Tyrer-Cuzick's genes through each family.

Founders draw their alleles from the population, and a child takes one at random from each parent. Every woman's
cancers then follow the hazards of her genotype. Those of the woman in the cohort follow her risk factors too.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.inputs.people import People, Rejections
from riskspark.kernels.hazards import Factored
from riskspark.kernels.sums import accumulated
from riskspark.models.genetic.brca_rates import english_hazard
from riskspark.models.genetic.genes import GENERAL, Genes
from riskspark.models.genetic.yearly import YEARS
from riskspark.models.hazards import CohortHazards, Hazards
from riskspark.models.tyrer_cuzick import TyrerCuzick
from riskspark.simulation.cohort import draw_entrants, draw_outcomes
from riskspark.simulation.draws import Draws, chunks_of_ids

TRUTH = (
    "Each family's genes and cancers follow Tyrer-Cuzick's parameters, so that model is right, "
    "and BCRAT, which has American rates and no genes, is not."
)
CHUNK_ROWS = 50_000


class _Member(NamedTuple):
    """One place in the family that every woman has."""

    name: str
    father: str | None
    mother: str | None
    sex: str
    years_older: int
    """The mean number of years by which this member is older than the woman."""
    chance_of_existing: float = 1.0


_FAMILY = (
    _Member("father's father", None, None, "male", 60),
    _Member("father's mother", None, None, "female", 57),
    _Member("mother's father", None, None, "male", 57),
    _Member("mother's mother", None, None, "female", 54),
    _Member("father", "father's father", "father's mother", "male", 30),
    _Member("mother", "mother's father", "mother's mother", "female", 27),
    _Member("father's sister 1", "father's father", "father's mother", "female", 30, 0.6),
    _Member("father's sister 2", "father's father", "father's mother", "female", 30, 0.6),
    _Member("mother's sister 1", "mother's father", "mother's mother", "female", 27, 0.6),
    _Member("mother's sister 2", "mother's father", "mother's mother", "female", 27, 0.6),
    _Member("sister 1", "father", "mother", "female", 0, 0.6),
    _Member("sister 2", "father", "mother", "female", 0, 0.6),
    _Member("sister 3", "father", "mother", "female", 0, 0.6),
    _Member("brother", "father", "mother", "male", 0, 0.8),
    _Member("her", "father", "mother", "female", 0),
)
"""Parents come before their children, and the woman of the cohort comes last."""
_HER = len(_FAMILY) - 1
_MOTHER_AND_SISTERS = np.array(
    [member.name == "mother" or member.name.startswith("sister") for member in _FAMILY]
)
_SPREAD_OF_BIRTHS = 12
"""A relative's birth is uniform over this many years."""
_OLDEST_RELATIVE = 105
_POLYGENIC_SD = 0.45


class SimulatedFamilies(NamedTuple):
    """Some women of the cohort, and their families as known at their entry."""

    cohort: pa.Table
    pedigrees: pa.Table


class _Lives(NamedTuple):
    """What has become of each member by the woman's entry, as [member, family]."""

    exists: Mask
    age: Floats
    """The age at her entry, or at death if that came first."""
    breast_cancer_age: Floats
    """The age at diagnosis, or NaN."""
    ovarian_cancer_age: Floats


def family_chunks(rows: int, seed: int) -> Iterator[SimulatedFamilies]:
    """Simulate women 1 to `rows` and their families. Each family depends on the seed and its id alone."""
    model = TyrerCuzick(TyrerCuzick.Keys(), Path.cwd())
    return (_families(model, Draws(seed, ids)) for ids in chunks_of_ids(rows, CHUNK_ROWS))


def _families(model: TyrerCuzick, draws: Draws) -> SimulatedFamilies:
    """Simulate one chunk of the cohort."""
    ids = draws.ids
    entrants = draw_entrants(draws)
    entry_age = entrants.entry_age
    carrier_class = _draw_carrier_classes(draws, model.genes, entry_age)
    lives = _draw_lives(draws, model.genes, carrier_class, entry_age)

    answers = entrants.answers | _draw_further_answers(draws, entry_age)
    affected_relatives = (lives.breast_cancer_age[_MOTHER_AND_SISTERS] > 0).sum(axis=0)
    answers["affected_relatives"] = pa.array(affected_relatives)
    women = People(answers, Rejections(len(ids)), entry_age)
    outcomes = draw_outcomes(draws, _true_hazards(model, women, carrier_class[_HER]), entry_age)

    cohort = {"person_id": ids, "family_id": ids, **entrants.columns(), **outcomes._asdict(), **answers}
    return SimulatedFamilies(pa.table(cohort), _pedigree_table(ids, lives))


def _draw_further_answers(draws: Draws, entry_age: Floats) -> dict[str, pa.Array]:
    """Draw the risk factors that Tyrer-Cuzick has beyond BCRAT's. Their frequencies are invented."""
    menopause = np.rint(50 + 4 * draws.normal("menopause")).clip(38, 58)
    menopause_text = np.where(menopause < entry_age, menopause.astype(int).astype(str), "premenopausal")
    height = 1.63 + 0.065 * draws.normal("height")
    bmi = 26 * np.exp(0.17 * draws.normal("bmi"))
    polygenic = np.exp(_POLYGENIC_SD * draws.normal("polygenes") - _POLYGENIC_SD**2 / 2)
    return {
        "age_menopause": pa.array(menopause_text),
        "height": pa.array(np.round(height, 2)),
        "bmi": pa.array(np.round(bmi, 1)),
        "polygenic_relative_risk": pa.array(np.round(polygenic, 3)),
    }


def _draw_carrier_classes(draws: Draws, genes: Genes, entry_age: Floats) -> Ints:
    """Draw each member's carrier class, as [member, family].

    A family is drawn again until its woman reaches her entry without breast cancer.
    """
    carrier_class = np.empty((len(_FAMILY), len(entry_age)), dtype=np.int64)
    pending = np.arange(len(entry_age))
    attempt = 0
    while len(pending):
        pending_draws = Draws(draws.seed, draws.ids[pending])
        carrier_class[:, pending] = _drop_genes(pending_draws, genes, attempt)
        target = pending_draws.exponential(f"before {attempt}")
        her_onset = _age_at_onset(genes.breast, carrier_class[_HER, pending], target)
        pending = pending[her_onset <= entry_age[pending]]
        attempt += 1
    return carrier_class


def _drop_genes(draws: Draws, genes: Genes, attempt: int) -> Ints:
    """Pass alleles down each family once, and return the carrier classes as [member, family]."""
    loci = len(genes.names)
    carrier_class = np.empty((len(_FAMILY), len(draws.ids)), dtype=np.int64)
    alleles_of: dict[str, Mask] = {}
    for place, member in enumerate(_FAMILY):
        is_variant = np.empty((2, loci, len(draws.ids)), dtype=bool)  # [from father or mother, locus, family]
        for side, parent in enumerate((member.father, member.mother)):
            for locus in range(loci):
                draw = draws.uniform(f"{member.name} {side} {locus} {attempt}")
                if parent is None:
                    is_variant[side, locus] = draw < genes.frequencies[GENERAL, locus]
                else:
                    first, second = alleles_of[parent][:, locus]
                    is_variant[side, locus] = np.where(draw < 0.5, first, second)
        alleles_of[member.name] = is_variant
        carrier_class[place] = 2 ** np.arange(loci) @ is_variant.any(axis=0)
    return carrier_class


def _draw_lives(draws: Draws, genes: Genes, carrier_class: Ints, entry_age: Floats) -> _Lives:
    """Draw who exists, how old they have become, and the cancers that they have had."""
    chance_of_existing = np.array([member.chance_of_existing for member in _FAMILY])[:, None]
    years_older = np.array([member.years_older for member in _FAMILY])[:, None]
    is_female = np.array([member.sex == "female" for member in _FAMILY])[:, None]
    exists = _for_each_member(draws.uniform, "exists") < chance_of_existing

    mortality = english_hazard("competing")[None, :]  # one class for everyone
    death = _age_at_onset(mortality, np.zeros_like(carrier_class), _for_each_member(draws.exponential, "death"))
    age_if_alive = (
        entry_age + years_older + _SPREAD_OF_BIRTHS * (_for_each_member(draws.uniform, "birth") - 0.5)
    )
    age = np.round(np.minimum(age_if_alive, np.minimum(death, _OLDEST_RELATIVE)), 1)
    age[_HER] = entry_age

    def age_at_diagnosis(cancer: str, hazards: Floats) -> Floats:
        onset = _age_at_onset(hazards, carrier_class, _for_each_member(draws.exponential, cancer))
        is_diagnosed = exists & is_female & (onset <= age)
        return np.where(is_diagnosed, np.floor(10 * onset) / 10, np.nan)

    assert genes.ovarian is not None
    breast = age_at_diagnosis("breast", genes.breast)
    breast[_HER] = np.nan
    return _Lives(exists, age, breast, age_at_diagnosis("ovarian", genes.ovarian))


def _for_each_member(draw: Callable[[str], Floats], purpose: str) -> Floats:
    """Return independent draws as [member, family]."""
    return np.array([draw(f"{member.name} {purpose}") for member in _FAMILY])


def _age_at_onset(hazards: Floats, carrier_class: Ints, target: Floats) -> Floats:
    """Return the age at which each person's cumulative hazard reaches her `target`, or infinity.

    `hazards` is [carrier class, year].
    """
    birthdays = np.arange(YEARS + 1)
    onset = np.empty(target.shape)
    for number, cumulative in enumerate(accumulated(hazards)):
        in_class = carrier_class == number
        onset[in_class] = np.interp(target[in_class], cumulative, birthdays, right=np.inf)
    return onset


def _true_hazards(model: TyrerCuzick, women: People, carrier_class: Ints) -> Factored:
    """Return each woman's hazards: those of her genotype and risk factors, or of her atypia alone."""
    risk_factors = model.risk_factors(women)
    by_class = model.genes.breast[:, model.ages[:-1]]
    hazard = by_class[carrier_class] * risk_factors.relative_hazard
    atypia = risk_factors.atypia[:, None]
    hazard = np.where(atypia > 0, atypia * model.population_hazard(), hazard)
    hazards = Hazards(model.ages, np.ones(hazard.shape[1]), model.competing, relative=hazard)
    return CohortHazards(hazards, women.entry_age).factored


def _pedigree_table(ids: Ints, lives: _Lives) -> pa.Table:
    """Return a row for each member who exists. The woman's id is the cohort's; the others' are names."""
    family, place = np.nonzero(lives.exists.T)
    names = np.array([member.name for member in _FAMILY])
    return pa.table(
        {
            "family_id": ids[family],
            "person_id": np.where(place == _HER, ids.astype(str)[family], names[place]),
            "father_id": pa.array([member.father for member in _FAMILY]).take(place),
            "mother_id": pa.array([member.mother for member in _FAMILY]).take(place),
            "sex": pa.array([member.sex for member in _FAMILY]).take(place),
            "age": lives.age[place, family],
            "breast_cancer_age": pa.array(lives.breast_cancer_age[place, family], from_pandas=True),
            "ovarian_cancer_age": pa.array(lives.ovarian_cancer_age[place, family], from_pandas=True),
        }
    )
