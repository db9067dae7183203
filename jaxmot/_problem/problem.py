"""The specification of a problem."""

import copy
import dataclasses
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from .._core.arrays import common_dtype, on_host
from .._core.status import positive, require
from .._costs.base import AbstractCost, Shape, form
from .._inputs.arrays import as_scalar, is_zero
from .._inputs.functions import has_functions, refreshed
from .._inputs.labels import Tags
from .._inputs.relative import Relative
from .._penalties.base import AbstractPenalty
from .alignment import aligned_terms
from .epsilon import for_terms
from .layout import Entry, Layout, member
from .scopes import Key, Node, NodeShapes, as_nodes
from .terms import (
    check_rounding,
    check_totals,
    check_values,
    coordinates,
    distinct_stores,
    fit_penalties,
    read_costs,
    read_penalties,
    store_terms,
)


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
        epsilon: The weight of the entropy: a positive number, or `Relative(share)` of the costs'
            deviation. The Python number 0 asks for the optimum without entropy.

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
    _layout: Layout

    def __init__(self, costs: Mapping[Any, Any], penalties: Mapping[Any, Any], epsilon: Any):
        for name, given in (("costs", costs), ("penalties", penalties)):
            if not isinstance(given, Mapping):
                raise ValueError(f"{name} must be a dict by scope, not {type(given).__name__}.")
        self.epsilon = as_scalar(1.0 if isinstance(epsilon, Relative) else epsilon, "epsilon")
        if has_entropy := not is_zero(epsilon):
            valid, message = positive(on_host(self.epsilon), "epsilon")
            require([(valid, f"{message} For no entropy, pass the Python number 0.")])
        nodes = dict.fromkeys(node for key in (*costs, *penalties) for node in as_nodes(key))
        if not nodes:
            raise ValueError("The problem has no nodes. Give a cost or a penalty on at least one.")

        columns = coordinates(costs)
        costs, penalties, labels = aligned_terms(costs, penalties)
        shapes = NodeShapes()
        cost_terms = read_costs(costs, shapes)
        penalty_terms = read_penalties(penalties, shapes)
        dtype = common_dtype(
            (self.epsilon, distinct_stores(cost_terms), distinct_stores(penalty_terms))
        )
        penalty_terms = fit_penalties(penalty_terms, shapes, dtype)
        check_values(cost_terms, "cost")
        check_rounding(cost_terms, dtype)
        check_values(penalty_terms, "penalty")
        check_totals(penalty_terms, shapes)
        if isinstance(epsilon, Relative):
            self.epsilon = for_terms(epsilon, cost_terms, penalty_terms, shapes, dtype)

        numbers = {node: number for number, node in enumerate(nodes)}
        self._costs, cost_entries = store_terms(cost_terms, numbers, share=True)
        self._penalties, penalty_entries = store_terms(penalty_terms, numbers, share=False)
        node_shapes = tuple(shapes.joined([node]) for node in nodes)
        # Labels on a vector that broadcasts, or on a flat grid, are not those of the states.
        pairs = zip(map(labels.get, nodes), node_shapes, strict=True)
        axes = Tags(
            axis if axis and (len(axis.labels),) == shape else None for axis, shape in pairs
        )
        entries = cost_entries, penalty_entries
        self._layout = Layout(
            tuple(nodes), node_shapes, *entries, axes, has_entropy=has_entropy, columns=columns
        )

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


def current(problem: Problem) -> Problem:
    """The problem, with the values that its functions capture now."""
    layout = problem._layout
    if not has_functions(problem):
        return problem
    stores, dtype = [], common_dtype(problem)
    for entries, given in ((layout.costs, problem._costs), (layout.penalties, problem._penalties)):
        stacks = {entry.store for entry in entries if entry.row is not None}
        # One object on many scopes is traced once, and stays one object.
        distinct = {id(x): (x, k in stacks) for k, x in enumerate(given)}
        new = {key: refreshed(x, dtype, stacked=flag) for key, (x, flag) in distinct.items()}
        stores.append(tuple(new[id(x)] for x in given))
    return eqx.tree_at(lambda p: (p._costs, p._penalties), problem, tuple(stores))


def layout_of(problem: Problem) -> Layout:
    return problem._layout


def cost_stores(problem: Problem) -> tuple[Any, ...]:
    """The arrays, objects and stacks that the layout's entries point into."""
    return problem._costs


def penalty_stores(problem: Problem) -> tuple[AbstractPenalty, ...]:
    return problem._penalties


def rebuilt(
    problem: Problem,
    layout: Layout | None = None,
    *,
    costs: tuple[Any, ...] | None = None,
    penalties: tuple[AbstractPenalty, ...] | None = None,
    epsilon: Any = None,
) -> Problem:
    """A copy with other parts. Nothing is checked."""
    parts = {"_layout": layout, "_costs": costs, "_penalties": penalties, "epsilon": epsilon}
    vars(new := copy.copy(problem)).update({k: x for k, x in parts.items() if x is not None})
    return new


def at_epsilon(problem: Problem, epsilon: Float[Array, ""]) -> Problem:
    """With entropy, also if the problem had none."""
    return rebuilt(problem, dataclasses.replace(problem._layout, has_entropy=True), epsilon=epsilon)


def can_extend(problem: Problem) -> bool:
    """Whether all costs work in extended precision."""
    return all(form(x).extends for x in problem._costs if isinstance(x, AbstractCost))
