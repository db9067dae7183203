"""Reads and checks the costs and penalties that a user gives to `Problem`."""

import functools
import math
import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._core.arrays import is_traced, on_host
from .._core.status import require
from .._costs.base import AbstractCost
from .._costs.dense import Dense
from .._inputs.arrays import as_cost_array, warn_of_rounding
from .._inputs.labels import NO_TAGS, Tags, tags_of
from .._inputs.uniform import with_states
from .._penalties.base import AbstractPenalty, Place, fitted, node_shapes, parameter_shapes
from .layout import Entry, Row, member, outline
from .scopes import Node, NodeShapes, as_nodes

ROUNDED = (
    "If the numbers are rounded, give each half a unit either way: "
    "Box(np.maximum(masses - 0.5, 0), masses + 0.5)."
)
_ONE_TOTAL = (
    "A plan has one total, which all of its marginals share, soft ones too. Divide each by its "
    "sum. For a population that grows or shrinks, use trajectories. For mass that may stay behind, "
    "use supervised."
)


def total_slack(targets: Sequence[Any]) -> float:
    """The relative difference between fixed totals that rounding can explain."""
    eps = max(float(jax.numpy.finfo(x).eps) for x in {jax.numpy.result_type(x) for x in targets})
    return 5e-7 if eps < 1e-10 else max(2e-5, 2 * eps)


class Term(NamedTuple):
    key: Any
    nodes: tuple[Node, ...]
    store: Any
    row: int | None

    def named(self, kind: str) -> str:
        return f"The {kind} on {self.key!r}"


def _term(key: Any, value: Any) -> Term:
    store, row = (value.stack, value.index) if isinstance(value, Row) else (value, None)
    nodes = as_nodes(key)
    return Term(nodes if isinstance(key, tuple) else nodes[0], nodes, store, row)


def distinct_stores(terms: Sequence[Term]) -> list[Any]:
    return list({id(term.store): term.store for term in terms}.values())


def _is_object(value: Any) -> bool:
    return isinstance(value, AbstractCost | Row)


def _listed(value: Any) -> list[Any]:
    mixed = isinstance(value, list | tuple) and any(map(_is_object, value))
    return list(value) if mixed else [value]


def _objects(costs: Mapping[Any, Any]) -> list[Term]:
    return [_term(key, x) for key, value in costs.items() for x in _listed(value) if _is_object(x)]


def coordinates(costs: Mapping[Any, Any]) -> Tags:
    """The labels of the points' columns, for the first terms that `read_costs` returns."""
    rows = (filter(None, tags_of(x.store)) for x in _objects(costs))
    return Tags(next((axes[0].columns for axes in x), None) for x in rows) or NO_TAGS


def read_costs(costs: Mapping[Any, Any], shapes: NodeShapes) -> list[Term]:
    terms = _objects(costs)
    # Cost objects come first, since only they can give a node the shape of a grid.
    for term in sorted(terms, key=lambda term: not isinstance(term.store, AbstractCost)):
        cost = outline(term.store, term.row)
        if isinstance(cost, AbstractCost):
            shapes.declare(term.nodes, cost.shapes, term.named("cost"))
        else:
            shapes.declare_array(term.nodes, cost.shape, term.named("cost"))

    sums: dict[tuple[int, ...], Array] = {}
    for key, value in costs.items():
        nodes, name = as_nodes(key), f"The cost on {key!r}"
        parts = [x for x in _listed(value) if not _is_object(x)]
        if parts and parts[0] is value and _lists_arrays(value, nodes, shapes):
            parts = list(value)
        if not parts:
            continue
        if (identity := tuple(map(id, parts))) not in sums:
            arrays = [as_cost_array(part, name) for part in parts]
            if len({array.shape for array in arrays}) > 1:
                raise ValueError(f"{name} lists arrays of several shapes. Give them one shape.")
            with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
                sums[identity] = functools.reduce(operator.add, arrays)
        shapes.declare_array(nodes, sums[identity].shape, name)
        terms.append(_term(key, sums[identity]))
    return terms


def _lists_arrays(value: Any, nodes: tuple[Node, ...], shapes: NodeShapes) -> bool:
    """Whether a value is a list of cost arrays, and not the nested list of one array."""
    shape, inner = (), value
    while isinstance(inner, list | tuple) and inner:
        shape, inner = (*shape, len(inner)), inner[0]
    if not shape:
        return False
    shape += tuple(getattr(inner, "shape", np.shape(inner)))
    if shapes.knows(nodes) and shape == shapes.joined(nodes):
        return False
    return len(shape) - 1 in (len(nodes), shapes.rank(nodes))


def read_penalties(penalties: Mapping[Any, Any], shapes: NodeShapes) -> list[Term]:
    terms = [
        _term(key, penalty)
        for key, value in penalties.items()
        for penalty in (value if isinstance(value, list | tuple) else [value])
    ]
    for term in terms:
        if not isinstance(term.store, AbstractPenalty):
            raise ValueError(
                f"{term.named('penalty')} is of type {type(term.store).__name__}. "
                "Pass a penalty, such as Fixed(masses) or KL(masses, weight)."
            )
        if (own := node_shapes(term.store)) is not None:
            shapes.declare(term.nodes, own, term.named("penalty"))
    # An axis of length 1 may be meant to broadcast, so it sizes a node only if nothing else does.
    for least in (2, 1):
        for term in terms:
            if not shapes.knows(term.nodes):
                for shape in parameter_shapes(outline(term.store, term.row)):
                    shapes.suggest(term.nodes, shape, term.named("penalty"), least=least)
    for node in (node for key in penalties for node in as_nodes(key)):
        if not shapes.knows([node]):
            raise ValueError(
                f"Nothing gives the size of node {node!r}. Check its name, or give it a cost or "
                "a penalty with one entry per state."
            )
    return terms


def fit_penalties(terms: Sequence[Term], shapes: NodeShapes, dtype: np.dtype) -> list[Term]:
    known: dict[Hashable, AbstractPenalty] = {}
    result = []
    for term in terms:
        shape = shapes.joined(term.nodes)
        names = None if getattr(term.store, "given", None) is None else term.nodes
        if (identity := (id(term.store), shape, names)) not in known:
            for parameter in parameter_shapes(outline(term.store, term.row)):
                shapes.check_parameter(term.nodes, parameter, term.named("penalty"))
            each = tuple(shapes.joined([node]) for node in term.nodes)
            place = Place(
                term.nodes, each, jax.ShapeDtypeStruct(shape, dtype), term.named("penalty")
            )
            store = with_states(term.store, math.prod(shape))
            known[identity] = fitted(store, place) if term.row is None else store
        result.append(term._replace(store=known[identity]))
    return result


def _concrete(terms: Sequence[Term]) -> Iterator[tuple[Term, Any]]:
    """Each member on the host. The rows of a traced stack are left to the solver's checks."""
    views = {id(store): on_host(store) for store in distinct_stores(terms)}
    for term in terms:
        if term.row is None or not is_traced(term.store):
            yield term, member(views[id(term.store)], term.row)


def check_values(terms: Sequence[Term], kind: str) -> None:
    distinct = list({(id(term.store), term.row): term for term in reversed(terms)}.values())[::-1]
    for term, value in _concrete(distinct):
        for leaf in jax.tree.leaves(value):
            if not (eqx.is_array(leaf) or isinstance(leaf, int | float)):
                raise ValueError(
                    f"{term.named(kind)} has a field of type {type(leaf).__name__}. Mark fields "
                    "that are not arrays with eqx.field(static=True)."
                )
        # Numbers become arrays, which is how the conditions will meet them in the solver.
        value = jax.tree.map(lambda x: x if eqx.is_array(x) else np.asarray(x), value)
        checked = value if isinstance(value, AbstractCost | AbstractPenalty) else Dense(value)
        require(checked.input_conditions(), term.named(kind))


def check_rounding(terms: Sequence[Term], dtype: np.dtype) -> None:
    """Integers that were read as float64 follow the problem's other arrays into float32."""
    for term in {id(term.store): term for term in terms if term.row is None}.values():
        leaves = [x for x in jax.tree.leaves(term.store)[:2] if getattr(x, "ndim", 0)]
        if dtype == np.float32 and leaves and all(x.dtype == np.float64 for x in leaves):
            are_points = len(leaves) == 2 and leaves[0].shape[1:] == leaves[1].shape[1:]
            warn_of_rounding(
                leaves if are_points else leaves[:1],
                dtype,
                term.named("cost"),
                0 if are_points else None,
            )


def check_totals(terms: Sequence[Term], shapes: NodeShapes) -> None:
    fixed = [term for term in terms if term.store.is_fixed]
    totals = []
    for term, penalty in _concrete(fixed):
        if isinstance(target := penalty.bounds()[0], np.ndarray | np.generic):
            repeats = math.prod(shapes.joined(term.nodes)) / target.size
            totals.append((float(target.astype(np.float64).sum()) * repeats, term.key))
    if totals:
        low, high = min(totals, key=lambda x: x[0]), max(totals, key=lambda x: x[0])
        if high[0] - low[0] > total_slack([term.store.bounds()[0] for term in fixed]) * high[0]:
            raise ValueError(
                f"Fixed totals differ: {low[0]:.7g} on {low[1]!r} and {high[0]:.7g} on "
                f"{high[1]!r}. {_ONE_TOTAL} {ROUNDED if high[0] < 1.1 * low[0] else ''}".strip()
            )


def store_terms(
    terms: Sequence[Term], numbers: Mapping[Node, int], *, share: bool
) -> tuple[tuple[Any, ...], tuple[Entry, ...]]:
    """Stacks are always stored once. With `share`, so is every other object."""
    stores: list[Any] = []
    places: dict[int, int] = {}
    entries = []
    for key, nodes, store, row in terms:
        if id(store) not in places or not (share or row is not None):
            places[id(store)] = len(stores)
            stores.append(store)
        entries.append(Entry(key, tuple(numbers[node] for node in nodes), places[id(store)], row))
    return tuple(stores), tuple(entries)
