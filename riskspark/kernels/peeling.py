"""The chance of one person's genotype given her whole pedigree, by peeling (Elston & Stewart 1971).

Let L_i(g) be the likelihood of what is recorded of person i if the genotype is g. The joint weight of
everyone's genotypes is

    prod_i L_i(g_i)  prod_{founders i} prior(g_i)  prod_{children i} T(g_i | g_father, g_mother),

with T from Mendel's laws. The target's posterior is this weight summed over everyone else's genotypes, and
scaled to add to 1.

Peeling takes the sum one mating at a time. Each person has a row of evidence, which starts as L_i, times the
prior for a founder. From the far edge of the pedigree inwards, each mating sums out all its members but the one
nearest the target, and multiplies the result into that member's evidence. Every result is rescaled, so nothing
underflows.

A loop is cut by giving one person a copy, who stands in for that person in one mating. The pedigree is peeled
once for each genotype that the two may share, and the results are added.

`pedigree_graph.py` orders the matings, `mendel.py` has the sums over T, and `rows_plain.py` defines the
operations on rows.
"""

import math
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints, Mask
from riskspark.kernels.jit import called, compiled, inlined
from riskspark.kernels.mendel import Inheritance, hardy_weinberg, inheritance, multiply_by_child, pass_to_child
from riskspark.kernels.pedigree_graph import (
    CHILD,
    FATHER,
    LOOP,
    MOTHER,
    PERSON,
    ROLE,
    Graph,
    Route,
    empty_route,
    find_route,
    list_edges,
)
from riskspark.kernels.rows import filled, get_row, set_row, summed, zeros

__all__ = [
    "IMPOSSIBLE",
    "SOLVED",
    "TOO_MANY_LOOPS",
    "Graph",
    "Posteriors",
    "hardy_weinberg",
    "inheritance",
    "posteriors",
]

SOLVED, TOO_MANY_LOOPS, IMPOSSIBLE = range(3)
"""What became of a pedigree. It is impossible if no genotypes can explain what is recorded."""

_CHILDREN_BETWEEN_RESCALINGS = 4
_SMALLEST_DIVISOR = 1e-300


class Posteriors(NamedTuple):
    """What peeling finds for a batch of pedigrees."""

    probabilities: Floats
    """The target's chance of each carrier class, as [pedigree, class]. It is NaN unless `SOLVED`."""
    status: Ints
    """Each pedigree is `SOLVED`, has `TOO_MANY_LOOPS`, or is `IMPOSSIBLE`."""
    linked: Mask
    """Whether each person is linked to the target."""


class _Workspace(NamedTuple):
    """The arrays that every pedigree reuses. Making them takes longer than peeling, and is slow to compile."""

    evidence: Floats
    """A row for each person, and then for the copy at each loop's cut. The last row is all ones."""
    couple: Floats
    """The weight of a couple's genotypes, as [father's, mother's]."""
    partial: Floats
    """Room for the partial sums of `multiply_by_child`."""
    cut_person: Ints
    """The person at whom each loop is cut."""


def posteriors(
    rules: Inheritance, graph: Graph, likelihood: Floats, priors: Floats, ancestry: Ints, most_loops: Ints
) -> Posteriors:
    """Return the chance that each pedigree's target is of each carrier class.

    Args:
        rules: the tables of inheritance for the model's loci.
        graph: the pedigrees.
        likelihood: L_i, as [person, carrier class].
        priors: the chances of a founder's genotypes, as [ancestry, genotype].
        ancestry: each person's row of `priors`.
        most_loops: for each pedigree, the number of loops above which it is not solved.
    """
    genotypes = len(rules.carried)
    pedigrees = len(graph.target)
    route = empty_route(graph)
    most_edges = len(route.links)
    work = _Workspace(
        evidence=zeros(2 * most_edges + 1),
        couple=zeros(genotypes),
        partial=zeros(genotypes),
        cut_person=np.empty(most_edges, np.int64),
    )
    work.evidence[-1, :genotypes] = 1
    prior_rows = zeros(len(priors) + 1)
    prior_rows[:-1, :genotypes] = priors
    prior_rows[-1, :genotypes] = 1  # for those who have parents, and so no prior of their own

    weights = np.zeros((pedigrees, likelihood.shape[1]))
    status = np.full(pedigrees, SOLVED)
    linked = np.zeros(len(likelihood), dtype=bool)
    _solve_each(
        rules, graph, likelihood, prior_rows, ancestry, most_loops, route, work, weights, status, linked
    )

    total = weights.sum(axis=1)
    is_possible = total > 0
    status[(status == SOLVED) & ~is_possible] = IMPOSSIBLE
    return Posteriors(weights / np.where(is_possible, total, np.nan)[:, None], status, linked)


@compiled
def _solve_each(
    rules: Inheritance,
    graph: Graph,
    likelihood: Floats,
    priors: Floats,
    ancestry: Ints,
    most_loops: Ints,
    route: Route,
    work: _Workspace,
    weights: Floats,
    status: Ints,
    linked: Mask,
) -> None:
    """Fill in `status`, `linked`, and `weights`, which are proportional to each target's posterior."""
    genotypes = len(rules.carried)
    evidence = work.evidence
    for pedigree in range(len(graph.target)):
        first_person = graph.starts[pedigree]
        people = graph.starts[pedigree + 1] - first_person
        target = graph.target[pedigree] - first_person
        list_edges(graph, pedigree, route)
        matings = find_route(graph, pedigree, linked, route)

        loops = 0
        combinations = 1  # of the genotypes at the cuts
        for link in range(route.starts[matings]):
            if route.links[link, LOOP] >= 0:
                work.cut_person[loops] = route.links[link, PERSON]
                loops += 1
                combinations *= genotypes
        if loops > most_loops[pedigree]:
            status[pedigree] = TOO_MANY_LOOPS
            continue

        # The combinations are added on the scale of the likeliest so far, so that none overflows.
        largest_log_scale = -np.inf
        for combination in range(combinations):
            _start_evidence(rules, graph, pedigree, likelihood, priors, ancestry, evidence)
            _fix_cut_genotypes(evidence, people, work.cut_person, loops, combination, genotypes)
            log_scale = _peel(rules, route, matings, people, work)
            if log_scale > -np.inf:
                old_factor = math.exp(min(largest_log_scale - log_scale, 0.0))
                new_factor = math.exp(min(log_scale - largest_log_scale, 0.0))
                for carrier_class in range(weights.shape[1]):
                    weights[pedigree, carrier_class] *= old_factor
                for genotype in range(genotypes):
                    weights[pedigree, rules.carried[genotype]] += evidence[target, genotype] * new_factor
                largest_log_scale = max(largest_log_scale, log_scale)


@called
def _start_evidence(
    rules: Inheritance,
    graph: Graph,
    pedigree: int,
    likelihood: Floats,
    priors: Floats,
    ancestry: Ints,
    evidence: Floats,
) -> None:
    """Set each person's evidence to L_i(g), times the prior for a founder."""
    first_person = graph.starts[pedigree]
    for i in range(graph.starts[pedigree + 1] - first_person):
        person = np.uint64(first_person + i)  # an unsigned index needs no check for being negative
        by_genotype = filled(0.0)
        for carrier_class in range(len(rules.in_class)):
            in_class = get_row(rules.in_class, carrier_class)
            by_genotype = by_genotype + filled(likelihood[person, carrier_class]) * in_class
        is_founder = graph.born_of[person] < 0
        prior = get_row(priors, ancestry[person] if is_founder else len(priors) - 1)
        set_row(evidence, i, by_genotype * prior)


@called
def _fix_cut_genotypes(
    evidence: Floats, people: int, cut_person: Ints, loops: int, combination: int, genotypes: int
) -> None:
    """Allow one genotype alone to each person at a cut, and to the copy: a digit of `combination`."""
    digits = combination
    for loop in range(loops):
        copy = people + loop
        set_row(evidence, copy, filled(0.0))
        evidence[copy, digits % genotypes] = 1
        set_row(evidence, cut_person[loop], get_row(evidence, cut_person[loop]) * get_row(evidence, copy))
        digits //= genotypes


@called
def _peel(rules: Inheritance, route: Route, matings: int, people: int, work: _Workspace) -> float:
    """Pass the evidence inwards to the target. Return the logarithm of what it was divided by on the way."""
    links, starts, _ = route
    evidence, couple, partial, _ = work
    genotypes = len(couple)
    log_scale = 0.0
    for mating in range(matings - 1, -1, -1):
        nearest_link = starts[mating]
        end_link = starts[mating + 1]

        # A parent who is the nearest member receives the result, and so contributes the row of ones.
        father = mother = len(evidence) - 1
        for link in range(nearest_link + 1, end_link):
            if links[link, ROLE] == FATHER:
                father = _evidence_row(links[link, PERSON], links[link, LOOP], people)
            if links[link, ROLE] == MOTHER:
                mother = _evidence_row(links[link, PERSON], links[link, LOOP], people)
        mothers_evidence = get_row(evidence, mother)
        for genotype in range(genotypes):
            set_row(couple, genotype, filled(evidence[father, genotype]) * mothers_evidence)

        children = 0
        for link in range(nearest_link + 1, end_link):
            if links[link, ROLE] == CHILD:
                child = _evidence_row(links[link, PERSON], links[link, LOOP], people)
                multiply_by_child(rules, get_row(evidence, child), couple, partial)
                children += 1
                if children % _CHILDREN_BETWEEN_RESCALINGS == 0:
                    log_scale += _rescale(couple, 0, genotypes)

        # What the mating says of the nearest member's genotype is left in the first row of `couple`.
        if links[nearest_link, ROLE] == CHILD:
            pass_to_child(rules, couple)
        elif links[nearest_link, ROLE] == FATHER:
            for genotype in range(genotypes):
                couple[0, genotype] = summed(get_row(couple, genotype))
        else:
            for genotype in range(1, genotypes):
                set_row(couple, 0, get_row(couple, 0) + get_row(couple, genotype))
        nearest = links[nearest_link, PERSON]
        set_row(evidence, nearest, get_row(evidence, nearest) * get_row(couple, 0))
        log_scale += _rescale(evidence, nearest, 1)
    return log_scale


@inlined
def _evidence_row(person: int, loop: int, people: int) -> int:
    """Return the row of evidence that a link reads: the person's, or the copy's where a loop is cut."""
    return person if loop < 0 else people + loop


@inlined
def _rescale(matrix: Floats, first_row: int, rows: int) -> float:
    """Divide these rows by their sum, and return its logarithm."""
    column_sums = filled(0.0)
    for row in range(first_row, first_row + rows):
        column_sums = column_sums + get_row(matrix, row)
    total = summed(column_sums)
    reciprocal = 1 / max(total, _SMALLEST_DIVISOR)
    for row in range(first_row, first_row + rows):
        set_row(matrix, row, get_row(matrix, row) * filled(reciprocal))
    return -math.log(reciprocal) if total > 0 else -np.inf
