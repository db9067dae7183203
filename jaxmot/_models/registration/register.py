"""Registration of point clouds: the public function, which picks one of two searches."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from ..._core.arrays import cast, is_traced, on_host
from ..._core.compiled import compiled_with
from ..._core.options import Options, default_tol, make_options, own_solver
from ..._core.status import Condition, holds, report, require, spoil, warn
from ..._costs.point_cloud import PointCloud
from ..._inputs.arrays import as_scalar
from ..._inputs.functions import Function, lifted
from ..._inputs.labels import Tags
from ..inputs import as_count
from .clouds import Clouds, columns_of, read_clouds
from .matching import Freedom
from .poses import Scalar
from .result import Registration
from .scans import aligned
from .search import searched

_LOSSES = ("variable_mass", "balanced")


@compiled_with(3, 4)
def _register_scans(
    inputs: Clouds, overlap: Scalar, options: Options, scale: bool, grid: tuple[int, int]
) -> tuple[Registration, Freedom]:
    valid = holds([*inputs.conditions(), _is_share(overlap)])
    pose, options = lax.stop_gradient((inputs.pose.orthogonal(), options))
    found = aligned(inputs.source, inputs.target, pose, overlap, valid, options, scale, grid)
    results = found.pose, found.pose.apply(inputs.source), found.loss, found.losses, found.error
    pose, points, loss, losses, error = spoil(results, found.status)
    return Registration(
        *pose, points, loss, losses, None, found.status, error, found.steps
    ), found.freedom


def _warn_of_freedom(freedom: Freedom) -> None:
    if is_traced(freedom) or not (count := int(freedom.loose)):
        return
    shift = np.asarray(freedom.shift, float)
    shift = np.round(shift * np.sign(shift[np.abs(shift).argmax()]), 2) + 0
    example = f"a shift along {shift.tolist()}" if shift.any() else "a turn or a change of scale"
    warn(
        f"The surfaces that the scans share do not fix {count} of the pose's degrees of freedom, "
        f"such as {example}. The result may be off that way. Give a pose that is right in that "
        "respect as init, or include a surface that faces that way in both scans."
    )


def _is_share(overlap: Any) -> Condition:
    return (overlap > 0) & (overlap <= 1), "overlap must be a share above 0 and at most 1."


@own_solver()
def register(
    source: Any,
    target: Any,
    *,
    loss: str | Callable[[PointCloud], Any] = "variable_mass",
    overlap: Any = None,
    scale: bool = False,
    positions: int | None = None,
    orientations: int = 1,
    masses: Any = None,
    tau: Any = None,
    beta: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    init: Any = None,
    throw: bool = False,
    progress: Any = None,
) -> Registration:
    """Find the pose `x -> scale * rotation @ x + translation` that lays `source` on `target`.

    BFGS minimises a transport cost between the moved source and the target. It finds local
    minima, so it runs from `positions * orientations` starts and keeps the best.
    With a named loss and over 128 points, the starts run on 64 and only the best goes on with all.

    Args:
        source: The points to move, `(n, 2)` or `(n, 3)`. In a partial match, the part.
        target: The points that stay, `(m, 2)` or `(m, 3)`.
        loss: `"variable_mass"` matches a part to a whole, and `"balanced"` a whole to a whole. Both
            are the free energy of `variable_mass` with squared distances. Or a function of
            `PointCloud(moved, target)` that returns a number, or a result such as `transport`'s,
            whose `status` and whose `objective`, `value` or `free_energy` are then used.
        overlap: For two scans that each have a part that the other lacks: about what share of the
            source they have in common. If unsure, give less. It replaces `loss`. Scans of any size
            are thinned evenly, and the given pose is kept unless another is clearly better.
        scale: Also fit the scale.
        positions: How many places the source's centre starts from: where it is (moved closer,
            if that is far outside the target), and the centres of clusters of the target. The
            default is 8 for `"variable_mass"` without `init`, and otherwise 1.
        orientations: How many rotations start at each place: the given one, and others far apart.
        masses: For the named losses, a pair of reference masses, by default equal on all points.
            A zero excludes that point. `"balanced"` scales each side to total 1.
        tau: As in `variable_mass`. The default uses nearly all of the source, and any part of the
            target.
        beta: As in `variable_mass`. The default is `1e4 * n * m / radius^2`, with the source's root
            mean square radius.
        tol: The bound on `error`, the gradient divided by the loss's curvature. That estimates the
            distance from the minimum, in radians and source radii. The default is 1e-5 in float64
            and 1e-3 in float32.
        max_steps: The limit on evaluations of the loss in each search, by default 200.
        init: The pose to start from: an earlier result, `(rotation, translation)` or
            `(rotation, translation, scale)`.
        throw: Raise if the search fails, under `jit` too.
        progress: `True` for a progress bar, or a function of `(step, error)`.

    Returns:
        A pytree with `rotation`, `translation`, `scale`, the moved source as `points`, `apply` to
        move other points, `loss`, `transport` (what the loss returned there), the `losses` that
        the starts reached, `status`, `converged`, `error` and `steps`. All up to `transport` have
        derivatives in the points and in the loss's parameters.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    whole = jnp.array([[0.0, 0.0], [1.0, 0.0], [1.0, 2.0], [5.0, 5.0]])
    result = jm.register(whole[:3] + 0.2, whole, positions=1)
    assert jnp.allclose(result.points, whole[:3], atol=0.01)
    ```
    """
    if not callable(loss) and not (isinstance(loss, str) and loss in _LOSSES):
        raise ValueError(f"Unknown loss {loss!r}. Pass one of {_LOSSES}, or a function of a cost.")
    if callable(loss) and not (masses is None and tau is None and beta is None):
        raise ValueError(
            "masses, tau and beta belong to the named losses. Set them inside your function."
        )
    if overlap is not None and (
        loss != "variable_mass" or any(x is not None for x in (masses, tau, beta))
    ):
        raise ValueError("overlap has its own loss. Pass it without loss, masses, tau and beta.")
    if not isinstance(scale, bool | np.bool_):
        raise ValueError("scale must be True or False. Give a known scale in init.")
    if positions is None:
        positions = 8 if loss == "variable_mass" and init is None else 1
    counts = {"positions": positions, "orientations": orientations}
    positions, orientations = (as_count(x, name, least=1) for name, x in counts.items())
    inputs = read_clouds(source, target, masses, tau, beta, init)
    dtype = inputs.source.dtype
    accuracy = 10 * default_tol(dtype) if tol is None else tol
    options = make_options(dtype, accuracy, max_steps, progress, default_steps=200)
    grid, function = (positions, orientations), None
    if callable(loss):
        example = jax.eval_shape(PointCloud, inputs.source, inputs.target)
        function = lifted(Function.of(loss).snapshot(example))
    if overlap is None:
        result = searched(inputs, function, options, loss == "balanced", bool(scale), grid)
    else:
        share = cast(as_scalar(overlap, "overlap"), dtype)
        require([_is_share(on_host(share))])
        result, freedom = _register_scans(inputs, share, options, bool(scale), grid)
        _warn_of_freedom(freedom)
    result = dataclasses.replace(result, _columns=Tags([columns_of(source, target)]))
    return report(result, result.status, result.error, throw=throw, tol=tol)
