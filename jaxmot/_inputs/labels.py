"""The labels of pandas and xarray objects, and how they travel in a pytree."""

import dataclasses
import sys
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from .._core.arrays import is_eager, trace_state
from .._core.status import warn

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


def tags_of(part: Any) -> Tags:
    """The labels that a cost or a penalty has kept from its arguments."""
    return getattr(part, "_labels", NO_TAGS)
