"""A seed gives the rows that it gave in the first release, from whose code these digests were taken."""

import hashlib

import riskspark
from riskspark.simulation.exams import registry_chunks


def digest(table):
    text = table.to_csv(index=False, lineterminator="\n")
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def test_a_seed_gives_the_same_cohort():
    assert digest(riskspark.simulate_cohort(2000, seed=3)) == "451ea9446a98bf78"
    assert digest(riskspark.simulate_cohort(2000, seed=3, calibrated=True)) == "de638839b6aa2a6f"


def test_a_seed_gives_the_same_families():
    women, relatives = riskspark.simulate_families(500, seed=3)

    assert digest(women) == "23b115e3a3377480"
    assert digest(relatives) == "d5fbaf236c31c633"


def test_a_seed_gives_the_same_registry():
    (registry,) = registry_chunks(2000, seed=3, risk=0.05)

    assert digest(registry.rounds.to_pandas()) == "89d1b80c3edeaacb"
    assert digest(registry.exams.to_pandas()) == "8683c3f5e5e74c81"
    assert digest(registry.diagnoses.to_pandas()) == "cb8a8996a1a97053"
    assert digest(registry.deaths.to_pandas()) == "d2b522c912994ce3"
