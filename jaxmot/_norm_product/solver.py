"""The norm-product solver: local updates that need no junction tree."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.implicit import implicit
from .._core.logdomain import finite_or
from .._core.options import Options
from .._graph.programs import programs
from .._messages.field import Flat
from .._problem.packing import Packed, pack
from .._problem.problem import Problem
from .._problem.storage import from_stored, match, to_stored
from .._solve import linear
from .._solve.anderson import Anderson
from .._solve.driver import Warm, drive, unroll
from .._solve.dual import Dual
from .._solve.instance import build
from .._solve.reader import TreeReader
from .._solve.solution import Solution
from .._solve.solvers import AbstractSolver, Request, warm_start
from .._solve.sweeps import Plain
from .._solve.system import AbstractMethod
from .beliefs import Beliefs, assemble
from .counting import Given, as_given
from .reader import BeliefReader
from .regions import regions
from .sweep import propagate
from .system import NormProductSystem, tangent


class NormProduct(AbstractSolver):
    """Haasler et al.'s constrained norm-product algorithm, which works on graphs of any width.

    It keeps a belief `b_F` on each factor, which is a scope of several nodes that lies within no
    other. Beliefs agree on shared nodes, and the entropy of a plan of total 1 becomes

        sum_F c_F H(b_F) + sum_j c_j H(b_j) + sum_{j in F} c_jF (H(b_F) - H(b_j)).

    If the factors form no loop, this is exact. Otherwise it is a convex approximation:
    `Solution.approximate` is true, and marginals exist only within a factor. Every cost is formed
    as a table.

    Args:
        counting: The counting numbers `c_F > 0` by factor, `c_j >= 0` by node and `c_jF >= 0` by
            `(node, factor)`. Those left out are 0. On a tree, if no `c_jF` is given, the others
            must add up to 1, and the `c_jF` follow. The default averages the exact numbers of
            spanning trees, which makes `objective` a lower bound on the true optimum.
        acceleration: As for `Sinkhorn`. `None` is the plain iteration.

    ```python
    import jaxmot as jm

    measures, cost = [[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]], [[0, 1], [1, 0]]
    solution = jm.cycle(measures, cost, epsilon=0.5, solver=jm.NormProduct())
    assert solution.converged and solution.approximate
    ```
    """

    counting: Given | None = eqx.field(static=True)
    acceleration: Literal["anderson"] | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        counting: Mapping[Any, float] | None = None,
        acceleration: Literal["anderson"] | None = "anderson",
    ):
        if acceleration not in ("anderson", None):
            raise ValueError(f'acceleration must be "anderson" or None, not {acceleration!r}.')
        self.counting = None if counting is None else as_given(counting)
        self.acceleration = acceleration

    def _solve(self, problem: Problem, request: Request) -> Solution:
        options, init, steps, limit = request
        packed = pack(problem, limit, junction_tree=False)
        if is_forest := regions(packed.graph, self.counting).is_forest:
            programs(packed.graph)
            reader = TreeReader(limit, steps is not None)
        else:
            reader = BeliefReader(limit, steps is not None, self.counting)

        earlier, matches = None, None
        if init is not None:
            matches = match(problem, init.problem)
            if isinstance(init._reader, BeliefReader):
                same = _structure(init.problem) == _structure(problem)
                fits = same and not is_forest and init._reader.counting == self.counting
            else:
                fits = is_forest
            earlier = (init._state, init.problem.epsilon, init.status) if fits else None
        method = Plain() if self.acceleration is None else Anderson()
        state, status, error, taken = _run(
            packed, method, options, earlier, self.counting, matches, steps
        )
        return Solution(problem, state, status, error, taken, reader)


def _structure(problem: Problem) -> Hashable:
    """What the order of the messages depends on."""
    layout = problem._layout
    scopes = [tuple(entry.scope for entry in part) for part in (layout.costs, layout.penalties)]
    return layout.names, layout.shapes, *scopes


def _warm(beliefs: Beliefs, earlier: tuple[Flat, Any, Array], matches: Any) -> Warm:
    graph, dtype = beliefs.regions.graph, beliefs.epsilon.dtype
    z, epsilon = warm_start(*earlier, dtype)
    if not beliefs.regions.is_forest:
        return Warm(z, epsilon)
    epsilon = jnp.where((epsilon > 0) & (epsilon < jnp.inf), epsilon, beliefs.epsilon)
    beliefs, z = beliefs.at(epsilon), from_stored(graph, z, matches).at[-1].set(0)
    field = beliefs.instance.field
    log_total = beliefs.fixed_log_total if any(graph.fixed) else finite_or(field.log_total(z))
    return Warm(propagate(beliefs, field.split(finite_or(z)), log_total), epsilon)


@jax.jit(static_argnames=("counting", "matches", "steps"))
def _run(
    packed: Packed,
    method: AbstractMethod,
    options: Options,
    earlier: tuple[Flat, Any, Array] | None,
    counting: Given | None,
    matches: tuple[int, ...] | None,
    steps: int | None,
) -> tuple[Flat, Array, Array, Array]:
    beliefs = assemble(build(packed), regions(packed.graph, counting))
    frozen, options, earlier = lax.stop_gradient((beliefs, options, earlier))
    warm = None if earlier is None else _warm(frozen, earlier, matches)
    system, is_forest = NormProductSystem(frozen), beliefs.regions.is_forest
    if steps is not None:
        outcome = unroll(NormProductSystem(beliefs), steps, options, warm)
        z = system.scalings(outcome.z) if is_forest else outcome.z
    else:
        outcome = drive(system, method, options, warm)
        if is_forest:
            dual, extra = Dual.of(beliefs.instance), (jnp.array(True), options)
            z = implicit(dual, system.scalings(outcome.z), extra, tangent=linear.tangent)
        else:
            z = implicit(beliefs, outcome.z, options, tangent=tangent)
    return (
        to_stored(packed.graph, z) if is_forest else z,
        outcome.status,
        outcome.error,
        outcome.steps,
    )
