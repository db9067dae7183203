"""The labels of pandas and xarray objects, and putting axes with the same labels into one order.

Names are aligned. Integers are positions, as in an array, unless they come from a `MultiIndex`.
"""

import dataclasses
import functools
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import is_eager, is_traced, on_host, trace_state
from .status import warn

T = TypeVar("T")
Labels = tuple[Hashable, ...]


@dataclasses.dataclass(frozen=True)
class Axis:
    labels: Labels = dataclasses.field(repr=False)
    names: tuple[Hashable, ...] = (None,)  # of its levels
    is_keyed: bool = False  # whether even integers are names
    levels: tuple[Labels, ...] = dataclasses.field(default=(), repr=False)  # of a `MultiIndex`
    columns: "Axis | None" = None  # the coordinates, if the states are points

    @property
    def is_named(self) -> bool:
        return self.is_keyed or not all(type(label) is int for label in self.labels)


Axes = tuple[Axis | None, ...]
# For some axes of an array, where each new entry comes from. The index -1 stands for zero.
Moves = tuple[tuple[int, tuple[int, ...]], ...]


@jax.tree_util.register_pytree_node_class
class Tags(tuple):
    """Labels as a pytree without leaves. `_Key` says when two have the same structure."""

    is_lost = False  # whether there were names, which differed between pytrees that were merged
    uses = 0  # how often a trace got them

    def __bool__(self) -> bool:
        return any(self)

    def tree_flatten(self) -> tuple[tuple[()], "_Key"]:
        return (), _Key(self)

    @staticmethod
    def tree_unflatten(key: "_Key", _: Any) -> "Tags":
        key.tags.uses += not is_eager()
        key.is_open = True
        return key.tags


# `eqx.tree_at` would turn an empty one into a plain tuple.
NO_TAGS = Tags([None])


class _Key:
    """Labels in the structure that one call of `flatten` returned.

    JAX compares structures for two purposes. A cache compares a new one with one from before some
    trace, which holds for its own labels only: different labels are then unequal. `tree.map` and
    the loops of `lax` compare in order to merge: different labels are then lost.
    """

    __slots__ = ("is_merged", "is_open", "tags", "trace", "uses")

    def __init__(self, tags: Tags):
        self.tags, self.uses, self.trace = tags, tags.uses, trace_state()
        self.is_open = self.is_merged = False

    def __reduce__(self) -> tuple:
        return _Key, (self.tags,)

    def __repr__(self) -> str:
        return "labels" if self.tags else "no labels"

    def __hash__(self) -> int:
        return 0

    def is_cached(self, other: "_Key", now: Any) -> bool:
        """Whether this is of the arguments of an earlier trace, or of results handed out before."""
        if other.trace == now:
            return self.tags.uses > self.uses and not self.is_merged
        return self.trace != now and self.is_open and not self.is_merged

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Key):
            return False
        both, now = (self.tags, other.tags), trace_state()
        is_lookup = self.is_cached(other, now) or other.is_cached(self, now)
        if both[0] == both[1] and both[0].is_lost == both[1].is_lost:
            # A trace that is found counts as one that is made, since other caches will keep it.
            for tags in both if is_lookup else ():
                tags.uses += 1
            return True
        if is_lookup:
            return False
        is_lost = any(x.is_lost or _has_names(x) for x in both)
        for key in (self, other):
            key.tags, key.is_merged = Tags([None] * len(key.tags)), True
            key.tags.is_lost = is_lost
        return True


def unlabelled(tree: T) -> T:
    """The tree without labels, so that code compiled for it serves any."""

    def blank(x: Any) -> Any:
        return Tags([None] * len(x)) if isinstance(x, Tags) else x

    return jax.tree.map(blank, tree, is_leaf=lambda x: isinstance(x, Tags))


def _has_names(labels: Any) -> bool:
    return labels.is_named if isinstance(labels, Axis) else any(map(_has_names, labels or ()))


def warn_of_loss(source: str) -> None:
    warn(
        f"{source} is taken by position, since labels that differ were lost when pytrees were "
        "stacked or merged. Give all of them the same labels in one order."
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Labelled:
    """An array that a model made from a pandas object, on its way into a `Problem`."""

    array: Any
    axes: Axes

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def ndim(self) -> int:
        return self.array.ndim


def axes_of(value: Any) -> Axes | None:
    if isinstance(value, Labelled):
        return value.axes
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame):
        indices = value.axes
    elif pandas and xarray and isinstance(value, xarray.DataArray) and len(value.indexes):
        indices = [value.get_index(name) for name in value.dims]
    else:
        return None

    def label(x: Any) -> Hashable:
        if isinstance(x, tuple):
            return tuple(map(label, x))
        # NaN is not equal to itself, so it could not be looked up.
        return None if x is pandas.NA or x != x else x.item() if isinstance(x, np.generic) else x

    def axis(index: Any) -> Axis:
        labels: Any = tuple(map(label, index.tolist()))
        levels = tuple(tuple(map(label, x.tolist())) for x in getattr(index, "levels", ()))
        if len(levels) != 1:
            return Axis(labels, tuple(index.names), levels=levels)
        plain = Axis(tuple(x for (x,) in labels), tuple(index.names))
        return dataclasses.replace(plain, is_keyed=not plain.is_named)

    return tuple(map(axis, indices))


def labelled(array: Any, like: Any) -> Any:
    """An array that was computed entry by entry, with the labels of what it came from."""
    axes = axes_of(like)
    return array if axes is None else Labelled(array, axes)


def all_axes(*values: Any) -> Tags:
    """The axes of an object's first leaves, if any has labels."""
    found = tuple(map(axes_of, values))
    return Tags(found) if any(found) else NO_TAGS


def row_axes(*values: Any) -> Tags:
    """Like `all_axes`, for leaves whose rows are states."""
    found = all_axes(*values)
    columns = next((axes[1] for axes in found if axes and len(axes) == 2), None)
    rows = (axes and axes[0] for axes in found)
    return Tags(axis and (dataclasses.replace(axis, columns=columns),) for axis in rows)


def _shown(labels: Iterable[Hashable]) -> str:
    listed = list(labels)
    return "[" + ", ".join(map(repr, listed[:4])) + ", ..." * (len(listed) > 4) + "]"


def _warn_of_broadcast(axis: Axis, source: str) -> None:
    warn(
        f"{source} has the one label {axis.labels[0]!r}, and its value is used for every state. "
        "Give each state a value with reindex(), or pass a number if that is meant."
    )


class Order:
    """For each kind of axis, such as a node, the order of its labels: the first one seen."""

    def __init__(self) -> None:
        self.axes: dict[Hashable, Axis] = {}

    def declare(self, key: Hashable, axis: Axis | None, *, may_grow: bool = False) -> None:
        """With `may_grow`, labels are added if they include the known ones, or are keyed."""
        known = self.axes.get(key)
        if axis is None:
            return
        if known is None or (axis.is_named and not known.is_named):
            self.axes[key] = axis
        elif may_grow and axis.is_named:
            seen = set(known.labels)
            new = [label for label in axis.labels if label not in seen]
            if new and (axis.is_keyed or known.is_keyed or seen < set(axis.labels)):
                self.axes[key] = dataclasses.replace(known, labels=(*known.labels, *new))

    def positions(
        self, key: Hashable, axis: Axis | None, source: str, is_empty: Callable[[int], bool]
    ) -> np.ndarray | None:
        """Where each label lies on the axis, or -1. None if the axis is to stay as it is."""
        known = self.axes.get(key)
        if axis is None or known is None or axis.labels == known.labels:
            return None
        places = {label: k for k, label in enumerate(axis.labels)}
        wanted = set(known.labels)
        is_unique = len(places) == len(axis.labels) and len(wanted) == len(known.labels)
        # A single label may stand for every state, so it tells nothing of the others.
        overlaps = not wanted.isdisjoint(places) and (len(wanted) > 1 or axis.is_keyed)
        unknown = [
            x for x, k in places.items() if x not in wanted and not (overlaps and is_empty(k))
        ]
        is_by_name = axis.is_named or known.is_keyed
        if is_unique and is_by_name and not unknown:
            return np.array([places.get(label, -1) for label in known.labels])
        differs = len(axis.labels) != len(known.labels)
        if axis.is_keyed or (unknown and overlaps and is_by_name and differs):
            raise ValueError(
                f"{source} has the labels {_shown(unknown)}, which are not among "
                f"{_shown(known.labels)}. Give the other inputs those too, or drop them."
            )
        if differs:
            if len(axis.labels) == 1 and axis.labels[0] != 0:
                _warn_of_broadcast(axis, source)
            return None
        # The default index says nothing of how another, which has other numbers, is meant.
        is_default = tuple(range(len(places))) in (axis.labels, known.labels)
        if not axis.is_named and places.keys() == wanted:
            warn(
                f"{source} has the integer labels {_shown(axis.labels)}, and another input has "
                f"them as {_shown(known.labels)}. They are matched by position. To match them by "
                "label, call sort_index() on both."
            )
        elif axis.is_named or (not is_default and not known.is_named):
            warn(
                f"{source} has the labels {_shown(axis.labels)}, which cannot be matched with "
                f"{_shown(known.labels)}, so its entries are taken by position. Check the order of "
                "its axes, or pass to_numpy() if that is meant."
            )
        return None

    def moves(
        self,
        axes: Axes,
        keys: Sequence[Hashable],
        source: str,
        *,
        is_mass: bool = False,
        amounts: Any = None,
    ) -> Moves:
        """What puts the first axes in order. A mass may lack labels, and is zero there.

        Labels that are not known are dropped where `amounts`, which ends in these axes, is zero.
        """

        def is_empty(k: int, place: int) -> bool:
            if amounts is None or is_traced(amounts):
                return False
            return not np.asarray(on_host(amounts)).take(place, k - len(axes)).any()

        found = []
        for k, (key, axis) in enumerate(zip(keys, axes, strict=False)):
            index = self.positions(key, axis, source, functools.partial(is_empty, k))
            if axis is None or index is None:
                continue
            if is_mass or (index >= 0).all():
                found.append((k, tuple(index.tolist())))
            elif len(axis.labels) == 1:
                _warn_of_broadcast(axis, source)
            else:
                missing = set(self.axes[key].labels) - set(axis.labels)
                raise ValueError(
                    f"{source} lacks the labels {_shown(missing)}. Add them with reindex()."
                )
        return tuple(found)

    def arranged(
        self,
        array: Any,
        axes: Axes,
        keys: Sequence[Hashable],
        source: str,
        *,
        is_mass: bool = False,
    ) -> Any:
        amounts = array if is_mass else None
        return moved(array, self.moves(axes, keys, source, is_mass=is_mass, amounts=amounts))


def moved(array: Any, moves: Moves, lead: int = 0) -> Any:
    """`lead` axes come before those that the moves count."""
    for axis, index in moves:
        array = _taken(array, np.array(index), lead + axis)
    return array


def _taken(array: Any, index: np.ndarray, axis: int) -> Any:
    """The index -1 stands for zero. A weak type stays weak."""
    if isinstance(array, np.ndarray):
        padded = np.pad(array, [(0, int(k == axis)) for k in range(array.ndim)])
        return padded.take(index, axis)
    with jax.ensure_compile_time_eval():
        present = np.expand_dims(index >= 0, [k for k in range(array.ndim) if k != axis])
        return jnp.where(present, array[(slice(None),) * axis + (index,)], 0)


def oriented(array: Any, axes: Axes, names: Sequence[Hashable]) -> Labelled:
    """A table is transposed if its two axes have these names the other way round."""
    if len(axes) == 2 and all(isinstance(x, str) for x in names):
        if [x and x.names for x in axes[::-1]] == [(x,) for x in names]:
            with jax.ensure_compile_time_eval():
                return Labelled(array.swapaxes(-1, -2), axes[::-1])
    return Labelled(array, axes)


def unstacked(
    array: Any, axis: Axis, nodes: Sequence[Hashable], source: str, *, is_mass: bool
) -> Labelled:
    """A vector with a `MultiIndex` as a table. Levels named as the nodes may be swapped."""
    order = (
        [axis.names.index(x) for x in nodes] if set(axis.names) == set(nodes) else range(len(nodes))
    )
    columns = [[label[k] for label in axis.labels] for k in order]  # pyright: ignore[reportIndexIssue]
    # The order is that of `unstack`. A missing value is in no level, and comes last.
    used = [dict.fromkeys(column) for column in columns]
    levels = [
        list({x: None for x in axis.levels[k] if x in xs} | xs)
        for k, xs in zip(order, used, strict=True)
    ]
    places = [{label: k for k, label in enumerate(level)} for level in levels]
    index = np.full([len(level) for level in levels], -1)
    index[tuple([at[x] for x in column] for at, column in zip(places, columns, strict=True))] = (
        range(len(axis.labels))
    )
    if (index >= 0).sum() < len(axis.labels):
        raise ValueError(
            f"{source} lists a combination of labels twice. Add those up with groupby()."
        )
    if (index < 0).any() and not is_mass:
        raise ValueError(
            f"{source} leaves out combinations of labels. Give them a value with "
            "x.reindex(pd.MultiIndex.from_product(x.index.levels), fill_value=...). "
            "In a cost, np.inf forbids them."
        )
    with jax.ensure_compile_time_eval():
        table = _taken(array, index.ravel(), 0).reshape(index.shape)
    return Labelled(
        table,
        tuple(Axis(tuple(x), (axis.names[k],), True) for x, k in zip(levels, order, strict=True)),
    )


def aligned(
    given: Mapping[str, tuple[Any, Sequence[Hashable]]],
    known: Mapping[Hashable, Axis | None] | None = None,
) -> list[Any]:
    """Inputs by name, each with the kinds of its last axes, in one order for each kind."""
    order, found = Order(), {}
    for key, axis in (known or {}).items():
        order.declare(key, axis)
    for name, (value, keys) in given.items():
        if (axes := axes_of(value)) is not None and len(axes) <= len(keys):
            found[name] = axes, keys[len(keys) - len(axes) :]
            for axis, key in zip(*found[name], strict=True):
                order.declare(key, axis)
    return [
        order.arranged(np.asarray(value), found[name][0], found[name][1], name)
        if name in found
        else value
        for name, (value, _) in given.items()
    ]


def as_pandas(array: np.ndarray, axes: Sequence[tuple[Hashable, Axis | None]]) -> Any:
    """From an array, and for each of its axes a name and perhaps labels."""
    try:
        import pandas
    except ImportError:
        raise ImportError("A table needs pandas: pip install pandas.") from None

    def index(size: int, name: Hashable, axis: Axis | None) -> Any:
        if axis is not None and len(axis.names) > 1:
            return pandas.MultiIndex.from_tuples(axis.labels, names=axis.names)  # pyright: ignore
        own = None if axis is None else next(iter(axis.names))
        return pandas.Index(
            range(size) if axis is None else list(axis.labels), name=name if own is None else own
        )

    indices = [index(size, *pair) for size, pair in zip(array.shape, axes, strict=True)]
    if len(indices) == 2:
        return pandas.DataFrame(array, indices[0], indices[1])
    if len(indices) > 2:
        flat = [x.to_flat_index() for x in indices]
        indices = [pandas.MultiIndex.from_product(flat, names=[x.name for x in indices])]
    return pandas.Series(array.ravel(), indices[0] if indices else None)
