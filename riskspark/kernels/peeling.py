"""One person's genotype given her whole pedigree, by peeling (Elston & Stewart 1971).

People and matings form a graph. Each mating, from the far edge inwards, sends what its other members know to
the one nearest her. Every message is rescaled, so nothing underflows. A loop is cut at one person, and the
results are added over that person's genotypes.
"""

import math
from typing import NamedTuple

import numpy as np

from riskspark.arrays import Floats, Ints, Mask
from riskspark.kernels.jit import compiled, inlined

SOLVED, TOO_MANY_LOOPS, IMPOSSIBLE = range(3)
_FATHER, _MOTHER, _CHILD = range(3)


class Inheritance(NamedTuple):
    """Unlinked loci with two alleles. A genotype's base-3 digits count its variants; a gamete's are bits."""

    gametes: Ints
    """[genotype, k]: the first `kinds[genotype]` are equally likely."""
    kinds: Ints
    zygote: Ints
    """[gamete, gamete]"""
    carried: Ints
    """For each genotype, the loci with a variant, as bits."""


def inheritance(loci: int) -> Inheritance:
    digits = np.arange(3**loci)[:, None] // 3 ** np.arange(loci) % 3
    bits = np.arange(2**loci)[:, None] >> np.arange(loci) & 1
    possible = (np.abs(digits[:, None] - 2 * bits) < 2).all(axis=2)
    zygote = (bits[:, None] + bits) @ 3 ** np.arange(loci)
    order = np.argsort(~possible, axis=1, kind="stable")
    return Inheritance(order, possible.sum(axis=1), zygote, (digits > 0) @ 2 ** np.arange(loci))


def hardy_weinberg(frequencies: Floats) -> Floats:
    """The share of each genotype, from each locus's allele frequency."""
    shares = np.ones(1)
    for q in frequencies:
        shares = np.outer([(1 - q) ** 2, 2 * q * (1 - q), q**2], shares).ravel()
    return shares


class Graph(NamedTuple):
    """Several pedigrees side by side. Pedigree k has the people from `starts[k]`, and the matings likewise."""

    starts: Ints
    mating_starts: Ints
    parents: Ints
    """[mating, father or mother]"""
    born_of: Ints
    """Each person's mating, or -1."""
    target: Ints
    """For each pedigree."""


@compiled
def _route(graph: Graph, k: int, reached: Mask) -> tuple[Ints, Ints]:
    """The links [person, role, loop or -1] of the target's relatives, outwards from her, by mating.

    A mating's first link is to the member nearest her. Returns them, and where each mating's start.
    """
    first, people = graph.starts[k], graph.starts[k + 1] - graph.starts[k]
    first_mating, matings = graph.mating_starts[k], graph.mating_starts[k + 1] - graph.mating_starts[k]
    edges = np.empty((2 * matings + people, 5), dtype=np.int64)  # person, role, mating, next of each
    of_person, of_mating, count = np.full(people, -1), np.full(matings, -1), 0
    for e in range(len(edges)):
        if e < 2 * matings:
            person, role, mating = graph.parents[first_mating + e // 2, e % 2] - first, e % 2, e // 2
        else:
            person, role, mating = (
                e - 2 * matings,
                _CHILD,
                graph.born_of[first + e - 2 * matings] - first_mating,
            )
        if mating >= 0:
            edges[e, 0], edges[e, 1], edges[e, 2] = person, role, mating
            edges[e, 3], edges[e, 4] = of_person[person], of_mating[mating]
            of_person[person] = of_mating[mating] = e

    links, starts = np.empty((len(edges), 3), dtype=np.int64), np.zeros(matings + 1, dtype=np.int64)
    queue, queued, done, loops, at = np.empty(people, dtype=np.int64), 1, 0, 0, 0
    queue[0], reached[graph.target[k]] = graph.target[k] - first, True
    while at < queued:
        e = of_person[queue[at]]
        while e >= 0:
            other = of_mating[edges[e, 2]]
            if other >= 0:
                of_mating[edges[e, 2]] = -1
                links[count, 0], links[count, 1], links[count, 2] = edges[e, 0], edges[e, 1], -1
                count += 1
                while other >= 0:
                    if other != e:
                        person = edges[other, 0]
                        links[count, 0], links[count, 1], links[count, 2] = person, edges[other, 1], -1
                        if reached[first + person]:
                            links[count, 2], loops = loops, loops + 1
                        else:
                            reached[first + person], queue[queued], queued = True, person, queued + 1
                        count += 1
                    other = edges[other, 4]
                done += 1
                starts[done] = count
            e = edges[e, 3]
        at += 1
    return links[:count], starts[: done + 1]


@inlined
def _rescale(values: Floats) -> float:
    """Divides by the largest, and returns its logarithm."""
    largest = 0.0
    for value in values:
        largest = max(largest, value)
    if largest == 0:
        return -np.inf
    for i in range(len(values)):
        values[i] /= largest
    return math.log(largest)


@compiled
def _times_child(rules: Inheritance, child: Floats, couple: Floats, by_gamete: Floats) -> None:
    """Multiplies [father's genotype, mother's] by the chance of what is known of a child and beyond."""
    for a in range(len(rules.zygote)):
        for mother in range(len(child)):
            total = 0.0
            for j in range(rules.kinds[mother]):
                total += child[rules.zygote[a, rules.gametes[mother, j]]]
            by_gamete[a, mother] = total / rules.kinds[mother]
    mixed = by_gamete[-1]
    for father in range(len(child)):
        mixed[:] = 0.0
        for j in range(rules.kinds[father]):
            row = by_gamete[rules.gametes[father, j]]
            for mother in range(len(child)):
                mixed[mother] += row[mother]
        share = 1.0 / rules.kinds[father]
        for mother in range(len(child)):
            couple[father, mother] *= mixed[mother] * share


@compiled
def _to_child(rules: Inheritance, couple: Floats, by_gamete: Floats, message: Floats) -> None:
    by_gamete[:] = 0.0
    for father in range(len(message)):
        share = 1.0 / rules.kinds[father]
        for j in range(rules.kinds[father]):
            row = by_gamete[rules.gametes[father, j]]
            for mother in range(len(message)):
                row[mother] += couple[father, mother] * share
    for a in range(len(rules.zygote)):
        for mother in range(len(message)):
            part = by_gamete[a, mother] / rules.kinds[mother]
            for j in range(rules.kinds[mother]):
                message[rules.zygote[a, rules.gametes[mother, j]]] += part


@compiled
def _peel(rules: Inheritance, links: Ints, starts: Ints, known: Floats, people: int) -> float:
    """Multiplies each mating's message into `known`, whose rows past the people's are the loops' cut ends."""
    size, scale = known.shape[1], 0.0
    couple, by_gamete, message = np.empty((size, size)), np.empty((len(rules.zygote) + 1, size)), np.empty(size)
    for mating in range(len(starts) - 2, -1, -1):
        couple[:] = 1.0
        for link in range(starts[mating] + 1, starts[mating + 1]):
            member = known[links[link, 0] if links[link, 2] < 0 else people + links[link, 2]]
            if links[link, 1] == _CHILD:
                _times_child(rules, member, couple, by_gamete)
            else:
                for father in range(size):
                    for mother in range(size):
                        couple[father, mother] *= member[father if links[link, 1] == _FATHER else mother]
            if (link - starts[mating]) % 6 == 0:
                scale += _rescale(couple.reshape(-1))
        nearest, role = links[starts[mating], 0], links[starts[mating], 1]
        message[:] = 0.0
        if role == _CHILD:
            _to_child(rules, couple, by_gamete, message)
        else:
            for father in range(size):
                for mother in range(size):
                    message[father if role == _FATHER else mother] += couple[father, mother]
        for g in range(size):
            known[nearest, g] *= message[g]
        scale += _rescale(known[nearest])
    return scale


@compiled
def posteriors(
    rules: Inheritance, graph: Graph, likelihood: Floats, priors: Floats, ancestry: Ints, most_loops: Ints
) -> tuple[Floats, Ints, Mask]:
    """Each target's chance of each set of carried loci; whether that was `SOLVED`; and who is linked to her.

    `likelihood` is [person, carried loci]. A founder's genotype has the chances `priors[ancestry[person]]`.
    """
    size, families = len(rules.carried), len(graph.target)
    found, status = np.zeros((families, likelihood.shape[1])), np.full(families, SOLVED)
    reached = np.zeros(len(likelihood), dtype=np.bool_)
    for k in range(families):
        first, people = graph.starts[k], graph.starts[k + 1] - graph.starts[k]
        links, starts = _route(graph, k, reached)
        cuts = links[links[:, 2] >= 0, 0]
        if len(cuts) > most_loops[k]:
            status[k] = TOO_MANY_LOOPS
            continue
        known, best = np.empty((people + len(cuts), size)), -np.inf
        for case in range(size ** len(cuts)):
            for i in range(people):
                founder = graph.born_of[first + i] < 0
                for g in range(size):
                    prior = priors[ancestry[first + i], g] if founder else 1.0
                    known[i, g] = likelihood[first + i, rules.carried[g]] * prior
            for loop in range(len(cuts)):
                for g in range(size):
                    known[people + loop, g] = g == case // size**loop % size
                    known[cuts[loop], g] *= known[people + loop, g]
            scale = _peel(rules, links, starts, known, people)
            if scale > -np.inf:
                kept, added = math.exp(min(best - scale, 0.0)), math.exp(min(scale - best, 0.0))
                for c in range(found.shape[1]):
                    found[k, c] *= kept
                for g in range(size):
                    found[k, rules.carried[g]] += known[graph.target[k] - first, g] * added
                best = max(best, scale)
        total = found[k].sum()
        for c in range(found.shape[1]):
            found[k, c] /= total
        if not total > 0:
            status[k] = IMPOSSIBLE
    return found, status, reached
