"""Counting numbers: the weights with which local entropies stand in for that of the whole plan.

The entropy of a plan of total 1 is replaced by

    sum_F c_F H(b_F) + sum_j c_j H(b_j) + sum_{j in F} c_jF (H(b_F) - H(b_j)),

which is strictly concave if `c_F > 0`, `c_j >= 0` and `c_jF >= 0`.
"""

import collections
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._graph.junction_tree import Scope

# A user's numbers, as pairs of a key and a value.
Given = tuple[tuple[Any, float], ...]

# The spanning forests that are averaged, unless more are needed to cover every factor.
_FORESTS = 32


class Counts(NamedTuple):
    factors: list[float]  # c_F
    nodes: list[float]  # c_j
    links: list[list[float]]  # c_jF, by factor and axis


def maximal(scopes: Iterable[Scope]) -> list[Scope]:
    """The scopes of two or more nodes that lie within no other."""
    kept: list[Scope] = []
    touching: dict[int, list[set[int]]] = collections.defaultdict(list)
    for scope in sorted((s for s in scopes if len(s) > 1), key=len, reverse=True):
        if not any(other.issuperset(scope) for other in min((touching[j] for j in scope), key=len)):
            kept.append(scope)
            for node in scope:
                touching[node].append(set(scope))
    return kept


def _spanning(size: int, factors: Sequence[Scope], order: Iterable[int]) -> list[int]:
    """The factors that close no loop when they are taken in this order."""
    parent = list(range(size))

    def root(node: int) -> int:
        while parent[node] != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node

    chosen = []
    for k in order:
        roots = {root(node) for node in factors[k]}
        if len(roots) == len(factors[k]):
            chosen.append(k)
            for other in roots:
                parent[other] = min(roots)
    return chosen


def is_forest(size: int, factors: Sequence[Scope]) -> bool:
    return len(_spanning(size, factors, range(len(factors)))) == len(factors)


def _trees(size: int, factors: Sequence[Scope]) -> list[list[tuple[int, int]]]:
    """Each tree's vertices with their parents, root first. Factor `k` is vertex `size + k`."""
    neighbours: list[list[int]] = [[] for _ in range(size)] + [list(scope) for scope in factors]
    for k, scope in enumerate(factors):
        for node in scope:
            neighbours[node].append(size + k)
    trees, seen = [], set()
    for start in range(size):
        if start not in seen:
            tree = [(start, -1)]
            for vertex, parent in tree:
                tree.extend((other, vertex) for other in neighbours[vertex] if other != parent)
            seen.update(vertex for vertex, _ in tree)
            trees.append(tree)
    return trees


def on_forest(size: int, factors: Sequence[Scope], shares: Sequence[float] | None = None) -> Counts:
    """Haasler et al.'s Proposition 1: `c_jF` is the weight on `j`'s side of the link to `F`.

    `shares` lists `c_j`, then `c_F`, up to a factor in each tree. By default factors share equally.
    """
    weights = [0.0] * (size + len(factors))
    links = [[0.0] * len(scope) for scope in factors]
    for tree in _trees(size, factors):
        own = {
            v: float(v >= size or len(tree) == 1) if shares is None else shares[v] for v, _ in tree
        }
        whole = math.fsum(own.values())
        below = {vertex: share / whole for vertex, share in own.items()}
        for vertex, parent in reversed(tree):
            weights[vertex] = own[vertex] / whole
            if vertex >= size:
                links[vertex - size][factors[vertex - size].index(parent)] = max(
                    0.0, 1 - below[vertex]
                )
            elif parent >= 0:
                links[parent - size][factors[parent - size].index(vertex)] = below[vertex]
            if parent >= 0:
                below[parent] += below[vertex]
    return Counts(weights[size:], weights[:size], links)


def default_counts(size: int, factors: Sequence[Scope]) -> Counts:
    """Proposition 1's numbers, averaged over spanning forests that use the factors evenly.

    Each forest's entropy bounds the plan's from above, and so does the average.
    """
    if is_forest(size, factors):
        return on_forest(size, factors)
    uses, own, nodes = np.zeros(len(factors)), np.zeros(len(factors)), np.zeros(size)
    links, rounds = [np.zeros(len(scope)) for scope in factors], 0
    while uses.min() == 0 or (rounds < _FORESTS and uses.min() < uses.max()):
        chosen = _spanning(size, factors, np.argsort(uses, kind="stable").tolist())
        counts = on_forest(size, [factors[k] for k in chosen])
        uses[chosen] += 1
        own[chosen] += counts.factors
        nodes += counts.nodes
        for k, link in zip(chosen, counts.links, strict=True):
            links[k] += link
        rounds += 1
    return Counts(
        (own / rounds).tolist(), (nodes / rounds).tolist(), [(x / rounds).tolist() for x in links]
    )


def is_exact(factors: Sequence[Scope], counts: Counts) -> bool:
    """Whether the numbers give the entropy itself: they add up to Bethe's, on a forest."""
    excess = [count - 1 for count in counts.nodes]
    for scope, own, links in zip(factors, counts.factors, counts.links, strict=True):
        excess.append(own + sum(links) - 1)
        for node, link in zip(scope, links, strict=True):
            excess[node] += 1 - link
    return max(map(abs, excess)) < 1e-9 and is_forest(len(counts.nodes), factors)


def _is_link(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and isinstance(key[1], tuple)


def as_given(counting: Any) -> Given:
    """A user's numbers in a hashable form, checked as far as that needs no graph."""
    if not isinstance(counting, Mapping):
        raise ValueError(
            "counting must be a dict by factor, by node and by (node, factor), "
            f"not {type(counting).__name__}."
        )
    pairs = []
    for key, value in counting.items():
        try:
            number = float(value) if isinstance(value, numbers.Real) else float(value.item())
        except (AttributeError, TypeError, ValueError):
            raise ValueError(
                f"The counting number of {key!r} must be one number that is known under jit, "
                f"not {value!r}."
            ) from None
        is_factor = isinstance(key, tuple) and not _is_link(key)
        if not 0 <= number < math.inf or (is_factor and number == 0):
            raise ValueError(
                f"The counting number of {key!r} is {number}. For a convex problem, make it "
                f"finite and {'positive' if is_factor else 'at least 0'}."
            )
        pairs.append((key, number))
    return tuple(pairs)


def given_counts(names: Sequence[Any], factors: Sequence[Scope], given: Given) -> Counts:
    """A user's numbers on a graph. On a forest, Proposition 1 supplies `c_jF` if none is given."""
    size, labels = len(names), [tuple(names[node] for node in scope) for scope in factors]
    places: dict[Any, tuple[int, int | None]] = {name: (j, None) for j, name in enumerate(names)}
    for k, label in enumerate(labels):
        places[frozenset(label)] = size + k, None
        places.update({(name, frozenset(label)): (k, axis) for axis, name in enumerate(label)})

    linked = {node for scope in factors for node in scope}
    shares = [float(node not in linked) for node in range(size)] + [0.0] * len(factors)
    links, seen = [[0.0] * len(scope) for scope in factors], set()
    for key, number in given:
        name = frozenset(key) if isinstance(key, tuple) else key
        name = (key[0], frozenset(key[1])) if _is_link(key) else name
        if name not in places:
            known = ", ".join(map(repr, labels[:6])) + ", ..." * (len(labels) > 6)
            raise ValueError(
                f"The counting number of {key!r} names no node, factor or (node, factor). The "
                f"factors are the scopes of several nodes that lie within no other: {known}."
            )
        if name in seen:
            raise ValueError(f"The counting number of {key!r} is given twice. Keep one.")
        seen.add(name)
        index, axis = places[name]
        if axis is None:
            shares[index] = number
        else:
            links[index][axis] = number
    for vertex, label in enumerate([*names, *labels]):
        if shares[vertex] == 0 and vertex not in linked:
            raise ValueError(f"{label!r} needs a positive counting number. Add one to counting.")

    if any(_is_link(key) for key, _ in given) or not is_forest(size, factors):
        return Counts(shares[size:], shares[:size], links)
    for tree in _trees(size, factors):
        if abs((whole := math.fsum(shares[vertex] for vertex, _ in tree)) - 1) > 1e-6:
            raise ValueError(
                f"The counting numbers of the tree around {names[tree[0][0]]!r} add up to "
                f"{whole:.7g}. Make them add up to 1, or give those of (node, factor) too."
            )
    return on_forest(size, factors, shares)
