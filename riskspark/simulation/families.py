"""A simulated screening cohort with family trees, made by dropping Tyrer-Cuzick's genes through each family."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy.special import ndtri

from riskspark.core.arrays import Floats, Ints
from riskspark.inputs.people import People, Rejections
from riskspark.kernels.random import uniform
from riskspark.kernels.sums import accumulated
from riskspark.models.genetic.brca import PARAMETERS, yearly
from riskspark.models.genetic.segregation import YEARS
from riskspark.models.hazards import CohortHazards, Hazards
from riskspark.models.tyrer_cuzick import TyrerCuzick
from riskspark.simulation.cohort import chunks_of_ids, follow_up, questionnaire

TRUTH = (
    "Each family's genes and cancers follow Tyrer-Cuzick's parameters, so that model is right, and BCRAT, "
    "which "
    "has American rates and no genes, is not."
)
CHUNK_ROWS = 50_000

# Parents come before their children: father, mother, sex, years older than her, and the chance of existing.
_FAMILY: dict[str, tuple[str | None, str | None, str, float, float]] = {
    "father's father": (None, None, "male", 60, 1),
    "father's mother": (None, None, "female", 57, 1),
    "mother's father": (None, None, "male", 57, 1),
    "mother's mother": (None, None, "female", 54, 1),
    "father": ("father's father", "father's mother", "male", 30, 1),
    "mother": ("mother's father", "mother's mother", "female", 27, 1),
    **{f"father's sister {k}": ("father's father", "father's mother", "female", 30, 0.6) for k in (1, 2)},
    **{f"mother's sister {k}": ("mother's father", "mother's mother", "female", 27, 0.6) for k in (1, 2)},
    **{f"sister {k}": ("father", "mother", "female", 0, 0.6) for k in (1, 2, 3)},
    "brother": ("father", "mother", "male", 0, 0.8),
    "her": ("father", "mother", "female", 0, 1),
}
_NAMES = list(_FAMILY)
_FIRST_DEGREE = [index for index, name in enumerate(_NAMES) if name == "mother" or name.startswith("sister")]
Draw = Callable[[str], Floats]


def _onset(by_class: Floats, carried: Ints, draw: Floats) -> Floats:
    """The age at which each cumulative hazard reaches an exponential draw; infinite if it never does."""
    onset = np.empty(len(draw))
    for k, running in enumerate(accumulated(by_class)):
        onset[carried == k] = np.interp(
            -np.log(draw[carried == k]), running, np.arange(YEARS + 1), right=np.inf
        )
    return onset


def _dropped(model: TyrerCuzick, draw: Draw) -> Ints:
    """[member, family]: the loci at which each has a variant, as bits."""
    alleles: dict[str, Ints] = {}
    for name, (father, mother, *_) in _FAMILY.items():
        own = [
            [
                draw(f"{name} {side} {locus}") < frequency
                if parent is None
                else np.where(
                    draw(f"{name} {side} {locus}") < 0.5, alleles[parent][0, locus], alleles[parent][1, locus]
                )
                for locus, frequency in enumerate(model.genes.frequencies[0])
            ]
            for side, parent in enumerate((father, mother))
        ]
        alleles[name] = np.array(own, dtype=np.int64)
    return np.array([2 ** np.arange(len(model.genes.names)) @ pair.max(axis=0) for pair in alleles.values()])


def _genes(model: TyrerCuzick, ids: Ints, seed: int, entry_age: Floats) -> Ints:
    """A family is drawn again until the woman reaches her entry without breast cancer."""
    carried, left, attempt = np.empty((len(_FAMILY), len(ids)), dtype=np.int64), np.arange(len(ids)), 0
    while len(left):

        def draw(purpose: str, these: Ints = ids[left], attempt: int = attempt) -> Floats:
            return uniform(seed, f"{purpose} {attempt}", these)

        carried[:, left] = _dropped(model, draw)
        left, attempt = (
            left[_onset(model.genes.breast, carried[-1, left], draw("before")) <= entry_age[left]],
            attempt + 1,
        )
    return carried


def _families(model: TyrerCuzick, ids: Ints, seed: int) -> tuple[pa.Table, pa.Table]:
    def draw(purpose: str) -> Floats:
        return uniform(seed, purpose, ids)

    def for_each(purpose: str) -> Floats:
        return np.array([draw(f"{name} {purpose}") for name in _FAMILY])

    entry_age, site, answers = questionnaire(ids, seed)
    menopause = np.rint(50 + 4 * ndtri(draw("menopause"))).clip(38, 58)
    answers |= {
        "age_menopause": pa.array(
            np.where(menopause < entry_age, menopause.astype(int).astype(str), "premenopausal")
        ),
        "height": pa.array(np.round(1.63 + 0.065 * ndtri(draw("height")), 2)),
        "bmi": pa.array(np.round(26 * np.exp(0.17 * ndtri(draw("bmi"))), 1)),
        "polygenic_relative_risk": pa.array(np.round(np.exp(0.45 * ndtri(draw("polygenes")) - 0.45**2 / 2), 3)),
    }
    carried = _genes(model, ids, seed, entry_age)
    fathers, mothers, sexes, older, chance = (
        np.array(column)[:, None] for column in zip(*_FAMILY.values(), strict=True)
    )
    england, ovarian = PARAMETERS["population"], model.genes.ovarian
    assert ovarian is not None
    mortality = yearly(england["ages"], np.array(england["competing"]) / 1e5)[None]
    death = _onset(mortality, 0 * carried.ravel(), for_each("death").ravel()).reshape(carried.shape)
    age = np.round(np.minimum(entry_age + older + 12 * (for_each("birth") - 0.5), np.minimum(death, 105)), 1)
    age[-1], exists = entry_age, for_each("exists") < chance
    onsets = {}
    for cancer, by_class in (("breast", model.genes.breast), ("ovarian", ovarian)):
        onset = _onset(by_class, carried.ravel(), for_each(cancer).ravel()).reshape(carried.shape)
        onsets[cancer] = np.where(
            (onset <= age) & (sexes == "female") & exists, np.floor(10 * onset) / 10, np.nan
        )
    onsets["breast"][-1] = np.nan
    answers["affected_relatives"] = pa.array((onsets["breast"][_FIRST_DEGREE] > 0).sum(axis=0))

    relative, atypia = model.regression(People(answers, Rejections(len(ids)), entry_age))
    own = model.genes.breast[:, model.ages[:-1]][carried[-1]] * relative
    own = np.where(atypia[:, None] > 0, atypia[:, None] * model.population(), own)
    true = CohortHazards(Hazards(model.ages, np.ones(own.shape[1]), model.competing, relative=own), entry_age)
    outcomes = follow_up(true.factored, entry_age, ids, seed)
    cohort = pa.table(
        {"person_id": ids, "family_id": ids, "site": site, "entry_age": entry_age, **outcomes, **answers}
    )

    family, member = np.nonzero(exists.T)
    columns = {
        "family_id": ids[family],
        "person_id": np.where(member == len(_NAMES) - 1, ids.astype(str)[family], np.array(_NAMES)[member]),
        **{
            name: pa.array(texts.ravel().tolist(), pa.string()).take(member)
            for name, texts in (("father_id", fathers), ("mother_id", mothers), ("sex", sexes))
        },
        "age": age[member, family],
        **{
            f"{cancer}_cancer_age": pa.array(onset[member, family], from_pandas=True)
            for cancer, onset in onsets.items()
        },
    }
    return cohort, pa.table(columns)


def family_chunks(rows: int, seed: int) -> Iterator[tuple[pa.Table, pa.Table]]:
    """The cohort and its pedigrees, as known at entry. Each family depends on the seed and its id alone."""
    model = TyrerCuzick(TyrerCuzick.Keys(), Path.cwd())
    return (_families(model, ids, seed) for ids in chunks_of_ids(rows, CHUNK_ROWS))
