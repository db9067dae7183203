"""The norm-product solver: local updates that need no junction tree."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.arrays import cast, frozen
from .._core.compiled import compiled
from .._core.logdomain import finite_or
from .._core.options import Options
from .._loop.anderson import Anderson
from .._loop.method import AbstractMethod
from .._loop.state import State, state_at
from .._loop.sweeps import Plain
from .._messages.field import Flat
from .._messages.products import Tier
from .._penalties.moments import Moments
from .._problem.layout import Layout
from .._problem.packing import Packed, pack
from .._problem.problem import Problem, current, layout_of, penalty_stores
from .._problem.storage import reordering, to_stored
from .._results.reader import TreeReader
from .._results.solution import Solution, reader_of, vector_of
from .._solve.job import differentiated
from .._solve.recipes import AbstractRecipe, DualRecipe, Request
from .._solve.solvers import AbstractSolver, Job
from .._solve.warm import warm_state
from .._system.instance import build
from .beliefs import assemble
from .counting import Given, as_given, is_exact
from .reader import BeliefReader
from .regions import Regions, factors_and_counts, regions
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

    _stores_scalings = False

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

    def _method(self) -> AbstractMethod:
        return Plain() if self.acceleration is None else Anderson()

    def _job(self, problem: Problem, request: Request) -> Job:
        problem, (options, init, steps, limit, is_extended, _) = current(problem), request
        if is_extended or any(isinstance(x, Moments) for x in penalty_stores(problem)):
            what = 'precision="extended"' if is_extended else "Moments"
            raise ValueError(f"NormProduct does not work with {what}. Use the default solver.")
        layout, unrolled = layout_of(problem), steps is not None
        is_forest = _is_forest(layout, self.counting)
        # The messages on a graph with loops are stored as they are, so they have no padding.
        rigid = () if is_forest else range(len(layout.names))
        packed = pack(problem, limit, junction_tree=is_forest, rigid=rigid, rounds_up=False)
        recipe = _Recipe(packed, self.counting)
        if not is_forest:
            reader, start = (
                BeliefReader(limit, unrolled, self.counting),
                self._resumed(problem, init, recipe),
            )
            return Job(problem, recipe, self._method(), request, start, lambda x: x.z, reader)

        def stored(state: State) -> Flat:
            z = _scalings(recipe if unrolled else frozen(recipe), state.z)
            if not unrolled:
                # The plan is the engine's own, and so is its derivative.
                state = state._replace(z=z, tier=np.int32(Tier.EXACT))
                z = differentiated(DualRecipe(packed), state, options).z
            return to_stored(layout, packed.graph, z)

        warm = warm_state(problem, packed, init)
        start = recipe.cold() if warm is None else _propagated(recipe, warm)
        return Job(
            problem, recipe, self._method(), request, start, stored, TreeReader(limit, unrolled)
        )

    def _resumed(self, problem: Problem, init: Any, recipe: "_Recipe") -> State:
        """Only messages in the same order are a start. Potentials alone do not give them."""
        if isinstance(init, Solution):
            reordering(problem, init.problem)
            same = _structure(init.problem) == _structure(problem)
            reader = reader_of(init)
            if same and isinstance(reader, BeliefReader) and reader.counting == self.counting:
                z, epsilon = cast(
                    (vector_of(init), init.problem.epsilon), recipe.packed.epsilon.dtype
                )
                return state_at(z, epsilon, init.status)
        return recipe.cold()


class _Recipe(AbstractRecipe):
    packed: Packed
    counting: Given | None = eqx.field(static=True)

    @property
    def regions(self) -> Regions:
        return regions(self.packed.graph, self.counting)

    @property
    def size(self) -> int:
        return super().size + sum(x.rows.size * sum(x.sizes) for x in self.regions.stacks)

    @property
    def is_small(self) -> bool:
        return False  # its sweeps are loops over single messages, which those passes shorten

    @property
    def is_differentiated(self) -> bool:
        return not self.regions.is_forest

    def system(self) -> NormProductSystem:
        return NormProductSystem(assemble(build(self.packed), self.regions))

    def tangent(self, system: Any, tangents: Any, z: Flat, tier: Array, options: Options) -> Flat:
        return tangent(system.beliefs, tangents.beliefs, z, options)


@functools.lru_cache(maxsize=256)
def _is_forest(layout: Layout, counting: Given | None) -> bool:
    scopes = [entry.scope for entry in (*layout.costs, *layout.penalties)]
    return is_exact(*factors_and_counts(layout.names, scopes, counting))


def _structure(problem: Problem) -> Hashable:
    """What the order of the messages depends on."""
    layout = layout_of(problem)
    scopes = [tuple(entry.scope for entry in part) for part in (layout.costs, layout.penalties)]
    return layout.names, layout.shapes, *scopes


@compiled
def _scalings(recipe: _Recipe, z: Flat) -> Flat:
    return recipe.system().scalings(z)


@compiled
def _propagated(recipe: _Recipe, state: State) -> State:
    """On a forest, the messages of a plan whose scalings are known."""
    beliefs, state = lax.stop_gradient((recipe.system().beliefs, state))
    is_usable = (state.epsilon > 0) & (state.epsilon < jnp.inf)
    beliefs = beliefs.at(jnp.where(is_usable, state.epsilon, beliefs.epsilon))
    field, z = beliefs.instance.field, state.z.at[-1].set(0)
    log_total = beliefs.fixed_log_total if any(field.graph.fixed) else finite_or(field.log_total(z))
    return state._replace(z=propagate(beliefs, field.split(finite_or(z)), log_total))
