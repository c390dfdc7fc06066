"""One person's genotype given her whole pedigree, by peeling (Elston & Stewart 1971).

People and matings form a graph. Each mating, from the far edge inwards, sends what its other members know to
the one nearest her. Every message is rescaled, so nothing underflows. A loop is cut at one person, and the
results are added over that person's genotypes.
"""

import math
from typing import NamedTuple

import numpy as np

from riskspark.arrays import Floats, Ints, Mask
from riskspark.kernels.jit import called, compiled, inlined

SOLVED, TOO_MANY_LOOPS, IMPOSSIBLE = range(3)
_FATHER, _MOTHER, _CHILD = range(3)
_WIDTH = 32
"""Rows of genotypes are filled up with zeros to this length, which fills whole vector registers."""


class Inheritance(NamedTuple):
    """Unlinked loci with two alleles. A genotype's base-3 digits count its variants; a gamete's are bits."""

    pure: Ints
    """For each gamete, the genotype that passes on no other."""
    mixed: Ints
    """[k, 3]: each other genotype, and two before it that pass on its gametes between them."""
    zygote: Ints
    """[gamete, gamete]"""
    carried: Ints
    """For each genotype, the loci with a variant, as bits."""


def inheritance(loci: int) -> Inheritance:
    assert 3**loci <= _WIDTH
    places = 3 ** np.arange(loci)
    digits = np.arange(3**loci)[:, None] // places % 3
    bits = np.arange(2**loci)[:, None] >> np.arange(loci) & 1
    mixed = np.argsort((digits == 1).sum(axis=1), kind="stable")[2**loci :]
    step = places[(digits[mixed] == 1).argmax(axis=1)]
    tables = (
        2 * bits @ places,
        np.column_stack([mixed, mixed - step, mixed + step]),
        (bits[:, None] + bits) @ places,
    )
    return Inheritance(*(it.astype(np.uint8) for it in (*tables, (digits > 0) @ 2 ** np.arange(loci))))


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


@called
def _rescale(values: Floats, first: int, rows: int) -> float:
    """Divides these rows by their sum, and returns its logarithm."""
    total = 0.0
    for row in range(first, first + rows):
        for g in range(values.shape[1]):
            total += values[row, g]
    if not total > 0:  # and NaN must not reach the rows' padding, which the next family shares
        return -np.inf
    share = 1 / max(total, 1e-300)
    for row in range(first, first + rows):
        for g in range(values.shape[1]):
            values[row, g] *= share
    return -math.log(share)


@inlined
def _times_child(rules: Inheritance, known: Floats, child: int, couple: Floats, table: Floats) -> None:
    """Multiplies [father's genotype, mother's] by the chance of what is known of a child and beyond."""
    pure, mixed = rules.pure, rules.mixed
    for a in range(len(pure)):
        for b in range(len(pure)):
            table[pure[a], pure[b]] = known[child, rules.zygote[a, b]]
    for k in range(len(mixed)):
        mother, one, other = mixed[k, 0], mixed[k, 1], mixed[k, 2]
        for a in range(len(pure)):
            father = pure[a]
            table[father, mother] = (table[father, one] + table[father, other]) / 2
    for k in range(len(mixed)):
        father, one, other = mixed[k, 0], mixed[k, 1], mixed[k, 2]
        for mother in range(couple.shape[1]):
            table[father, mother] = (table[one, mother] + table[other, mother]) / 2
    for father in range(len(couple)):
        for mother in range(couple.shape[1]):
            couple[father, mother] *= table[father, mother]


@inlined
def _to_child(rules: Inheritance, couple: Floats, message: Floats) -> None:
    """The steps of `_times_child` in reverse. It uses up `couple`."""
    pure, mixed = rules.pure, rules.mixed
    for k in range(len(mixed) - 1, -1, -1):
        for side in range(1, 3):
            father, one = mixed[k, 0], mixed[k, side]
            for mother in range(couple.shape[1]):
                couple[one, mother] += couple[father, mother] / 2
    for k in range(len(mixed) - 1, -1, -1):
        mother, one, other = mixed[k, 0], mixed[k, 1], mixed[k, 2]
        for a in range(len(pure)):
            father = pure[a]
            half = couple[father, mother] / 2
            couple[father, one] += half
            couple[father, other] += half
    for a in range(len(pure)):
        for b in range(len(pure)):
            message[rules.zygote[a, b]] += couple[pure[a], pure[b]]


@called
def _peel(
    rules: Inheritance,
    links: Ints,
    starts: Ints,
    known: Floats,
    people: int,
    work: tuple[Floats, Floats, Floats],
) -> float:
    """Multiplies each mating's message into `known`, whose rows past the people's are the loops' cut ends."""
    couple, table, message = work
    size, scale = len(couple), 0.0
    for mating in range(len(starts) - 2, -1, -1):
        for father in range(size):
            for mother in range(couple.shape[1]):
                couple[father, mother] = 1.0
        for link in range(starts[mating] + 1, starts[mating + 1]):
            member = links[link, 0] if links[link, 2] < 0 else people + links[link, 2]
            if links[link, 1] == _CHILD:
                _times_child(rules, known, member, couple, table)
            elif links[link, 1] == _FATHER:
                for father in range(size):
                    own = known[member, father]
                    for mother in range(couple.shape[1]):
                        couple[father, mother] *= own
            else:
                for father in range(size):
                    for mother in range(couple.shape[1]):
                        couple[father, mother] *= known[member, mother]
            if (link - starts[mating]) % 6 == 0:
                scale += _rescale(couple, 0, size)
        nearest, role = links[starts[mating], 0], links[starts[mating], 1]
        for g in range(len(message)):
            message[g] = 0.0
        if role == _CHILD:
            _to_child(rules, couple, message)
        else:
            for father in range(size):
                for mother in range(size):
                    message[father if role == _FATHER else mother] += couple[father, mother]
        for g in range(size):
            known[nearest, g] *= message[g]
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
    work = np.zeros((size, _WIDTH)), np.zeros((size, _WIDTH)), np.zeros(_WIDTH)
    found, status = np.zeros((len(graph.target), likelihood.shape[1])), np.full(len(graph.target), SOLVED)
    priors, ancestry = np.vstack([priors, np.ones(size)]), np.where(graph.born_of < 0, ancestry, len(priors))
    known = np.zeros((2 * edges, _WIDTH))
    _each(rules, graph, likelihood, priors, ancestry, most_loops, route, work, known, found, status, reached)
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
    work: tuple[Floats, Floats, Floats],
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
                person, prior = np.uint64(first + i), np.uint64(ancestry[first + i])
                for g in range(size):
                    known[i, g] = likelihood[person, rules.carried[g]] * priors[prior, g]
            digits = case
            for loop in range(loops):
                for g in range(size):
                    known[people + loop, g] = g == digits % size
                    known[room[loop, 0], g] *= known[people + loop, g]
                digits //= size
            scale = _peel(rules, links, starts[: matings + 1], known, people, work)
            if scale > -np.inf:
                kept, added = math.exp(min(best - scale, 0.0)), math.exp(min(scale - best, 0.0))
                for c in range(found.shape[1]):
                    found[k, c] *= kept
                for g in range(size):
                    found[k, rules.carried[g]] += known[graph.target[k] - first, g] * added
                best = max(best, scale)
