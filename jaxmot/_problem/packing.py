"""From a `Problem` to the few stacked arrays of one dtype that compiled code works on."""

import collections
import dataclasses
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import (
    cast,
    common_dtype,
    constant,
    device_of,
    is_eager,
    is_floating,
    module_of,
    on_device,
    on_host,
)
from .._core.compiled import is_spread
from .._costs.base import AbstractCost, Scalar, Shape, form
from .._costs.dense import Dense
from .._costs.point_cloud import PointCloud, in_blocks
from .._costs.sketch import can_sketch
from .._graph.graph import Graph, Member
from .._graph.junction_tree import Scope
from .._graph.programs import programs
from .._inputs.functions import has_functions, lifted
from .._penalties.base import AbstractPenalty
from .._penalties.closed_form import Box, Fixed
from .._penalties.combined import Masked, blocks
from .._penalties.functional import AbstractSmooth
from .._penalties.moments import Moments, as_block
from . import padding
from .groups import Group, Source, assemble
from .layout import Entry, Layout, member, outline
from .moments import neutral
from .problem import Problem
from .terms import total_slack

T = TypeVar("T")

DEFAULT_MEMORY_LIMIT = 2**32

# Taking a member out of a stack copies it, which a few large costs are not worth.
_FEW, _LARGE = 8, 2**14
# A stored cost has a kernel beside it, and temporaries of its size.
_COPIES = 4
# The effort of a solve for each feature of `Moments`.
_PER_FEATURE = 16
_DENSE = jax.tree.structure(Dense(constant(0, float)))


class Packed(eqx.Module):
    """The graph has the padded shapes. Nothing static here tells the nodes' own."""

    costs: tuple[Group[AbstractCost], ...]
    penalties: tuple[Group[AbstractPenalty], ...]
    epsilon: Scalar
    graph: Graph = eqx.field(static=True)
    slack: float = eqx.field(static=True)  # by which fixed totals may differ
    base: Float[Array, "entries"] | None = None  # of the scalings, in extended precision
    keeps_constants: Bool[Array, ""] | None = None  # in its costs, as float64 always does


class _Part(NamedTuple):
    """A cost or a block."""

    scope: Scope
    source: Source
    outline: Any


def pack(
    problem: Problem,
    memory_limit: int,
    *,
    junction_tree: bool = True,
    dtype: Any = None,
    rigid: Iterable[int] = (),
    reads: tuple[Scope, ...] = (),
    rounds_up: bool = True,
    is_extended: bool = False,
    effort: int = 1,
    always_masks: bool = False,
) -> Packed:
    """Refuses what exceeds the limit before it allocates.

    Args:
        problem: What to pack.
        memory_limit: In bytes.
        junction_tree: Whether one is needed.
        dtype: A solution passes its own: once stored, its problem has no weak types to promote by.
        rigid: Nodes that must not be padded.
        reads: Scopes on which a table will be formed, so that padding must keep it small.
        rounds_up: Whether sizes may be rounded up outside a trace.
        is_extended: Whether logarithms are to be paired numbers.
        effort: How many plain solves the caller's takes, which makes padding dearer.
        always_masks: Whether a node that fills its class gets the same form as one that does not.
    """
    layout, dtype = problem._layout, common_dtype(problem) if dtype is None else dtype
    limit, device = int(memory_limit) // dtype.itemsize, device_of(problem)
    costs = _cost_parts(problem, limit)
    penalties = _with_outlines((entry.scope, source) for entry, source in block_entries(problem))
    rigid = frozenset(rigid).union(*(x.scope for x in (*costs, *penalties) if x.outline.is_rigid))
    moments = [x.outline.part for x in penalties if type(x.outline.part) is Moments]
    effort = max([effort, *(_PER_FEATURE * x.features.shape[0] for x in moments)])
    room = None if rigid or reads else layout.room
    shapes = room or padding.padded_shapes(
        padding.Structure(
            layout,
            rigid,
            tuple(x.outline.is_operator for x in costs),
            tuple(x.outline.is_stored for x in costs),
            reads,
            limit,
            rounds_up and is_eager(problem),
            effort,
        )
    )
    grown = padding.grown_nodes(layout.shapes, shapes, rigid) if shapes != layout.shapes else set()
    if room or always_masks:
        grown = {node for node, shape in enumerate(shapes) if len(shape) == 1} - rigid
    masking = (x.scope for x in penalties if type(x.outline.part) is not Moments)
    costs += _masks(grown.difference(*masking), layout, shapes)
    cost_groups = _cost_groups(costs, shapes, grown)
    penalty_groups = _penalty_groups(penalties, shapes, grown)
    graph = Graph(
        layout.names,
        shapes,
        tuple(cost_groups.members),
        tuple(parts[0].outline.is_operator for parts in cost_groups.parts),
        tuple(penalty_groups.members),
        tuple(type(parts[0].outline.part) is Fixed for parts in penalty_groups.parts),
        limit,
        is_extended,
    )
    for scope, _, (cost, *_) in (parts[0] for parts in cost_groups.parts):
        if type(cost) is not Dense and form(cost).stored_entries > limit:
            remedy = "Use a cost that needs no matrix, such as PointCloud or FastGauss"
            raise graph.refuse(scope, "A cost", remedy)
        if is_extended and not form(cost).extends:
            raise ValueError(
                'precision="extended" does not work with the cost on '
                f"{tuple(layout.names[node] for node in scope)!r}. Use an array, PointCloud, "
                "Sparse or Grid there, or float64."
            )
    if junction_tree:
        programs(graph)

    pairs = zip(penalty_groups.assembled(dtype), penalty_groups.parts, strict=True)
    arrays = (
        tuple(cost_groups.assembled(dtype)),
        tuple(
            _masked(group, parts, layout, graph) if grown.intersection(parts[0].scope) else group
            for group, parts in pairs
        ),
        cast(problem.epsilon, dtype, to_host=True),
    )
    targets = [x.outline.part.target for x in penalties if type(x.outline.part) is Fixed]
    costs, penalties, epsilon = placed(arrays, device)
    slack = max(layout.slack, total_slack([*targets, dtype]))
    return Packed(costs, penalties, epsilon, graph, slack)


def placed(tree: T, device: Any) -> T:
    """A small NumPy array stays: it is copied in each call faster than it is placed once."""

    def place(x: Any) -> Any:
        is_worth = isinstance(x, np.ndarray) and (device is not None or x.size > _LARGE)
        return on_device(x, device) if is_worth else x

    return jax.tree.map(place, tree)


def block_entries(problem: Problem) -> list[tuple[Entry, Source]]:
    """The blocks, each of which has a potential. Their order is that of a stored solution."""
    by_scope: dict[tuple[int, ...], list[Entry]] = {}
    for entry in problem._layout.penalties:
        by_scope.setdefault(entry.scope, []).append(entry)
    if not by_scope:
        # The solvers need a block, and this one asks for nothing.
        return [(Entry((), (), 0, None), (Box(), None))]
    given = list(map(_as_block, problem._penalties))
    stacks: dict[tuple[int, ...], list[AbstractPenalty]] = {}
    result = []
    for entries in by_scope.values():
        stores, row = [given[entry.store] for entry in entries], entries[0].row
        if len(entries) == 1:
            parts = stores
        elif row is not None and _in_step(entries, stores):
            parts = stacks.setdefault(tuple(entry.store for entry in entries), blocks(stores))
        else:
            parts = blocks([member(x, entry.row) for x, entry in zip(stores, entries, strict=True)])
            row = None
        result.extend((entries[0], (part, row)) for part in parts)
    return result


def _as_block(penalty: AbstractPenalty) -> AbstractPenalty:
    if isinstance(penalty, AbstractSmooth):
        raise ValueError(
            f"{type(penalty).__name__} does not work in this model. For a barycenter, use the "
            "multimarginal formulation."
        )
    if isinstance(penalty, Moments):
        return as_block(penalty)
    return (
        Fixed(penalty.bounds()[0]) if penalty.is_fixed and type(penalty) is not Fixed else penalty
    )


def _in_step(entries: Sequence[Entry], stores: Sequence[Any]) -> bool:
    """Whether these are the same row of stacks of one height, which combine as stacks."""
    if len({entry.row for entry in entries}) > 1:
        return False
    return len({len(jax.tree.leaves(store)[0]) for store in stores}) == 1


class _Outline(NamedTuple):
    """What packing needs to know of a stored object."""

    part: Any  # one member, as far as its shapes go
    kind: Hashable  # members can be stacked if this and the shapes of their leaves are equal
    shapes: tuple[Shape, ...]
    is_rigid: bool
    is_stored: bool  # whether a product visits the whole matrix
    is_operator: bool
    entries: int  # of the largest array that a product forms


def _with_outlines(sources: Iterable[tuple[Scope, Source]]) -> list[_Part]:
    """A large graph has thousands of objects of a few forms, so each form is examined once."""
    found: dict[int, tuple[Any, _Outline]] = {}
    forms: dict[Hashable, _Outline | None] = {}
    parts = []
    # The list keeps every object alive, so that no two have the same id.
    for scope, (given, row) in list(sources):
        if id(given) not in found:
            leaves, structure = jax.tree.flatten(given)
            types = tuple((np.shape(x), getattr(x, "dtype", type(x)), is_spread(x)) for x in leaves)
            if (key := (structure, types, row is None)) not in forms:
                forms[key] = None if has_functions(given) else _outline(given, row)
            if (summary := forms[key]) is None:
                store = lifted(given, None if row is None else len(leaves[0]))
                found[id(given)] = store, _outline(store, row)
            else:
                found[id(given)] = given, summary
        store, summary = found[id(given)]
        parts.append(_Part(scope, (store, row), summary))
    return parts


def _outline(store: Any, row: int | None) -> _Outline:
    part, leaves = outline(store, row), jax.tree.leaves(store)
    is_cost = isinstance(part, AbstractCost)
    return _Outline(
        part,
        (jax.tree.structure(part), tuple(map(is_floating, leaves))),
        tuple(np.shape(x)[row is not None :] for x in leaves),
        # Padding would gather an array that is spread over devices.
        any(map(is_spread, leaves)) or not padding.can_pad(part),
        is_cost and (form(part).is_plain or not form(part).has_kernel),
        is_cost and form(part).is_operator,
        form(part).stored_entries if is_cost else 0,
    )


def _cost_parts(problem: Problem, limit: int) -> list[_Part]:
    layout, objects, sources = problem._layout, {}, []
    for _, scope, store, row in layout.costs:
        sizes = tuple(math.prod(layout.shapes[node]) for node in scope)
        if (store, sizes) not in objects:
            cost = _as_object(problem._costs[store], row, sizes)
            if type(cost) is PointCloud and _COPIES * form(cost).stored_entries > limit:
                cost = in_blocks(cost, limit)
            objects[store, sizes] = cost
        sources.append((scope, (objects[store, sizes], row)))
    return _with_outlines(sources)


def _as_object(cost: Any, row: int | None, sizes: tuple[int, ...]) -> AbstractCost:
    if not isinstance(cost, jax.Array) and isinstance(cost, AbstractCost):
        return cost
    shape = sizes if row is None else (len(cost), *sizes)
    # This skips the constructor, which takes longer than all else that is done with a small cost.
    return jax.tree.unflatten(
        _DENSE, [cost if cost.shape == shape else on_host(cost).reshape(shape)]
    )


def _masks(nodes: set[int], layout: Layout, shapes: Sequence[Shape]) -> list[_Part]:
    """Costs that forbid the added states of nodes on which no block does."""
    sources, stacks = [], collections.defaultdict(list)
    for node in sorted(nodes):
        stacks[shapes[node]].append(node)
    for shape, members in stacks.items():
        real = padding.real_entries([layout.shapes[node] for node in members], shape)
        stack = Dense(np.where(real, 0.0, np.inf))  # pyright: ignore[reportArgumentType]
        sources += [((node,), (stack, row)) for row, node in enumerate(members)]
    return _with_outlines(sources)


def _masked(group: Group, parts: Sequence[_Part], layout: Layout, graph: Graph) -> Group:
    """The blocks, with no mass allowed on added states. `Moments` only asks nothing of them."""
    real = padding.real_entries([layout.shape(x.scope) for x in parts], graph.shape(parts[0].scope))
    lead = int(group.count > 1)
    real = real if lead else real[0]
    if type(group.members) is Moments:
        return Group(neutral(group.members, real, lead), group.count)
    if type(group.members) is not Fixed:
        return Group(Masked(group.members, real), group.count)  # pyright: ignore[reportArgumentType]

    def zeroed(target: Any) -> Any:
        target = on_host(target)
        target = target.reshape(
            target.shape[:lead] + (1,) * (real.ndim - target.ndim) + target.shape[lead:]
        )
        return module_of(target).where(real, target, 0)

    return jax.tree.map(zeroed, group)


@dataclasses.dataclass
class _Groups:
    members: list[Member] = dataclasses.field(default_factory=list)
    parts: list[list[_Part]] = dataclasses.field(default_factory=list)
    _shapes: list[Sequence[Shape]] = dataclasses.field(default_factory=list)
    _numbers: dict[Hashable, int] = dataclasses.field(default_factory=dict)

    def add(self, key: Hashable, part: _Part, shapes: Sequence[Shape]) -> tuple[int, int]:
        """The group and the row that the part gets."""
        number = self._numbers.setdefault(key, len(self.parts))
        if number == len(self.parts):
            self.parts.append([])
            self._shapes.append(shapes)
        self.parts[number].append(part)
        return number, len(self.parts[number]) - 1

    def assembled(self, dtype: np.dtype) -> list[Group]:
        pairs = zip(self.parts, self._shapes, strict=True)
        return [assemble([x.source for x in parts], shapes, dtype) for parts, shapes in pairs]


def _penalty_groups(parts: Sequence[_Part], shapes: Sequence[Shape], grown: set[int]) -> _Groups:
    groups = _Groups()
    for part in parts:
        marginal = tuple(side for node in part.scope for side in shapes[node])
        leaves, is_grown = part.outline.shapes, bool(grown.intersection(part.scope))
        leaves = padding.penalty_shapes(part.outline.part, leaves, marginal) if is_grown else leaves
        key = (part.outline.kind, leaves, marginal, is_grown)
        groups.members.append(Member(part.scope, *groups.add(key, part, leaves)))
    return groups


def _cost_groups(parts: Sequence[_Part], shapes: Sequence[Shape], grown: set[int]) -> _Groups:
    """An object on many scopes is one member, unless each needs a sketch of its own."""
    distinct: dict[Hashable, tuple[_Part, tuple[Hashable, tuple[Shape, ...]]]] = {}
    identities = []
    for part in parts:
        sizes = tuple(math.prod(shapes[node]) for node in part.scope)
        own = part.scope if can_sketch(part.outline.part) else None
        identities.append(identity := (id(part.source[0]), part.source[1], sizes, own))
        if identity not in distinct:
            cost, kind, leaves, *_ = part.outline
            leaves = (
                padding.cost_shapes(cost, leaves, sizes)
                if grown.intersection(part.scope)
                else leaves
            )
            distinct[identity] = part, (kind, leaves)

    groups, places = _Groups(), {}
    counts = collections.Counter(key for _, key in distinct.values())
    for identity, (part, key) in distinct.items():
        entries = sum(map(math.prod, key[1]))
        apart = counts[key] <= _FEW and entries + _matrix(part, shapes) > _LARGE
        places[identity] = groups.add(identity if apart else key, part, key[1])
    groups.members = [Member(x.scope, *places[k]) for x, k in zip(parts, identities, strict=True)]
    return groups


def _matrix(part: _Part, shapes: Sequence[Shape]) -> int:
    """The entries that a cost stores in the solver."""
    is_formed = part.outline.entries > 0
    return is_formed * math.prod(side for node in part.scope for side in shapes[node])
