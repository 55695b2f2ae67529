"""The symbolic half of sparse Cholesky: an ordering, dense fronts, and a schedule of few distinct shapes."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from jaxepi.laplace.solvers.base import Pattern
from jaxepi.laplace.solvers.host.ordering import eliminate

_SMALLEST_FRONT = 20
_MOST_ELEMENTS_PER_STEP = 250_000


@dataclass
class Front:
    """Variables that are eliminated together, and the later ones that this touches."""

    pivots: list[int]
    boundary: set[int]
    children: list["Front"] = field(default_factory=list)
    zeros: int = 0
    grade: int = 0
    height: int = 0

    def absorb(self, child: "Front") -> bool:
        """Take over a child's pivots, if the zeros that must then be stored are few enough."""
        pivots = len(self.pivots) + len(child.pivots)
        gap = len(self.pivots) + len(self.boundary) - len(child.boundary)
        zeros = self.zeros + child.zeros + len(child.pivots) * gap
        share = zeros / (pivots * (pivots + 1) / 2 + pivots * len(self.boundary))
        if share > (0.7 if pivots <= 8 else 0.4 if pivots <= 32 else 0.15 if pivots <= 128 else 0.03):
            return False
        self.pivots, self.zeros = child.pivots + self.pivots, zeros
        self.children += child.children
        return True


@dataclass(frozen=True)
class Group:
    """Fronts padded to one shape. Those of a step are independent of each other."""

    steps: list[list[Front]]
    width: int
    pivots: int
    boundary: int

    @property
    def cost(self) -> float:
        """In elementwise operations: an indexed update costs several, a matrix product far less."""
        front = self.pivots + self.boundary
        return len(self.steps) * self.width * (4 * self.boundary**2 + front**2 * self.pivots / 8 + 1000)


def schedule(pattern: Pattern) -> list[Group]:
    """Groups in the order of elimination. Each becomes one compiled loop, so there are few."""
    by_grade: dict[int, list[Front]] = defaultdict(list)
    fronts = _fronts(pattern)
    for front in fronts:
        size = len(front.pivots) + len(front.boundary)
        # A front is never in an earlier group than its children.
        front.grade = max([((size - 1) // _SMALLEST_FRONT).bit_length(), *(c.grade for c in front.children)])
        front.height = max((c.height + 1 for c in front.children if c.grade == front.grade), default=0)
        by_grade[front.grade].append(front)
    # The largest root has many pivots and no boundary, so padding others to its shape would be wasteful.
    root = max((front for front in fronts if not front.boundary), key=lambda front: len(front.pivots))
    members = [[front for front in by_grade[grade] if front is not root] for grade in sorted(by_grade)]
    return [_group(fronts) for fronts in [*members, [root]] if fronts]


def _group(fronts: list[Front]) -> Group:
    pivots, boundary = max(len(f.pivots) for f in fronts), max(len(f.boundary) for f in fronts)
    levels: dict[int, list[Front]] = defaultdict(list)
    for front in fronts:
        levels[front.height].append(front)
    width = max(1, min(len(fronts) // (4 * len(levels)), _MOST_ELEMENTS_PER_STEP // (pivots + boundary) ** 2))
    steps = [levels[h][at : at + width] for h in sorted(levels) for at in range(0, len(levels[h]), width)]
    return Group(steps, width, pivots, boundary)


def _fronts(pattern: Pattern) -> list[Front]:
    """Children come before their parents."""
    graph, rank = pattern.matrix(), np.argsort(eliminate(pattern).order)
    rank_of = rank.tolist().__getitem__
    waiting: dict[int, list[Front]] = defaultdict(list)
    fronts: dict[int, Front] = {}
    for variable in np.argsort(rank).tolist():
        neighbours = graph.indices[graph.indptr[variable] : graph.indptr[variable + 1]]
        children = sorted(waiting.pop(variable, []), key=lambda child: -len(child.boundary))
        boundary = set(neighbours[rank[neighbours] > rank[variable]].tolist())
        front = Front([variable], boundary.union(*(child.boundary for child in children)) - {variable})
        for child in children:
            if front.absorb(child):
                del fronts[child.pivots[-1]]
            else:
                front.children.append(child)
        fronts[variable] = front
        if front.boundary:
            waiting[min(front.boundary, key=rank_of)].append(front)
    return list(fronts.values())
