"""Pedigrees as graphs of people and matings, and the order in which peeling visits the matings.

An edge joins a mating to each of its members: the father, the mother and every child. A breadth-first search
from the target, whose genotype is wanted, lists the matings outwards from her. If it meets someone a second
time, the pedigree has a loop, which is cut at that person.

`peeling.py` compiles these functions into its own: after a change, delete the `__pycache__` beside this file.
"""

from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Ints, Mask
from riskspark.kernels.jit import called

FATHER, MOTHER, CHILD = range(3)
"""The roles of a mating's members."""
NONE = -1

PERSON, ROLE, LOOP = range(3)
"""The columns of a route's links. `LOOP` is the number of the loop that is cut at this link, or `NONE`."""
_MATING, _NEXT_OF_PERSON, _NEXT_OF_MATING = range(2, 5)
"""The columns of an edge, after `PERSON` and `ROLE`. The last two chain the edges of a person or a mating."""
_FIRST_OF_PERSON, _FIRST_OF_MATING, _QUEUE = range(5, 8)
"""Row i of the same array also has the first edge of person i and of mating i, and place i of the queue."""


class Graph(NamedTuple):
    """Several pedigrees side by side. People and matings are numbered through all of them."""

    starts: Ints
    """Pedigree k has the people from `starts[k]` up to `starts[k + 1]`."""
    mating_starts: Ints
    """It has the matings from `mating_starts[k]` up to `mating_starts[k + 1]`."""
    parents: Ints
    """The two parents, as [mating, father or mother]."""
    born_of: Ints
    """The mating of which each person is a child, or `NONE` for a founder."""
    target: Ints
    """The person in each pedigree whose genotype is wanted."""


class Route(NamedTuple):
    """The matings of one pedigree, outwards from its target. Its people are numbered from 0."""

    links: Ints
    """A row for each member of each mating. A mating's first link is to the member nearest the target."""
    starts: Ints
    """Mating j of the route has the links from `starts[j]` up to `starts[j + 1]`."""
    search: Ints
    """Room for the search. It is one array, because compiled code pays for each array that it is handed."""


def empty_route(graph: Graph) -> Route:
    """Return a route with room for the largest of the pedigrees."""
    most_edges = int((2 * np.diff(graph.mating_starts) + np.diff(graph.starts)).max(initial=0))
    return Route(
        links=np.empty((most_edges, LOOP + 1), np.int64),
        starts=np.zeros(most_edges + 1, np.int64),
        search=np.empty((most_edges, _QUEUE + 1), np.int64),
    )


@called
def list_edges(graph: Graph, pedigree: int, route: Route) -> None:
    """Write the edges of one pedigree into `route.search`, chained by person and by mating."""
    search = route.search
    first_person = graph.starts[pedigree]
    people = graph.starts[pedigree + 1] - first_person
    first_mating = graph.mating_starts[pedigree]
    matings = graph.mating_starts[pedigree + 1] - first_mating
    for i in range(max(people, matings)):
        search[i, _FIRST_OF_PERSON] = NONE
        search[i, _FIRST_OF_MATING] = NONE

    # Each mating's edges to its two parents come first, and then each person's edge as a child.
    for edge in range(2 * matings + people):
        if edge < 2 * matings:
            mating = edge // 2
            role = edge % 2
            person = graph.parents[first_mating + mating, role] - first_person
        else:
            person = edge - 2 * matings
            role = CHILD
            mating = graph.born_of[first_person + person] - first_mating
            if mating < 0:  # a founder
                continue
        search[edge, PERSON] = person
        search[edge, ROLE] = role
        search[edge, _MATING] = mating
        search[edge, _NEXT_OF_PERSON] = search[person, _FIRST_OF_PERSON]
        search[edge, _NEXT_OF_MATING] = search[mating, _FIRST_OF_MATING]
        search[person, _FIRST_OF_PERSON] = edge
        search[mating, _FIRST_OF_MATING] = edge


@called
def find_route(graph: Graph, pedigree: int, reached: Mask, route: Route) -> int:
    """Fill in the route of a pedigree whose edges have just been listed, and return its number of matings.

    Everyone who is linked to the target is marked in `reached`. The others are left off the route.
    """
    links, starts, search = route
    first_person = graph.starts[pedigree]
    reached[graph.target[pedigree]] = True
    search[0, _QUEUE] = graph.target[pedigree] - first_person
    queued = 1
    visited = link = matings = loops = 0

    while visited < queued:
        nearest = search[visited, _QUEUE]
        visited += 1
        next_edge = search[nearest, _FIRST_OF_PERSON]
        while next_edge >= 0:
            edge = next_edge
            next_edge = search[edge, _NEXT_OF_PERSON]
            mating = search[edge, _MATING]
            other_edge = search[mating, _FIRST_OF_MATING]
            if other_edge < 0:
                continue
            search[mating, _FIRST_OF_MATING] = NONE  # so that no other member lists this mating again

            links[link, PERSON] = nearest
            links[link, ROLE] = search[edge, ROLE]
            links[link, LOOP] = NONE
            link += 1
            while other_edge >= 0:
                if other_edge != edge:
                    member = search[other_edge, PERSON]
                    links[link, PERSON] = member
                    links[link, ROLE] = search[other_edge, ROLE]
                    if reached[first_person + member]:
                        links[link, LOOP] = loops
                        loops += 1
                    else:
                        links[link, LOOP] = NONE
                        reached[first_person + member] = True
                        search[queued, _QUEUE] = member
                        queued += 1
                    link += 1
                other_edge = search[other_edge, _NEXT_OF_MATING]
            matings += 1
            starts[matings] = link
    return matings
