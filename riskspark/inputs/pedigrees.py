"""Turns each woman's relatives into a graph of people and matings, ready for peeling.

A person of the graph is called a node here, to tell it from a row of `Relatives`. Identical twins have several
rows and one node. A parent who has no row still has a node: a founder of whom nothing is known.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Ints, Mask
from riskspark.inputs.family_history import read_family_history
from riskspark.inputs.kinship import Kinship, id_span, link_relatives
from riskspark.inputs.looking_back import look_back
from riskspark.inputs.people import People
from riskspark.inputs.relatives import NOBODY, UNKNOWN, YES, Relatives
from riskspark.kernels.pedigree_graph import NONE, Graph

SMALL_FAMILY = 100
"""Up to this many people, two loops are solved; in a larger family, one. Each loop takes 27 times as long."""


@dataclass(frozen=True)
class Pedigrees:
    """A pedigree for each woman of a batch. One who was rejected has only herself in it."""

    relatives: Relatives
    graph: Graph
    node: Ints
    """The node of each row of `relatives`, or `NOBODY` if its woman was rejected."""
    ashkenazi: Mask
    """Whether each node is of Ashkenazi descent."""
    most_loops: Ints
    """The number of loops that may be solved in each woman's pedigree."""


class _UnlistedParents(NamedTuple):
    """The parents who have no row."""

    woman: Ints
    """The woman in whose family each of them is."""
    number: Ints
    """Which of them fills each gap among the children's parents, in the order [child, father or mother]."""


def read_pedigrees(women: People) -> Pedigrees:
    """Read, check and link each woman's family as it was known at her entry."""
    history = read_family_history(women)
    relatives = history.relatives
    look_back(women, relatives)
    kinship = link_relatives(women, history)
    graph, node = _build_graph(relatives, kinship, women.rejections.accepted)
    _note_assumptions(women, relatives, kinship)

    # Twins share a node, which takes the highest of their codes: yes over no, and no over unknown.
    answers = np.full(len(graph.born_of), UNKNOWN)
    has_node = node != NOBODY
    np.maximum.at(answers, node[has_node], relatives.ashkenazi[has_node])
    most_loops = np.where(np.bincount(relatives.woman) <= SMALL_FAMILY, 2, 1)
    return Pedigrees(relatives, graph, node, _ashkenazi_descent(graph, answers), most_loops)


def _build_graph(relatives: Relatives, kinship: Kinship, accepted: Mask) -> tuple[Graph, Ints]:
    """Return the graph of the accepted women's families, and each row's node in it."""
    is_kept = accepted[relatives.woman]
    listed = np.flatnonzero(is_kept & (kinship.twin_row == np.arange(len(relatives))))
    children = listed[(relatives.father[listed] != NOBODY) | (relatives.mother[listed] != NOBODY)]
    parent_rows = np.column_stack([kinship.father_row[children], kinship.mother_row[children]])
    has_no_row = parent_rows == NOBODY
    unlisted = _unlisted_parents(relatives, children, has_no_row)

    # The nodes are the listed, the unlisted parents and the rejected women, numbered family by family.
    woman = np.concatenate([relatives.woman[listed], unlisted.woman, np.flatnonzero(~accepted)])
    nodes = len(woman)
    numbers = np.argsort(np.argsort(woman, kind="stable"))
    starts = np.append(0, np.cumsum(np.bincount(woman, minlength=len(accepted))))
    node = np.full(len(relatives), NOBODY)
    node[listed] = numbers[: len(listed)]
    node = node[kinship.twin_row]

    # A mating is a distinct pair of parents.
    parent_nodes = node[parent_rows]
    parent_nodes[has_no_row] = numbers[len(listed) + unlisted.number]
    pairs, mating_of_child = np.unique(parent_nodes[:, 0] * nodes + parent_nodes[:, 1], return_inverse=True)
    fathers, mothers = np.divmod(pairs, nodes)
    born_of = np.full(nodes, NONE)
    born_of[node[children]] = mating_of_child

    target = starts[:-1].copy()  # a rejected woman is the only node of her pedigree
    her_row = is_kept & relatives.is_her
    target[relatives.woman[her_row]] = node[her_row]
    graph = Graph(
        starts=starts,
        mating_starts=np.searchsorted(fathers, starts),
        parents=np.column_stack([fathers, mothers]),
        born_of=born_of,
        target=target,
    )
    return graph, node


def _unlisted_parents(relatives: Relatives, children: Ints, has_no_row: Mask) -> _UnlistedParents:
    """Find the distinct parents who have no row. `has_no_row` is [child, father or mother].

    A parent with an id is known by that id. A blank parent is known by the other parent's id, so children who
    share one parent and have the other blank are full siblings.
    """
    father = relatives.father[children]
    mother = relatives.mother[children]
    # Each family has three ranges of keys: for ids, for blank fathers and for blank mothers.
    span = id_span(relatives)
    keys_per_family = 3 * span
    father_key = np.where(father != NOBODY, father, span + mother)
    mother_key = np.where(mother != NOBODY, mother, 2 * span + father)
    keys = relatives.woman[children, None] * keys_per_family + np.column_stack([father_key, mother_key])
    distinct_keys, number = np.unique(keys[has_no_row], return_inverse=True)
    return _UnlistedParents(distinct_keys // keys_per_family, number)


def _ashkenazi_descent(graph: Graph, answers: Ints) -> Mask:
    """Return whether each node is Ashkenazi, and fill in `answers` on the way.

    A yes passes up to the parents who have no answer, unless one parent says yes already. The woman's own yes
    passes to everyone in her family who still has no answer.
    """
    she_is_ashkenazi = answers[graph.target] == YES
    generation = np.flatnonzero(answers == YES)
    while len(generation):
        matings = graph.born_of[generation]
        parents = graph.parents[matings[matings != NONE]]
        unexplained = parents[(answers[parents] != YES).all(axis=1)]
        generation = np.unique(unexplained[answers[unexplained] == UNKNOWN])
        answers[generation] = YES
    by_her_answer = np.repeat(she_is_ashkenazi, np.diff(graph.starts))
    return np.where(answers == UNKNOWN, by_her_answer, answers == YES)


def _note_assumptions(women: People, relatives: Relatives, kinship: Kinship) -> None:
    """Count the women whose pedigrees have a named parent without a row, or twins."""
    father_unlisted = (relatives.father != NOBODY) & (kinship.father_row == NOBODY)
    mother_unlisted = (relatives.mother != NOBODY) & (kinship.mother_row == NOBODY)
    has_unlisted_parent = (father_unlisted | mother_unlisted) & relatives.in_table
    relatives.note(women, has_unlisted_parent, "A parent with no row in the pedigree was taken as unknown")
    is_later_twin = kinship.twin_row != np.arange(len(relatives))
    relatives.note(women, is_later_twin, "Relatives with one twin_id were taken as identical twins")
