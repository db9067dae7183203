"""The specification of a problem, and its checks."""

import dataclasses
import functools
import math
import operator
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ._costs.base import AbstractCost, Shape
from ._costs.dense import Dense
from ._costs.points import as_scalar
from ._numerics.arrays import as_array, common_dtype, is_traced, on_host
from ._numerics.status import positive, require
from ._penalties.base import AbstractPenalty
from ._penalties.closed_form import Fixed
from ._scopes import Key, Node, NodeShapes, as_nodes


@dataclasses.dataclass(frozen=True, eq=False)
class Row:
    """One member of a cost, cost array or penalty whose leaves are stacked on a first axis.

    Models pass rows to `Problem`, which keeps the stack whole. Tracing then takes no longer for
    a thousand members than for ten.
    """

    stack: Any
    index: int


def rows(stack: Any) -> list[Row]:
    return [Row(stack, index) for index in range(len(jax.tree.leaves(stack)[0]))]


class Entry(NamedTuple):
    """A cost or a penalty: its scope as written and as node numbers, and where it is stored."""

    key: Key
    scope: tuple[int, ...]
    store: int
    row: int | None


@dataclasses.dataclass(frozen=True)
class Layout:
    names: tuple[Node, ...]
    shapes: tuple[Shape, ...]
    costs: tuple[Entry, ...]
    penalties: tuple[Entry, ...]

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"<{len(self.names)} nodes>"

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.shapes, self.costs, self.penalties))

    @functools.cached_property
    def _numbers(self) -> dict[Node, int]:
        return {name: number for number, name in enumerate(self.names)}

    def scope(self, key: Any) -> tuple[int, ...]:
        nodes = as_nodes(key)
        for node in nodes:
            if node not in self._numbers:
                known = ", ".join(map(repr, self.names[:12])) + ", ..." * (len(self.names) > 12)
                raise ValueError(f"Unknown node {node!r}. Choose from {known}.")
        return tuple(self._numbers[node] for node in nodes)

    def shape(self, scope: Sequence[int]) -> Shape:
        return tuple(side for node in scope for side in self.shapes[node])


class Problem(eqx.Module):
    """Minimise `sum_F <C_F, M_F> + epsilon * sum M (log M - 1) + sum_S g_S(M_S)` over `M >= 0`.

    The plan `M` has one axis per node, and `M_S` is its marginal on the scope `S`. A node is a
    `str` or an `int`, and a scope is a node or a tuple of nodes in axis order. A node takes its
    shape from its costs, or else from its penalties' arrays.

    Args:
        costs: By scope, an array with one axis per node (`+inf` forbids), a cost object, or a
            list of these, which is their sum. One object on many scopes is stored once.
        penalties: By scope, a penalty or a list of them. The scope `()` is the total mass. A node
            without a penalty is free.
        epsilon: The positive weight of the entropy.

    ```python
    import jaxmot as jm

    step = [[0, 1], [1, 0]]
    problem = jm.Problem(
        costs={("a", "mid"): step, ("mid", "b"): step},
        penalties={"a": jm.Fixed([0.2, 0.8]), "b": jm.Fixed([0.6, 0.4])},
        epsilon=0.5,
    )
    middle = jm.solve(problem).marginal("mid")
    ```
    """

    _costs: tuple[Any, ...]
    _penalties: tuple[AbstractPenalty, ...]
    epsilon: Float[Array, ""]
    _layout: Layout = eqx.field(static=True)

    def __init__(self, costs: Mapping[Any, Any], penalties: Mapping[Any, Any], epsilon: Any):
        for name, given in (("costs", costs), ("penalties", penalties)):
            if not isinstance(given, Mapping):
                raise ValueError(f"{name} must be a dict by scope, not {type(given).__name__}.")
        self.epsilon = as_scalar(epsilon, "epsilon")
        require([positive(on_host(self.epsilon), "epsilon")])
        nodes = dict.fromkeys(node for key in (*costs, *penalties) for node in as_nodes(key))
        if not nodes:
            raise ValueError("The problem has no nodes. Give a cost or a penalty on at least one.")

        shapes = NodeShapes()
        cost_terms = _read_costs(costs, shapes)
        penalty_terms = _read_penalties(penalties, shapes)
        dtype = common_dtype((self.epsilon, _stores(cost_terms), _stores(penalty_terms)))
        penalty_terms = _fit(penalty_terms, shapes, dtype)
        _check_values(cost_terms, "cost")
        _check_values(penalty_terms, "penalty")
        _check_totals(penalty_terms, shapes)

        numbers = {node: number for number, node in enumerate(nodes)}
        self._costs, cost_entries = _store(cost_terms, numbers, share=True)
        self._penalties, penalty_entries = _store(penalty_terms, numbers, share=False)
        node_shapes = tuple(shapes.joined([node]) for node in nodes)
        self._layout = Layout(tuple(nodes), node_shapes, cost_entries, penalty_entries)

    @property
    def shapes(self) -> dict[Node, Shape]:
        """The shape of each node."""
        return dict(zip(self._layout.names, self._layout.shapes, strict=True))

    @property
    def costs(self) -> dict[Key, Any]:
        """The costs by scope, with the arrays of a list added up."""
        return self._by_scope(self._layout.costs, self._costs)

    @property
    def penalties(self) -> dict[Key, Any]:
        """The penalties by scope."""
        return self._by_scope(self._layout.penalties, self._penalties)

    def _by_scope(self, entries: Sequence[Entry], stores: Sequence[Any]) -> dict[Key, Any]:
        found: dict[Key, list[Any]] = {}
        batch = len(getattr(self.epsilon, "shape", ()))
        for key, _, store, row in entries:
            found.setdefault(key, []).append(member(stores[store], row, batch))
        # JAX sorts the keys of a plain dict, which fails for a mix of nodes and tuples.
        return OrderedDict((key, x[0] if len(x) == 1 else x) for key, x in found.items())


def member(store: Any, row: int | None, batch: int = 0) -> Any:
    if row is None:
        return store
    return jax.tree.map(lambda x: x[(slice(None),) * batch + (row,)], store)


def outline(store: Any, row: int | None) -> Any:
    """A member as far as its shapes go, without slicing anything."""
    if row is None:
        return store
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), store)


def total_slack(targets: Sequence[Any]) -> float:
    """The relative difference between fixed totals that rounding can explain."""
    eps = max(float(jax.numpy.finfo(jax.numpy.result_type(x)).eps) for x in targets)
    return 5e-7 if eps < 1e-10 else max(2e-5, 2 * eps)


class _Term(NamedTuple):
    key: Any
    nodes: tuple[Node, ...]
    store: Any
    row: int | None

    def named(self, kind: str) -> str:
        return f"The {kind} on {self.key!r}"


def _term(key: Any, value: Any) -> _Term:
    store, row = (value.stack, value.index) if isinstance(value, Row) else (value, None)
    nodes = as_nodes(key)
    return _Term(nodes if isinstance(key, tuple) else nodes[0], nodes, store, row)


def _stores(terms: Sequence[_Term]) -> list[Any]:
    return list({id(term.store): term.store for term in terms}.values())


def _read_costs(costs: Mapping[Any, Any], shapes: NodeShapes) -> list[_Term]:
    def is_object(value: Any) -> bool:
        return isinstance(value, AbstractCost | Row)

    def listed(value: Any) -> list[Any]:
        mixed = isinstance(value, list | tuple) and any(map(is_object, value))
        return list(value) if mixed else [value]

    terms = [_term(key, x) for key, value in costs.items() for x in listed(value) if is_object(x)]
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
        parts = [x for x in listed(value) if not is_object(x)]
        if parts and parts[0] is value and _lists_arrays(value, nodes, shapes):
            parts = list(value)
        if not parts:
            continue
        if (identity := tuple(map(id, parts))) not in sums:
            arrays = [as_array(part, name) for part in parts]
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
    shape += np.shape(inner)
    if shapes.knows(nodes) and shape == shapes.joined(nodes):
        return False
    return len(shape) - 1 in (len(nodes), shapes.rank(nodes))


def _read_penalties(penalties: Mapping[Any, Any], shapes: NodeShapes) -> list[_Term]:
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
    # An axis of length 1 may be meant to broadcast, so it sizes a node only if nothing else does.
    for least in (2, 1):
        for term in terms:
            if not shapes.knows(term.nodes):
                for shape in outline(term.store, term.row)._shapes():
                    shapes.suggest(term.nodes, shape, term.named("penalty"), least=least)
    for node in (node for key in penalties for node in as_nodes(key)):
        if not shapes.knows([node]):
            raise ValueError(
                f"Nothing gives the size of node {node!r}. Check its name, or give it a cost or "
                "a penalty with one entry per state."
            )
    return terms


def _fit(terms: Sequence[_Term], shapes: NodeShapes, dtype: np.dtype) -> list[_Term]:
    fitted: dict[tuple[int, Shape], AbstractPenalty] = {}
    result = []
    for term in terms:
        shape = shapes.joined(term.nodes)
        if (identity := (id(term.store), shape)) not in fitted:
            for parameter in outline(term.store, term.row)._shapes():
                shapes.check_parameter(term.nodes, parameter, term.named("penalty"))
            marginal = jax.ShapeDtypeStruct(shape, dtype)
            fitted[identity] = term.store._fitted(marginal) if term.row is None else term.store
        result.append(term._replace(store=fitted[identity]))
    return result


def _concrete(terms: Sequence[_Term]) -> Iterator[tuple[_Term, Any]]:
    """Each member on the host. The rows of a traced stack are left to the solver's checks."""
    views = {id(store): on_host(store) for store in _stores(terms)}
    for term in terms:
        if term.row is None or not is_traced(term.store):
            yield term, member(views[id(term.store)], term.row)


def _check_values(terms: Sequence[_Term], kind: str) -> None:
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
        require(checked._conditions(), term.named(kind))


def _check_totals(terms: Sequence[_Term], shapes: NodeShapes) -> None:
    fixed = [term for term in terms if type(term.store) is Fixed]
    totals = []
    for term, penalty in _concrete(fixed):
        if isinstance(target := penalty.target, np.ndarray | np.generic):
            repeats = math.prod(shapes.joined(term.nodes)) / target.size
            totals.append((float(target.sum(dtype=np.float64)) * repeats, term.key))
    if totals:
        low, high = min(totals, key=lambda x: x[0]), max(totals, key=lambda x: x[0])
        if high[0] - low[0] > total_slack([term.store.target for term in fixed]) * high[0]:
            raise ValueError(
                f"Fixed totals differ: {low[0]:.7g} on {low[1]!r} and {high[0]:.7g} on "
                f"{high[1]!r}. Rescale the masses, or use a soft penalty such as KL or Shortfall."
            )


def _store(
    terms: Sequence[_Term], numbers: Mapping[Node, int], *, share: bool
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
