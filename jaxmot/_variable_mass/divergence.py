"""The variable-mass energies, corrected to be zero between a set and itself."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.arrays import cast, common_dtype
from .._core.compiled import compiled
from .._core.options import own_solver
from .._core.result import AbstractOutcome
from .._core.status import Remedies, report, worst_status
from .._costs.dense import as_cost
from .solve import VariableMassResult, in_one_order, read_inputs, solved, with_labels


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
        return self.terms[0]._remedies()


def _self_costs(cost: Any, given: Any) -> tuple[Any, ...]:
    if given is not None:
        if len(given) != 2:
            raise ValueError("self_costs must be two costs: within the first set, and the second.")
        return tuple(given)
    if (own := as_cost(cost)._self_costs()) is not None:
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
    result = _combine(terms)
    result = dataclasses.replace(
        result, terms=(with_labels(result.terms[0], labels), *result.terms[1:])
    )
    return report(result, result.status, result.error, throw=throw, tol=tol)


@compiled
def _combine(terms: tuple[VariableMassResult, ...]) -> VariableMassDivergence:
    between, first, second = terms
    return VariableMassDivergence(
        between.energy - (first.energy + second.energy) / 2,
        between.free_energy - (first.free_energy + second.free_energy) / 2,
        terms,
        worst_status(jnp.stack([term.status for term in terms])),
        jnp.stack([term.error for term in terms]).max(),
        between.steps + first.steps + second.steps,
    )
