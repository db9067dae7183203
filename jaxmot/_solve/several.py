"""Solves several problems of one model, so that they share compiled code whatever their sizes."""

import dataclasses
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import frozen, is_eager, stack
from .._loop.state import State
from .._problem.padding import common_sizes
from .._problem.problem import Problem, layout_of, rebuilt
from .._results.solution import Solution
from .job import differentiated, run, solved
from .recipes import AbstractRecipe
from .solvers import Job


def with_room(problems: Sequence[Problem]) -> list[Problem]:
    """The problems, which have two flat nodes each, with a few padded shapes in common."""
    pairs = [tuple(shape[0] for shape in layout_of(x).shapes) for x in problems]
    sizes = common_sizes(pairs)
    return [
        rebuilt(x, dataclasses.replace(layout_of(x), room=tuple((sizes[size],) for size in pair)))
        for x, pair in zip(problems, pairs, strict=True)
    ]


def _solved_in_turn(job: Job, recipes: AbstractRecipe, starts: State) -> State:
    if job.request.unrolled_steps is not None:
        return lax.map(lambda x: solved(x[0], job.method, job.request, x[1]), (recipes, starts))
    options = frozen(job.request.options)
    states = lax.map(lambda x: run(x[0], job.method, options, x[1]), frozen((recipes, starts)))
    recipes = jax.tree.map(jnp.asarray, recipes)
    # Inside a loop, JAX would drop the derivative rule when it differentiates a second time.
    return jax.vmap(lambda recipe, state: differentiated(recipe, state, options))(recipes, states)


def solve_each(jobs: Sequence[Job]) -> list[Solution]:
    """Under a trace, jobs of one structure run in one loop. They must share their keywords."""
    if is_eager():
        return [job.solve() for job in jobs]
    alike: dict[Hashable, list[int]] = {}
    for k, job in enumerate(jobs):
        leaves, structure = jax.tree.flatten((job.recipe, job.start))
        alike.setdefault((structure, *map(np.shape, leaves)), []).append(k)
    states = {}
    for members in alike.values():
        found = _solved_in_turn(
            jobs[members[0]], *stack([(jobs[k].recipe, jobs[k].start) for k in members])
        )
        states |= {
            k: jax.tree.map(lambda x, row=row: x[row], found) for row, k in enumerate(members)
        }
    return [job.result(states[k]) for k, job in enumerate(jobs)]
