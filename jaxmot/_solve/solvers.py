"""The solvers that users choose from."""

import abc
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.implicit import implicit
from .._core.options import Options
from .._core.status import Status, has_status
from .._messages.field import Flat
from .._problem.packing import Packed, pack
from .._problem.problem import Problem
from .._problem.storage import from_stored, match, to_stored
from .anderson import Anderson
from .driver import Outcome, Warm, drive, unroll
from .dual import Dual
from .instance import build
from .linear import tangent
from .newton import Hybrid, NewtonMethod
from .reader import TreeReader
from .solution import Solution
from .sweeps import Greedy, Plain
from .system import AbstractLinearisable, AbstractMethod

# With fewer potentials, mixing beats Newton's method, which is then not worth compiling.
_MANY_BLOCKS = 5


class Request(NamedTuple):
    """The keywords of `solve`, checked."""

    options: Options
    init: Solution | None
    unrolled_steps: int | None
    memory_limit: int


class AbstractSolver(eqx.Module):
    @abc.abstractmethod
    def _solve(self, problem: Problem, request: Request) -> Solution: ...

    def _default_steps(self, problem: Problem) -> int:
        return 10_000


class Sinkhorn(AbstractSolver):
    """Dual block ascent: update one potential after another, by message passing.

    Args:
        acceleration: `"anderson"` mixes past sweeps whenever that raises the dual value, and starts
            at a larger epsilon where that pays. With five potentials or more, it turns to Newton's
            method if 40 sweeps do not suffice. `None` is the plain iteration.
        schedule: `"sweep"` updates all potentials in a step, depth first. `"greedy"` updates only
            the one with the largest error (the Gauss-Southwell rule), without acceleration.

    ```python
    import jaxmot as jm

    plain = jm.Sinkhorn(acceleration=None)
    solution = jm.transport([0.5, 0.5], [0.2, 0.8], [[0, 1], [1, 0]], epsilon=0.5, solver=plain)
    ```
    """

    acceleration: Literal["anderson"] | None = eqx.field(
        static=True, default="anderson", kw_only=True
    )
    schedule: Literal["sweep", "greedy"] = eqx.field(static=True, default="sweep", kw_only=True)

    def __check_init__(self) -> None:
        if self.acceleration not in ("anderson", None):
            raise ValueError(f'acceleration must be "anderson" or None, not {self.acceleration!r}.')
        if self.schedule not in ("sweep", "greedy"):
            raise ValueError(f'schedule must be "sweep" or "greedy", not {self.schedule!r}.')

    def _method(self) -> AbstractMethod:
        if self.schedule == "greedy":
            return Greedy()
        return Plain() if self.acceleration is None else Anderson()

    def _solve(self, problem: Problem, request: Request) -> Solution:
        return solve_on_tree(problem, self._method(), request)

    def _default_steps(self, problem: Problem) -> int:
        greedy = self.schedule == "greedy"
        return 10_000 * (max(1, len(problem._layout.penalties)) if greedy else 1)


class Newton(AbstractSolver):
    """Semismooth Newton's method on the dual, with conjugate gradients and a line search.

    A step is one sweep and up to 200 linearised ones. Try it where `Sinkhorn()` needs thousands
    of steps, as with stiff penalties or a very tight tolerance.

    ```python
    import jaxmot as jm

    stiff = jm.Quadratic([0.9, 0.1], weight=1e4)
    solution = jm.transport([0.5, 0.5], stiff, [[0, 1], [1, 0]], epsilon=0.1, solver=jm.Newton())
    ```
    """

    def _method(self) -> AbstractMethod:
        return NewtonMethod()

    def _solve(self, problem: Problem, request: Request) -> Solution:
        return solve_on_tree(problem, self._method(), request)

    def _default_steps(self, problem: Problem) -> int:
        return 1_000


def solve_on_tree(problem: Problem, method: AbstractMethod, request: Request) -> Solution:
    packed, init = pack(problem, request.memory_limit), request.init
    earlier, matches = None, None
    if init is not None and not init.approximate:
        earlier = (init._state, init.problem.epsilon, init.status)
        matches = match(problem, init.problem)
    steps = request.unrolled_steps
    if type(method) is Anderson and steps is None and len(packed.graph.blocks) >= _MANY_BLOCKS:
        method = Hybrid()
    state, status, error, count = _run(packed, method, request.options, earlier, matches, steps)
    reader = TreeReader(request.memory_limit, steps is not None)
    return Solution(problem, state, status, error, count, reader)


def warm_start(z: Flat, epsilon: Any, status: Array, dtype: Any) -> Warm:
    """An earlier result as a start. A void one counts as unit scalings."""
    void = has_status(status, Status.INVALID_INPUT, Status.INFEASIBLE)
    return Warm(jnp.where(void, 0, z).astype(dtype), jnp.asarray(epsilon).astype(dtype))


def differentiable_solve(
    system: AbstractLinearisable,
    method: AbstractMethod,
    options: Options,
    warm: Warm | None,
    unrolled_steps: int | None,
) -> Outcome:
    if unrolled_steps is not None:
        if type(method) not in (Plain, Anderson):
            raise ValueError('derivative="unrolled" runs plain sweeps. Keep the default solver.')
        return unroll(system, unrolled_steps, options, warm)
    frozen, options, warm = lax.stop_gradient((system, options, warm))
    outcome = drive(frozen, method, options, warm)
    z = implicit(system, outcome.z, (outcome.exact, options), tangent=tangent)
    return outcome._replace(z=z)


@jax.jit(static_argnames=("matches", "steps"))
def _run(
    packed: Packed,
    method: AbstractMethod,
    options: Options,
    earlier: tuple[Flat, Any, Array] | None,
    matches: tuple[int, ...] | None,
    steps: int | None,
) -> tuple[Flat, Array, Array, Array]:
    instance, warm = build(packed), None
    if earlier is not None:
        z = from_stored(packed.graph, earlier[0], matches)
        # A level from another dtype or problem only shifts the total mass, which a sweep restores.
        z = z if instance.field.has_levels and any(packed.graph.fixed) else z.at[-1].set(0)
        warm = warm_start(z, *earlier[1:], packed.epsilon.dtype)
    outcome = differentiable_solve(Dual.of(instance), method, options, warm, steps)
    return to_stored(packed.graph, outcome.z), outcome.status, outcome.error, outcome.steps
