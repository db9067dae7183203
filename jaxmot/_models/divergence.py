"""The debiased Sinkhorn divergence."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.logdomain import safe_log, scale_cost
from .._core.status import report
from .._inputs.relative import DEFAULT_EPSILON, Relative
from .._penalties.closed_form import KL, L1, Fixed, Shortfall
from .._problem.problem import Problem
from .._results.solution import Solution
from .._solve.outer.solve import solution_of
from .._solve.solve import SolveOptions, checked_request
from .inputs import as_penalty, listed, require_entropy
from .inputs import self_costs as own_costs
from .result import AbstractSeveral


class Divergence(AbstractSeveral):
    """The result of `divergence`.

    Attributes:
        solutions: The transports from `a` to `b`, from `a` to itself and from `b` to itself.
    """

    solutions: tuple[Solution, Solution, Solution]

    @property
    def value(self) -> Float[Array, ""]:
        """The divergence."""
        between, first, second = (solution.objective for solution in self.solutions)
        return between - (first + second) / 2

    @property
    def objective(self) -> Float[Array, ""]:
        """The same as `value`."""
        return self.value

    def coupling(self) -> Float[Array, "*shape"]:
        """The mass that goes from each state of `a` to each state of `b`."""
        return self.solutions[0].coupling()

    def table(self) -> Any:
        """The coupling as a `DataFrame`, with the labels of the inputs."""
        return self.solutions[0].table(0, 1)

    def _names(self) -> tuple[str, ...]:
        return "From a to b", "From a to itself", "From b to itself"


def divergence(
    a: Any,
    b: Any,
    cost: Any,
    *,
    epsilon: Any = DEFAULT_EPSILON,
    self_costs: tuple[Any, Any] | None = None,
    **options: Unpack[SolveOptions],
) -> Divergence:
    """`OT(a, b) - OT(a, a) / 2 - OT(b, b) / 2`, which is 0 for equal measures, as `.value`.

    For unbalanced measures, `OT` takes the entropy relative to the product of their targets, and
    `epsilon / 2` times the squared difference of their totals is added (Séjourné et al., 2019).

    Args:
        a: The masses of the first measure, or a penalty such as `KL(masses, weight)`. In a list of
            penalties, the target is that of the first `Fixed`, or else `KL`, `L1` or `Shortfall`.
        b: The same for the second.
        cost: An array or a cost object.
        epsilon: The weight of the entropy. A `Relative` one is measured on `cost`, and that number
            serves all three solves.
        self_costs: The cost within each measure. A cost on points knows them. Any other is taken
            to join two measures on the same states, and serves as both. That gives a warning
            if it does not look so or is traced, unless you pass `(cost, cost)`.
        **options: The solver and keywords of `solve`. `init` takes an earlier divergence.

    ```python
    import jaxmot as jm

    result = jm.divergence([0.5, 0.5], [0.2, 0.8], [[0, 1], [1, 0]], epsilon=0.5)
    assert result.value > 0
    ```
    """
    require_entropy(epsilon, "divergence", "With 0 there is no bias, so use transport's objective.")
    keywords: dict[str, Any] = dict(options)
    throw, init = keywords.pop("throw", False), keywords.pop("init", None)
    if init is not None and not isinstance(init, Divergence):
        raise ValueError(f"init must be an earlier divergence or None, not {type(init).__name__}.")
    if self_costs is not None and not (
        isinstance(self_costs, tuple | list) and len(self_costs) == 2
    ):
        raise ValueError("self_costs must be a pair: the cost within a, and the cost within b.")
    a, b = as_penalty(a), as_penalty(b)
    first, second = self_costs or own_costs(cost, "self_costs", "(cost, cost)")
    balanced = type(a) is Fixed and type(b) is Fixed
    solutions = []
    for k, (pair, between) in enumerate((((a, b), cost), ((a, a), first), ((b, b), second))):
        problem = Problem({(0, 1): between}, dict(enumerate(pair)), epsilon)
        epsilon = problem.epsilon if isinstance(epsilon, Relative) else epsilon
        if not balanced:
            problem = Problem({(0, 1): between, **_references(problem)}, problem.penalties, epsilon)
        earlier = None if init is None else init.solutions[k]
        solver, request = checked_request(problem, init=earlier, **keywords)
        solutions.append(solution_of(problem, solver, request))
    result = Divergence(tuple(solutions))
    return report(result, result.status, result.error, throw=throw, tol=options.get("tol"))


def _references(problem: Problem) -> dict[int, Array]:
    """Costs that make the entropy relative to the targets. The terms in the totals then cancel."""
    with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
        costs = {}
        for node in (0, 1):
            given = listed(problem.penalties.get(node))
            found = [x for kind in (Fixed, KL, L1, Shortfall) for x in given if isinstance(x, kind)]
            if found:
                target = jnp.broadcast_to(found[0].target, problem.shapes[node])
                costs[node] = scale_cost(-safe_log(target), problem.epsilon)
        return costs
