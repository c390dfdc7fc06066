"""Each woman's relatives as a graph of people and matings, with whatever is wrong with it."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from riskspark.core.arrays import Ints, Mask
from riskspark.inputs.looking_back import look_back
from riskspark.inputs.people import People
from riskspark.inputs.relatives import FEMALE, MALE, UNKNOWN, YES, Relatives, read_relatives, reject_families
from riskspark.kernels.peeling import Graph

MOST_RELATIVES = 2000
SMALL_FAMILY = 100
"""Up to this many people, two loops are solved; in a larger family, one. Each takes 27 times as long."""


@dataclass(frozen=True)
class Pedigrees:
    """A pedigree for each woman. One who was rejected has only herself in it."""

    relatives: Relatives
    graph: Graph
    node: Ints
    """Each row's person in the graph, or -1. Identical twins are one person."""
    ashkenazi: Mask
    """For each person in the graph."""
    most_loops: Ints


def _find(keys: Ints, wanted: Ints) -> Ints:
    """The first place of each wanted key, or -1."""
    order = np.argsort(keys, kind="stable")
    at = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
    return np.where(keys[at] == wanted, at, -1)


def _in_a_cycle(father: Ints, mother: Ints) -> Mask:
    """Those who are their own ancestors, or who link two who are."""
    left = np.arange(len(father))
    while True:
        inside = np.zeros(len(father) + 1, dtype=bool)  # the last stands for no parent
        inside[left] = True
        is_parent = np.zeros_like(inside)
        is_parent[father[left]] = is_parent[mother[left]] = True
        stay = is_parent[left] & (inside[father[left]] | inside[mother[left]])
        if stay.all():
            return inside[:-1]
        left = left[stay]


class _Links:
    """The rows of each row's parents and first twin, or -1, after rejecting the families that cannot be."""

    def __init__(self, women: People, rows: Relatives, names: pa.Array | None) -> None:
        self._names, self._women, self._rows, index = names, women, rows, np.arange(len(rows.woman))
        self.codes = max(part.max() for part in (rows.person, rows.father, rows.mother, rows.twin)) + 2
        own, father, mother, twin = (
            rows.woman * self.codes + code + 1 for code in (rows.person, rows.father, rows.mother, rows.twin)
        )
        large = np.bincount(rows.woman)[rows.woman] > MOST_RELATIVES
        self._refuse(
            large & rows.is_her, "family_id", f"over {MOST_RELATIVES:,} people: leave out distant relatives"
        )
        same, self.father, self.mother = _find(own, np.stack([own, father, mother]))
        self.father[rows.father < 0] = self.mother[rows.mother < 0] = -1
        self._refuse(same != index, "person_id", "duplicate id in the family: keep one row for each relative")
        is_father, is_mother = (np.isin(index, parent) for parent in (self.father, self.mother))
        self._refuse(is_mother & (rows.sex == MALE), "sex", "a mother is male: check her sex, and mother_id")
        self._refuse(
            is_father & (rows.sex == FEMALE), "sex", "a father is female: check his sex, and father_id"
        )
        both = (rows.father >= 0) & np.isin(father, mother[rows.mother >= 0])
        self._refuse(both, "father_id", "this person's father is also someone's mother: check both ids")
        self._refuse(rows.is_her & ((rows.sex == MALE) | is_father), "sex", "a man: the model is for women")
        rows.sex[:] = np.where(is_mother | rows.is_her, FEMALE, np.where(is_father, MALE, rows.sex))
        self._refuse(
            (rows.affected[1] == YES) & (rows.sex == MALE), "ovarian_cancer", "in a man: check his sex"
        )
        reason = "she has had breast cancer by entry, and the model is for women who have not: leave her out"
        self._refuse(rows.is_her & (rows.affected[0] == YES), "breast_cancer", reason)

        self.twin = np.where(rows.twin < 0, index, _find(twin, twin))
        sexes = np.bincount(self.twin, rows.sex == MALE, len(index)) * np.bincount(
            self.twin, rows.sex == FEMALE, len(index)
        )
        differ = (father != father[self.twin]) | (mother != mother[self.twin]) | (sexes[self.twin] > 0)
        self._refuse(differ, "twin_id", "identical twins differ in sex or parents: check them")
        for parent in (self.father, self.mother):
            parent[parent >= 0] = self.twin[parent[parent >= 0]]
        self._refuse(
            _in_a_cycle(self.father, self.mother), "person_id", "their own ancestor: check the parents' ids"
        )

    def _refuse(self, rows: Mask, column: str, reason: str) -> None:
        if (names := self._names) is not None and (
            rows := rows & self._women.rejections.accepted[self._rows.woman]
        ).any():
            reject_families(
                self._women,
                self._rows.woman[rows],
                column,
                reason,
                names.take(pa.array(self._rows.person[rows])),
            )


def _ashkenazi(graph: Graph, said: Ints) -> Mask:
    """A yes passes up to parents with no answer, unless one says yes; hers goes to all with none."""
    hers, rising = said[graph.target] == YES, np.flatnonzero(said == YES)
    while len(rising := rising[graph.born_of[rising] >= 0]):
        parents = graph.parents[graph.born_of[rising]]
        parents = parents[(said[parents] != YES).all(axis=1)]
        rising = np.unique(parents[said[parents] == UNKNOWN])
        said[rising] = YES
    return np.where(said == UNKNOWN, np.repeat(hers, np.diff(graph.starts)), said == YES)


def read_pedigrees(women: People) -> Pedigrees:
    rows, names = read_relatives(women)
    look_back(women, rows)
    links, count = _Links(women, rows, names), len(women)
    kept = women.rejections.accepted[rows.woman]
    distinct = np.flatnonzero(kept & (links.twin == np.arange(len(kept))))
    children = distinct[(rows.father[distinct] >= 0) | (rows.mother[distinct] >= 0)]

    # A parent without a row is an unknown founder. The children of one parent and a blank share one.
    sides = []
    for role, (named, other) in enumerate(((rows.father, rows.mother), (rows.mother, rows.father))):
        key = np.where(named >= 0, named, other + (1 + role) * links.codes)[children]
        sides.append(rows.woman[children] * 3 * links.codes + key)
    parents, unlisted = (
        np.stack([links.father[children], links.mother[children]], axis=1),
        np.stack(sides, axis=1),
    )
    strangers, stranger = np.unique(unlisted[parents < 0], return_inverse=True)
    rejected = np.flatnonzero(~women.rejections.accepted)
    woman = np.concatenate([rows.woman[distinct], strangers // (3 * links.codes), rejected])
    place = np.argsort(np.argsort(woman, kind="stable"))

    node = np.full(len(kept), -1)
    node[distinct] = place[: len(distinct)]
    node = node[links.twin]
    couples = node[parents]
    couples[parents < 0] = place[len(distinct) + stranger]
    matings, mating = np.unique(couples[:, 0] * len(woman) + couples[:, 1], return_inverse=True)
    born_of = np.full(len(woman), -1)
    born_of[node[children]] = mating
    starts = np.append(0, np.cumsum(np.bincount(woman, minlength=count)))
    target, her = starts[:-1].copy(), kept & rows.is_her
    target[rows.woman[her]] = node[her]
    pairs = np.column_stack(np.divmod(matings, len(woman)))
    graph = Graph(starts, np.searchsorted(pairs[:, 0], starts), pairs, born_of, target)

    said = np.zeros(len(woman), dtype=np.int64)
    np.maximum.at(said, node[kept], rows.ashkenazi[kept])
    unlinked = ((rows.father >= 0) & (links.father < 0)) | ((rows.mother >= 0) & (links.mother < 0))
    rows.note(women, unlinked & rows.in_table, "A parent with no row in the pedigree was taken as unknown")
    rows.note(
        women, links.twin != np.arange(len(kept)), "Relatives with one twin_id were taken as identical twins"
    )
    return Pedigrees(
        rows, graph, node, _ashkenazi(graph, said), np.where(np.bincount(rows.woman) <= SMALL_FAMILY, 2, 1)
    )
