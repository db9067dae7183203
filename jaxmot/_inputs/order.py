"""Puts axes with the same labels into one order.

Names are aligned. Integers are positions, as in an array, unless they come from a `MultiIndex`.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import is_traced, on_host
from .._core.status import warn
from .labels import Axes, Axis, Labelled, axes_of

# For some axes of an array, where each new entry comes from. The index -1 stands for zero.
Moves = tuple[tuple[int, tuple[int, ...]], ...]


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
