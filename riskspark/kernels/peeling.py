"""One person's genotype given her whole pedigree, by peeling (Elston & Stewart 1971).

People and matings form a graph. Each mating, from the far edge inwards, sends what its other members know to
the one nearest her. Every message is rescaled, so nothing underflows. A loop is cut at one person, and the
results are added over that person's genotypes.
"""

import math
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.kernels.jit import called, compiled, inlined
from riskspark.kernels.rows import WIDTH, Row, all_of, put, row, shifted, summed, zeros

SOLVED, TOO_MANY_LOOPS, IMPOSSIBLE = range(3)
_FATHER, _MOTHER, _CHILD = range(3)


class Inheritance(NamedTuple):
    """Unlinked loci with two alleles. A genotype's base-3 digits count its variants; its rows end in zeros."""

    carried: Ints
    """For each genotype, the loci with a variant, as bits."""
    carrying: Floats
    """[carried loci, genotype]: 1 where they match."""
    common: Floats
    """[locus, genotype]: the chance of passing on the common allele."""
    variant: Floats


def inheritance(loci: int) -> Inheritance:
    size = 3**loci
    assert size <= WIDTH
    digits = np.arange(size) // 3 ** np.arange(loci)[:, None] % 3
    carried = 2 ** np.arange(loci) @ (digits > 0)
    carrying, common, variant = zeros(2**loci), zeros(loci), zeros(loci)
    carrying[carried, np.arange(size)], common[:, :size], variant[:, :size] = 1, 1 - digits / 2, digits / 2
    return Inheritance(carried, carrying, common, variant)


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


@called
def _route(graph: Graph, k: int, reached: Mask, links: Ints, starts: Ints, room: Ints) -> int:
    """Fills in the links [person, role, loop or -1] of the target's relatives, outwards from her, by mating.

    A mating's first link is to the member nearest her, and is at `starts[mating]`. Returns how many matings.
    """
    first, people = graph.starts[k], graph.starts[k + 1] - graph.starts[k]
    first_mating, matings = graph.mating_starts[k], graph.mating_starts[k + 1] - graph.mating_starts[k]
    # Each row of `room` has an edge, and the first edge of the person and of the mating of its number.
    who, role, mating, next_of_person, next_of_mating, of_person, of_mating, queue = 0, 1, 2, 3, 4, 5, 6, 7
    for e in range(max(people, matings)):
        room[e, of_person] = room[e, of_mating] = -1
    for e in range(2 * matings + people):
        if e < 2 * matings:
            person, part, where = graph.parents[first_mating + e // 2, e % 2] - first, e % 2, e // 2
        else:
            person, part, where = e - 2 * matings, _CHILD, graph.born_of[first + e - 2 * matings] - first_mating
        if where >= 0:
            room[e, who], room[e, role], room[e, mating] = person, part, where
            room[e, next_of_person], room[e, next_of_mating] = room[person, of_person], room[where, of_mating]
            room[person, of_person] = room[where, of_mating] = e

    queued, count, done, loops, at = 1, 0, 0, 0, 0
    room[0, queue], reached[graph.target[k]] = graph.target[k] - first, True
    while at < queued:
        e = room[room[at, queue], of_person]
        while e >= 0:
            other = room[room[e, mating], of_mating]
            if other >= 0:
                room[room[e, mating], of_mating] = -1
                links[count, 0], links[count, 1], links[count, 2] = room[e, who], room[e, role], -1
                count += 1
                while other >= 0:
                    if other != e:
                        person = room[other, who]
                        links[count, 0], links[count, 1], links[count, 2] = person, room[other, role], -1
                        if reached[first + person]:
                            links[count, 2], loops = loops, loops + 1
                        else:
                            reached[first + person], room[queued, queue], queued = True, person, queued + 1
                        count += 1
                    other = room[other, next_of_mating]
                done += 1
                starts[done] = count
            e = room[e, next_of_person]
        at += 1
    return done


@inlined
def _rescale(values: Floats, first: int, rows: int) -> float:
    """Divides these rows by their sum, and returns its logarithm."""
    sums = all_of(0.0)
    for k in range(first, first + rows):
        sums = sums + row(values, k)
    total = summed(sums)
    share = 1 / max(total, 1e-300)
    for k in range(first, first + rows):
        put(values, k, row(values, k) * all_of(share))
    return -math.log(share) if total > 0 else -np.inf


@inlined
def _fewer(values: Row, locus: int) -> Row:
    """For each genotype, the value of that with one variant fewer at the locus."""
    return shifted(values, 1) if locus == 0 else shifted(values, 3) if locus == 1 else shifted(values, 9)


@inlined
def _more(values: Row, locus: int) -> Row:
    return shifted(values, -1) if locus == 0 else shifted(values, -3) if locus == 1 else shifted(values, -9)


@inlined
def _times_child(rules: Inheritance, child: Row, couple: Floats, table: Floats) -> None:
    """Multiplies [father's genotype, mother's] by the chance of what is known of a child and beyond.

    One locus at a time, the child's digit turns into the mother's, and the father's is added to the rows.
    """
    put(table, 0, child)
    place = 1
    for locus in range(len(rules.common)):
        common, variant = row(rules.common, locus), row(rules.variant, locus)
        for father in range(place):
            own = row(table, father)
            none, both = common * own + variant * _fewer(own, locus), common * _more(own, locus) + variant * own
            one = (none + both) * all_of(0.5)
            if 3 * place < len(couple):
                put(table, father, none)
                put(table, father + place, one)
                put(table, father + 2 * place, both)
            else:
                put(couple, father, row(couple, father) * none)
                put(couple, father + place, row(couple, father + place) * one)
                put(couple, father + 2 * place, row(couple, father + 2 * place) * both)
        place *= 3


@inlined
def _to_child(rules: Inheritance, couple: Floats) -> None:
    """The reverse: from the chances of the parents' genotypes, those of a child's, in the first row."""
    place = len(couple)
    for locus in range(len(rules.common) - 1, -1, -1):
        common, variant, place = row(rules.common, locus), row(rules.variant, locus), place // 3
        for father in range(place):
            half = row(couple, father + place) * all_of(0.5)
            none, both = row(couple, father) + half, row(couple, father + 2 * place) + half
            same = common * none + variant * both
            put(couple, father, same + _more(variant * none, locus) + _fewer(common * both, locus))


@called
def _peel(
    rules: Inheritance,
    links: Ints,
    starts: Ints,
    known: Floats,
    people: int,
    work: tuple[Floats, Floats],
) -> float:
    """Multiplies each mating's message into `known`, whose rows past the people's are the loops' cut ends.

    Its last row is all ones.
    """
    couple, table = work
    size, scale = len(couple), 0.0
    for mating in range(len(starts) - 2, -1, -1):
        father = mother = len(known) - 1
        for link in range(starts[mating] + 1, starts[mating + 1]):
            member = links[link, 0] if links[link, 2] < 0 else people + links[link, 2]
            father = member if links[link, 1] == _FATHER else father
            mother = member if links[link, 1] == _MOTHER else mother
        hers, children = row(known, mother), 0
        for g in range(size):
            put(couple, g, all_of(known[father, g]) * hers)
        for link in range(starts[mating] + 1, starts[mating + 1]):
            if links[link, 1] == _CHILD:
                member = links[link, 0] if links[link, 2] < 0 else people + links[link, 2]
                _times_child(rules, row(known, member), couple, table)
                children += 1
                if children % 4 == 0:
                    scale += _rescale(couple, 0, size)
        nearest, role = links[starts[mating], 0], links[starts[mating], 1]
        if role == _CHILD:
            _to_child(rules, couple)
        elif role == _FATHER:
            for g in range(size):
                couple[0, g] = summed(row(couple, g))
        else:
            for g in range(1, size):
                put(couple, 0, row(couple, 0) + row(couple, g))
        put(known, nearest, row(known, nearest) * row(couple, 0))
        scale += _rescale(known, nearest, 1)
    return scale


def posteriors(
    rules: Inheritance, graph: Graph, likelihood: Floats, priors: Floats, ancestry: Ints, most_loops: Ints
) -> tuple[Floats, Ints, Mask]:
    """Each target's chance of each set of carried loci; whether that was `SOLVED`; and who is linked to her.

    `likelihood` is [person, carried loci]. A founder's genotype has the chances `priors[ancestry[person]]`.
    """
    size, reached = len(rules.carried), np.zeros(len(likelihood), dtype=bool)
    edges = int((2 * np.diff(graph.mating_starts) + np.diff(graph.starts)).max(initial=0))
    route = np.empty((edges, 3), np.int64), np.zeros(edges + 1, np.int64), np.empty((edges, 8), np.int64)
    work = zeros(size), zeros(size)
    found, status = np.zeros((len(graph.target), likelihood.shape[1])), np.full(len(graph.target), SOLVED)
    known, shares = zeros(2 * edges + 1), zeros(len(priors) + 1)
    shares[:-1, :size], shares[-1, :size], known[-1, :size] = priors, 1, 1
    _each(rules, graph, likelihood, shares, ancestry, most_loops, route, work, known, found, status, reached)
    total = found.sum(axis=1)
    status[(status == SOLVED) & ~(total > 0)] = IMPOSSIBLE
    return found / np.where(total > 0, total, np.nan)[:, None], status, reached


@compiled
def _each(
    rules: Inheritance,
    graph: Graph,
    likelihood: Floats,
    priors: Floats,
    ancestry: Ints,
    most_loops: Ints,
    route: tuple[Ints, Ints, Ints],
    work: tuple[Floats, Floats],
    known: Floats,
    found: Floats,
    status: Ints,
    reached: Mask,
) -> None:
    """It is handed every array, since making them here takes longer than peeling, and is slow to compile."""
    size, (links, starts, room) = len(rules.carried), route
    for k in range(len(graph.target)):
        first, people = graph.starts[k], graph.starts[k + 1] - graph.starts[k]
        matings, loops, cases, best = _route(graph, k, reached, links, starts, room), 0, 1, -np.inf
        for link in range(starts[matings]):
            if links[link, 2] >= 0:
                room[loops, 0], loops, cases = links[link, 0], loops + 1, cases * size
        if loops > most_loops[k]:
            status[k] = TOO_MANY_LOOPS
            continue
        for case in range(cases):
            for i in range(people):
                person, own = np.uint64(first + i), all_of(0.0)
                for c in range(len(rules.carrying)):
                    own = own + all_of(likelihood[person, c]) * row(rules.carrying, c)
                put(
                    known,
                    i,
                    own * row(priors, ancestry[person] if graph.born_of[person] < 0 else len(priors) - 1),
                )
            digits = case
            for loop in range(loops):
                put(known, people + loop, all_of(0.0))
                known[people + loop, digits % size] = 1
                put(known, room[loop, 0], row(known, room[loop, 0]) * row(known, people + loop))
                digits //= size
            scale = _peel(rules, links, starts[: matings + 1], known, people, work)
            if scale > -np.inf:
                kept, added = math.exp(min(best - scale, 0.0)), math.exp(min(scale - best, 0.0))
                for c in range(found.shape[1]):
                    found[k, c] *= kept
                for g in range(size):
                    found[k, rules.carried[g]] += known[graph.target[k] - first, g] * added
                best = max(best, scale)
