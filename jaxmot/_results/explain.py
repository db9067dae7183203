"""Says where a solve failed: which scopes and states, and by how much. It runs in NumPy."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.arrays import constant
from .._core.status import ENTROPIC, Remedies, Status
from .._graph.junction_tree import Scope
from .._penalties.base import AbstractJointPenalty, AbstractPenalty
from .._penalties.moments import Moments, by_sum, given_axes
from .._problem.layout import Layout, member
from .._problem.problem import Problem, can_extend, layout_of, penalty_stores
from .._problem.terms import ROUNDED, total_slack

# How many scopes are named, and how many states of each.
_SHOWN = 3
# A solve that is infeasible within so many steps has a state that no mass can reach.
_AT_ONCE = 32


class _Scope(NamedTuple):
    scope: Scope
    key: Any
    penalties: list[AbstractPenalty]
    lower: np.ndarray
    upper: np.ndarray


class Reading(NamedTuple):
    """What a solution's last state tells, whatever its status."""

    epsilon: float
    potentials: dict[Scope, Any]
    marginal: Callable[[Scope], Any]
    steps: int


def remedies(problem: Problem, is_offered: bool) -> Remedies:
    """`is_offered` tells whether the solver could still turn to extended precision."""
    is_exact = can_extend(problem)
    # The potentials of penalties on whole marginals gain no digits.
    is_plain = not any(isinstance(x, AbstractJointPenalty) for x in penalty_stores(problem))
    return ENTROPIC._replace(
        can_extend=is_exact and is_plain and is_offered, has_approximate_cost=not is_exact
    )


def _scopes(problem: Problem) -> list[_Scope]:
    found = {}
    for key, scope, store, row in layout_of(problem).penalties:
        penalty = member(jax.device_get(penalty_stores(problem)[store]), row)
        found.setdefault(scope, (key, []))[1].append(penalty)
    scopes = []
    for scope, (key, penalties) in found.items():
        shape = layout_of(problem).shape(scope)
        lower, upper = (
            np.stack([np.broadcast_to(np.asarray(p.bounds()[k], float), shape) for p in penalties])
            for k in (0, 1)
        )
        scopes.append(_Scope(scope, key, penalties, lower.max(0), upper.min(0)))
    return scopes


def _state(layout: Layout, scope: Sequence[int], flat: int) -> str:
    sizes = [math.prod(layout.shapes[node]) for node in scope]
    names = []
    for node, index in zip(scope, np.unravel_index(flat, sizes) if sizes else (), strict=True):
        axis, shape = layout.labels[node], layout.shapes[node]
        cell = tuple(map(int, np.unravel_index(index, shape)))
        names.append(axis.labels[index] if axis else cell[0] if len(cell) == 1 else cell)
    return "the total" if not names else f"state {names[0] if len(names) == 1 else tuple(names)!r}"


def _largest(values: np.ndarray) -> list[int]:
    order = np.argsort(-values.ravel(), kind="stable")[:_SHOWN]
    return [int(k) for k in order if values.ravel()[k] > 0]


def _contradictions(layout: Layout, scopes: list[_Scope], slack: float) -> Iterator[str]:
    """Pairs of scopes whose bounds disagree on the nodes that they share, or on the total."""

    def on(bound: np.ndarray, scope: Scope, shared: list[int]) -> np.ndarray:
        table = bound.reshape([math.prod(layout.shapes[node]) for node in scope])
        return np.einsum(table, range(len(scope)), [scope.index(node) for node in shared])

    needs, allows = (
        max(scopes, key=lambda x: x.lower.sum()),
        min(scopes, key=lambda x: x.upper.sum()),
    )
    touching: dict[int, list[_Scope]] = {}
    for x in scopes:
        for node in x.scope:
            touching.setdefault(node, []).append(x)
    pairs = {
        (a.scope, b.scope): (a, b) for xs in touching.values() for a in xs[:32] for b in xs[:32]
    }
    for a, b, shared in (
        (needs, allows, []),
        *((a, b, [node for node in a.scope if node in b.scope]) for a, b in pairs.values()),
    ):
        least, most = on(a.lower, a.scope, shared), on(b.upper, b.scope, shared)
        for k in _largest(least - most * (1 + slack))[:1]:
            place = _state(layout, shared, k)
            if shared:
                place += f" of {', '.join(repr(layout.names[node]) for node in shared)}"
            yield (
                f"For {place}, the penalty on {a.key!r} asks for at least "
                f"{least.ravel()[k]:.6g}, and the one on {b.key!r} allows at most "
                f"{most.ravel()[k]:.6g}."
            )


def _asked(x: _Scope, mass: np.ndarray, potential: Any, epsilon: float) -> np.ndarray:
    """What the penalties want of a marginal. For a list of them, only the bounds are told."""
    is_simple = len(x.penalties) == 1 and not isinstance(x.penalties[0], AbstractJointPenalty)
    if potential is None or not is_simple or x.penalties[0].is_fixed:
        return np.clip(mass, x.lower, x.upper)
    cavity = np.log(mass) - np.asarray(potential, float) / epsilon
    dtype = potential.dtype
    with jax.numpy_dtype_promotion("standard"):
        start = constant(np.where(np.isfinite(cavity), cavity, 0), dtype)
        wanted = np.exp(np.asarray(x.penalties[0].log_prox(start, constant(epsilon, dtype)), float))
    return np.where(np.isfinite(cavity), wanted, np.clip(mass, x.lower, x.upper))


def places(problem: Problem, status: Status, read: Callable[[], Reading]) -> list[str]:
    """A few sentences on the scopes and states that are furthest from what is asked of them."""
    layout = layout_of(problem)
    if status == Status.INVALID_INPUT or not layout.penalties:
        return []
    with np.errstate(all="ignore"):
        scopes = _scopes(problem)
        slack = total_slack([p.bounds()[0] for x in scopes for p in x.penalties])
        if lines := list(itertools.islice(_contradictions(layout, scopes, slack), _SHOWN)):
            return [*lines, ROUNDED]
        if lines := list(itertools.islice(_sums_out_of_reach(layout, scopes), _SHOWN)):
            return lines
        return list(_residuals(layout, read(), scopes, status))


class _HardSums(NamedTuple):
    """One `Moments`. Its bounds are `(k, rows)`, and infinite where a sum is soft."""

    x: _Scope
    penalty: Moments
    features: np.ndarray  # (k, rows, columns)
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def of(x: _Scope, p: Moments) -> "_HardSums":
        shape = x.lower.shape
        features = [_rows(p, np.broadcast_to(row, shape)) for row in np.asarray(p.features, float)]
        ends = (p.lower, p.upper) if p.target is None else (p.target, p.target)
        lower, upper, weight = (
            by_sum(p, np.asarray(y, float), shape[slice(*given_axes(p))]).reshape(len(features), -1)
            for y in (*ends, p.weight)
        )
        lower, upper = np.where(weight == np.inf, [lower, upper], [[[-np.inf]], [[np.inf]]])
        return _HardSums(x, p, np.stack(features), lower, upper)

    def name(self, layout: Layout, flat: int) -> str:
        feature, row = divmod(flat, self.lower.shape[1])
        node = self.penalty.given
        given = "" if node is None else f", given {_state(layout, layout.scope(node), row)},"
        return f"the sum of feature {feature}{given}"


def _rows(p: Moments, table: np.ndarray) -> np.ndarray:
    """A row for each state of the node `given`."""
    axes = range(*given_axes(p))
    rows = math.prod(table.shape[k] for k in axes)
    return np.moveaxis(table, axes, range(len(axes))).reshape(rows, -1)


def _hard_sums(x: _Scope) -> list[_HardSums]:
    return [_HardSums.of(x, p) for p in x.penalties if isinstance(p, Moments)]


def _largest_sums(features: np.ndarray, entries: Sequence, totals: Sequence) -> np.ndarray:
    """A bound on each sum, from the least and most mass of each entry and of each row."""

    def most(factor: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
        return np.where(factor > 0, factor * upper, np.where(lower > 0, factor * lower, 0))

    top = np.where(entries[1] > 0, features, -np.inf).max(2)
    return np.minimum(most(features, *entries).sum(2), most(top, *totals))


def _sums_out_of_reach(layout: Layout, scopes: list[_Scope]) -> Iterator[str]:
    """Sums that cannot be met even alone. They drag the others along, so they are named first."""
    least, most = max(x.lower.sum() for x in scopes), min(x.upper.sum() for x in scopes)
    by_scope = {x.scope: (x.lower.ravel(), x.upper.ravel()) for x in scopes}
    for sums in (sums for x in scopes for sums in _hard_sums(x)):
        p, totals = sums.penalty, (least, most)
        if p.given is not None:
            own = by_scope.get(layout.scope(p.given), (0, most))
            totals = own[0], np.minimum(own[1], most)
        entries = _rows(p, sums.x.lower), _rows(p, sums.x.upper)
        for sign, bound, words in ((1, sums.lower, "at most"), (-1, sums.upper, "at least")):
            reach = sign * _largest_sums(sign * sums.features, entries, totals)
            gaps = sign * (bound - reach) / (np.abs(bound) + np.abs(reach))
            for k in _largest(np.nan_to_num(gaps) - 1e-5):
                yield (
                    f"On {sums.x.key!r}, {sums.name(layout, k)} is {words} "
                    f"{reach.ravel()[k] + 0:.6g} with the masses that are allowed, and cannot be "
                    f"{bound.ravel()[k]:.6g}. Change its target or bound."
                )


def _missed_sums(layout: Layout, scopes: list[_Scope], masses: list[np.ndarray]) -> Iterator[str]:
    """The sums of each hard `Moments` that are furthest from their bounds."""
    for x, mass in zip(scopes, masses, strict=True):
        for sums in _hard_sums(x):
            terms = sums.features * _rows(sums.penalty, mass)
            found = terms.sum(2)
            allowed = np.clip(found, sums.lower, sums.upper)
            sizes = (np.abs(terms).sum(2) + np.abs(allowed)).sum(1, keepdims=True)
            missed = [
                f"{sums.name(layout, k)} is {found.ravel()[k]:.6g} for {allowed.ravel()[k]:.6g}"
                for k in _largest(np.nan_to_num(np.abs(found - allowed) / sizes) - 1e-5)
            ]
            if missed:
                caveat = " Sums that conflict can pull others off too." * (len(terms) > 1)
                yield f"On {x.key!r}, {'; '.join(missed)}.{caveat}"


def _residuals(
    layout: Layout, last: Reading, scopes: list[_Scope], status: Status
) -> Iterator[str]:
    epsilon, potentials = last.epsilon, last.potentials
    masses = [np.asarray(last.marginal(x.scope), float) for x in scopes]
    if status == Status.INFEASIBLE:
        starved = [
            (x, _largest(x.lower * ~(mass > 0))) for x, mass in zip(scopes, masses, strict=True)
        ]
        if len(starved := [pair for pair in starved if pair[1]]) and last.steps <= _AT_ONCE:
            for x, states in starved[:_SHOWN]:
                names = ", ".join(_state(layout, x.scope, k) for k in states)
                yield (
                    f"On {x.key!r}, no mass can reach {names}, which must have some: the costs or "
                    "the other constraints forbid every entry there. Allow one, or ask for zero."
                )
            return

    yield from itertools.islice(_missed_sums(layout, scopes, masses), _SHOWN)
    found = []
    for x, mass in zip(scopes, masses, strict=True):
        asked = _asked(x, mass, potentials.get(x.scope), epsilon)
        gaps = np.nan_to_num(np.abs(mass - asked) / (mass.sum() or 1), posinf=1)
        found.append((gaps.sum(), x, mass.ravel(), asked.ravel(), gaps))
    for size, x, mass, asked, gaps in sorted(found, key=lambda x: -x[0])[:_SHOWN]:
        if size > 0.01 * max(x[0] for x in found):
            states = (
                f"{_state(layout, x.scope, k)} has {mass[k]:.6g} for {asked[k]:.6g}"
                + (
                    f" ({mass[k] / asked[k]:.0%})"
                    if abs(mass[k] - asked[k]) > 0.01 * asked[k] > 0
                    else ""
                )
                for k in _largest(gaps)
            )
            yield f"On {x.key!r} the error is {size:.2g} of the mass: {'; '.join(states)}."

    prices = [
        (-price.ravel()[k], x, k)
        for x in scopes
        if x.scope in potentials and (x.lower < x.upper).any()
        for price in [np.where((x.upper > 0) & (x.upper < np.inf), potentials[x.scope], 0)]
        for k in _largest(-price)[:1]
    ]
    if status != Status.CONVERGED and prices and max(x[0] for x in found) > 1e-3:
        worst = sorted(prices, key=lambda x: -x[0])[:_SHOWN]
        names = "; ".join(f"{_state(layout, x.scope, k)} on {x.key!r}" for _, x, k in worst)
        yield f"The upper bounds that press hardest are at {names}. They may be too tight."
