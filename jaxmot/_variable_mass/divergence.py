"""The variable-mass energies, corrected to be zero between a set and itself."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.arrays import cast, common_dtype
from .._core.compiled import compiled
from .._core.options import own_solver
from .._core.result import AbstractOutcome, diagnosis
from .._core.status import Remedies, report, worst_status
from .._costs.dense import as_cost
from .inputs import in_one_order, read_inputs
from .result import VariableMassResult, with_labels
from .solve import solved


class VariableMassDivergence(AbstractOutcome):
    """The result of `variable_mass_divergence`.

    Attributes:
        energy: The divergence of the energies.
        free_energy: The divergence of the free energies.
        terms: The solves between the two sets, within the first and within the second.
    """

    energy: Float[Array, ""]
    free_energy: Float[Array, ""]
    terms: tuple[VariableMassResult, ...]
    status: Int[Array, ""]
    error: Float[Array, ""]
    steps: Int[Array, ""]

    @property
    def objective(self) -> Float[Array, ""]:
        """The same as `free_energy`."""
        return self.free_energy

    def coupling(self) -> Float[Array, "..."]:
        """The plan between the two sets."""
        return self.terms[0].coupling()

    def table(self) -> Any:
        """The coupling as a `DataFrame`, with the labels of the inputs."""
        return self.terms[0].table()

    def _remedies(self) -> Remedies:
        return diagnosis(self.terms[0]).remedies()


def _self_costs(cost: Any, given: Any) -> tuple[Any, ...]:
    if given is not None:
        if len(given) != 2:
            raise ValueError("self_costs must be two costs: within the first set, and the second.")
        return tuple(given)
    if (own := as_cost(cost).self_costs()) is not None:
        return own
    raise ValueError(
        "This cost does not tell the costs within each set. Pass self_costs=(first, second), "
        "or self_costs=(cost, cost) if both sets are the same points."
    )


@own_solver()
def variable_mass_divergence(
    cost: Any,
    rho1: Any,
    rho2: Any,
    *,
    self_costs: Any = None,
    tau: Any = (1.0, 1.0),
    beta: Any = None,
    balanced: bool = False,
    linear_solver: str = "auto",
    tol: Any = None,
    max_steps: Any = None,
    init: VariableMassDivergence | None = None,
    throw: bool = False,
    progress: Any = None,
) -> VariableMassDivergence:
    """The energies of `variable_mass`, corrected to be zero between a set and itself.

        SU = U(S1, S2) - (U(S1, S1) + U(S2, S2)) / 2

    and SF likewise from the free energy. The other arguments are those of `variable_mass`, and
    apply to all three solves.

    Args:
        self_costs: The costs within the first set `(n, n)` and within the second `(m, m)`.
            A cost on points or on a `Grid` supplies its own.

    Returns:
        A pytree with `energy` (SU), `free_energy` (SF), the three results as `terms`, their worst
        `status` and `error`, `converged`, and their total `steps`.

    ```python
    import jaxmot as jm

    cost = jm.PointCloud([0.0, 1.0], [0.0, 1.5])
    print(jm.variable_mass_divergence(cost, 1.0, 1.0).energy)
    ```
    """
    if init is not None and not isinstance(init, VariableMassDivergence):
        raise ValueError("init must be an earlier result of variable_mass_divergence.")
    first, second = _self_costs(cost, self_costs)
    between, labels = in_one_order(cost, rho1, rho2)
    problems = [
        read_inputs(*sets, tau, beta, balanced)
        for sets in (between, (first, rho1, rho1), (second, rho2, rho2))
    ]
    problems = cast(problems, common_dtype(problems))
    terms = tuple(
        solved(inputs, start, linear_solver, tol, max_steps, progress)
        for inputs, start in zip(problems, [None] * 3 if init is None else init.terms, strict=True)
    )
    numbers = [(x.energy, x.free_energy, x.status, x.error, x.steps) for x in terms]
    energy, free_energy, *outcome = _combined(numbers)
    terms = (with_labels(terms[0], labels), *terms[1:])
    result = VariableMassDivergence(energy, free_energy, terms, *outcome)
    return report(result, result.status, result.error, throw=throw, tol=tol)


@compiled
def _combined(terms: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    """It takes only the terms' numbers, so one program serves all sizes."""
    energy, free, status, error, steps = map(jnp.stack, zip(*terms, strict=True))
    return (
        *(x[0] - (x[1] + x[2]) / 2 for x in (energy, free)),
        worst_status(status),
        error.max(),
        steps[0] + steps[1] + steps[2],
    )
