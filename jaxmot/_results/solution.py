"""The result of a solve."""

import abc
import dataclasses
import functools
import math
import operator
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.arrays import cast, frozen, is_traced, on_host, through_host
from .._core.logdomain import safe_log
from .._core.result import AbstractOutcome, require_single
from .._core.status import Remedies, Status
from .._graph.junction_tree import Scope
from .._inputs.arrays import as_array
from .._inputs.labels import as_pandas
from .._problem.problem import Problem, layout_of
from .._problem.scopes import Key, Node, as_nodes
from .._problem.storage import parts_of
from .assignment import assignment
from .distortion import distortion
from .explain import Reading, places, remedies
from .new_points import with_new_points

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class AbstractReader(abc.ABC):
    """How results follow from a solver's state. They are NaN for a void solution."""

    memory_limit: int
    is_extended: bool = dataclasses.field(default=False, kw_only=True)
    approximate = False
    has_potentials = True
    extends = True  # whether its solver takes extended precision

    def ordinary(self, solution: "Solution") -> "Solution":
        """The same plan as the solution of a problem without smooth penalties."""
        return solution

    def log_marginal(self, solution: "Solution", scope: Scope) -> Float[Array, "*shape"]:
        """A reader that can should give it also where the marginal underflows."""
        return safe_log(self.marginal(solution, scope))

    def epsilon(self, solution: "Solution") -> Float[Array, ""]:
        return solution.problem.epsilon

    def remedies(self, solution: "Solution") -> Remedies:
        is_offered = self.extends and not (self.is_extended or getattr(self, "unrolled", False))
        return remedies(solution.problem, is_offered)

    def places(self, solution: "Solution") -> list[str]:
        def read() -> Reading:
            # An infeasible solution reads as NaN, but its last state tells where the conflict lies.
            last = dataclasses.replace(solution, status=np.int32(Status.MAX_STEPS))
            potentials = self.potentials(last) if self.has_potentials else {}
            marginal = functools.partial(self.marginal, last)
            return Reading(float(self.epsilon(last)), potentials, marginal, int(last.steps))

        return places(solution.problem, Status(int(solution.status)), read)

    def lower_bound(self, solution: "Solution") -> Float[Array, ""]:
        raise ValueError(
            "lower_bound needs the potentials of a whole plan, which NormProduct on loops and "
            "pairwise barycenters lack. Solve with epsilon=0 and the default solver."
        )

    @abc.abstractmethod
    def marginal(self, solution: "Solution", scope: Scope) -> Float[Array, "*shape"]: ...

    @abc.abstractmethod
    def objective(self, solution: "Solution") -> Float[Array, ""]: ...

    @abc.abstractmethod
    def transport_cost(self, solution: "Solution") -> Float[Array, ""]: ...

    @abc.abstractmethod
    def duality_gap(self, solution: "Solution") -> Float[Array, ""]: ...

    @abc.abstractmethod
    def potentials(self, solution: "Solution") -> dict[Scope, Float[Array, "*shape"]]: ...

    @abc.abstractmethod
    def apply(
        self, solution: "Solution", values: Float[Array, "k *target"], source: Scope, target: Scope
    ) -> Float[Array, "k *source"]: ...

    @abc.abstractmethod
    def sample(self, solution: "Solution", key: PRNGKeyArray, n: int) -> Int[Array, "nodes n"]: ...


class Solution(AbstractOutcome):
    """An optimal plan, held as its potentials. Results are computed when they are asked for.

    All results but `error`, `duality_gap` and `lower_bound` are differentiable, and with
    `epsilon=0` only `objective` is. They are NaN if the status is `INVALID_INPUT` or `INFEASIBLE`.
    A batch that `jax.vmap` returned gives results with its leading axes.

    Attributes:
        problem: What was solved.
        status: How the solve ended. Compare it with `Status`.
        error: The largest L1 distance between a marginal and what its penalty's update asks for,
            over the total mass.
        steps: The number of steps taken.

    ```python
    import jax
    import jaxmot as jm

    solution = jm.transport([0.5, 0.5], [0.2, 0.8], [[0, 1], [1, 0]], epsilon=0.5)
    coupling = solution.coupling()
    arrival = solution.apply([0.0, 10.0], source=0, target=1)
    pairs = solution.sample(jax.random.key(0), 100)
    ```
    """

    # Users store these leaves, so their order and meaning stay.
    problem: Problem
    _state: Float[Array, "entries"]
    status: Int[Array, ""]
    error: Float[Array, ""]
    steps: Int[Array, ""]
    _reader: AbstractReader = eqx.field(static=True, repr=False)
    _dtype: Any = eqx.field(static=True, repr=False, default=None)  # of the solve

    def __post_init__(self) -> None:
        if self._dtype is None:
            self._dtype = self._state.dtype

    @property
    def approximate(self) -> bool:
        """Whether this solves `NormProduct`'s approximation of a graph with loops."""
        return self._reader.approximate

    @property
    def epsilon(self) -> Float[Array, ""]:
        """The weight of the entropy, as the number used. With `epsilon=0`, that of the plan."""
        return self._each(self._reader.epsilon)

    def marginal(self, *nodes: Node) -> Float[Array, "*shape"]:
        """The plan's marginal on any nodes, with their shapes joined. No node gives the total."""
        layout = layout_of(self.problem)
        scope = layout.scope(nodes[0] if len(nodes) == 1 else nodes)
        return self._each(lambda s: self._reader.marginal(s, scope))

    def coupling(self, source: Key = 0, target: Key = 1) -> Float[Array, "*shape"]:
        """The mass from each state of the source to each of the target: their joint marginal."""
        return self.marginal(*as_nodes(source), *as_nodes(target))

    def table(self, *nodes: Node) -> Any:
        """The marginal as a pandas object, with the labels of the inputs.

        Two nodes give a `DataFrame`. One gives a `Series`, and more give one with a `MultiIndex`.
        The states of a node without labels are numbered.
        """
        require_single(self, "table", "marginal")
        layout = layout_of(self.problem)
        scope = layout.scope(nodes[0] if len(nodes) == 1 else nodes)
        sizes = [math.prod(layout.shapes[node]) for node in scope]
        axes = [(layout.names[node], layout.labels[node]) for node in scope]
        return as_pandas(np.array(self.marginal(*nodes)).reshape(sizes), axes)

    @property
    def objective(self) -> Float[Array, ""]:
        """`transport_cost + epsilon * sum M (log M - 1)` plus the penalties.

        With `epsilon=0` it has no entropy, and lies within the share `gap` of the optimum.
        """
        return self._each(self._reader.objective)

    @property
    def transport_cost(self) -> Float[Array, ""]:
        """`sum_F <C_F, M_F>`."""
        return self._each(self._reader.transport_cost)

    @property
    def distortion(self) -> Float[Array, ""]:
        """`sum (A_ik - B_jl)^2 M_ij M_kl`, over all `Gromov` penalties and without their weights.

        This is the Gromov-Wasserstein distance as POT reports it, with no root taken.
        """
        return self._each(
            lambda s: distortion(s.problem, functools.partial(self._reader.marginal, s))
        )

    @property
    def duality_gap(self) -> Float[Array, ""]:
        """The distance from the plan's value to a dual value, which bounds the optimum below."""
        return self._each(self._reader.duality_gap)

    @property
    def lower_bound(self) -> Float[Array, ""]:
        """A number that the optimum without entropy is proven not to lie below.

        It is true at any epsilon and any `error`, and comes closer as they shrink. A `Functional`
        must be convex for that. The bound has no derivative.
        """
        return self._each(self._reader.lower_bound)

    @property
    def potentials(self) -> dict[Key, Float[Array, "*shape"]]:
        """`f_S` by scope, with `M = exp((sum f_S - sum C_F) / epsilon)`.

        It is `-inf` where the penalty allows no mass. A constant can move between fixed scopes, so
        their potentials are shifted to have equal means under their targets.
        """
        layout = layout_of(self.problem)
        keys = {entry.scope: entry.key for entry in reversed(layout.penalties)}

        def read(solution: Solution) -> dict[Key, Array]:
            found = self._reader.potentials(solution).items()
            return OrderedDict((keys[s], f) for s, f in found if s in keys)

        return self._each(read)

    def apply(
        self, values: Any, source: Key, target: Key, *, at: Any = None
    ) -> Float[Array, "*shape"]:
        """`E[values[x_target] | x_source]`, without forming the coupling.

        `values` has the target's shape followed by any axes, and the result the source's shape
        followed by the same. At a source state without mass it is finite, and has no meaning.

        With points `(count, dimension)` as `at`, the result has a row for each of them instead.
        The source is then one node, and all costs that join it to others are costs on points.
        The columns of a `DataFrame` are matched with those of the cost's points by name.
        """
        layout = layout_of(self.problem)
        given, asked = layout.scope(source), layout.scope(target)
        values = layout.in_order(values, asked, "values")
        if at is not None:
            if len(given) != 1 or given[0] in asked:
                raise ValueError("With at, the source must be one node that is not in the target.")
            return self._each(lambda s: _at_points(s, given[0], at).apply(values, source, target))
        values, shape = as_array(values, "values"), layout.shape(asked)
        if values.shape[: len(shape)] != shape:
            if values.shape[:1] != (math.prod(shape),):
                raise ValueError(
                    f"values has shape {values.shape}, but the target {target!r} has {shape}. "
                    "Give one value, or one array of values, for each of its states."
                )
            shape = values.shape[:1]
        features = values.shape[len(shape) :]
        columns = on_host(cast(values, dtypes_of(self).working)).reshape(math.prod(shape), -1).T
        columns = columns.reshape(len(columns), *layout.shape(asked))

        def arrange(found: Array) -> Array:
            return found.reshape(len(found), -1).T.reshape((*layout.shape(given), *features))

        return self._each(
            lambda s: through_host(arrange, self._reader.apply(s, columns, given, asked))
        )

    def assignment(self, source: Key = 0, target: Key = 1) -> Int[Array, "*shape"]:
        """For each state of the source, the flat index of one state of the target.

        It is the state that gets most of its mass. Between equally many states of equal mass none
        repeats: the pairs then have the largest product of the coupling's entries, which for two
        nodes is the cheapest assignment, at any epsilon. The coupling is formed.

        States without mass do not count. They get -1, as do all states of a void solution.

        ```python
        import jaxmot as jm

        solution = jm.transport("uniform", "uniform", jm.PointCloud([0, 1, 2], [9, 7, 8]))
        assert solution.assignment().tolist() == [1, 2, 0]
        ```
        """
        both = layout_of(self.problem).scope((*as_nodes(source), *as_nodes(target)))
        count = len(as_nodes(source))

        def read(solution: Solution) -> Array:
            solution = ordinary(frozen(solution) if is_traced(solution) else solution)
            logs = solution._reader.log_marginal(solution, both)
            return assignment(solution.problem, logs, solution.error, both[:count], both[count:])

        return self._each(read)

    def sample(self, key: PRNGKeyArray, n: int) -> dict[Node, Int[Array, "n"]]:
        """`n` exact draws from the plan over its total mass, as each node's flat state indices.

        A void solution, or one without mass, gives -1.
        """
        if is_traced(n) or operator.index(n) < 1:
            raise ValueError(f"n must be a positive integer that is known under jit, not {n!r}.")
        names = layout_of(self.problem).names
        return self._each(
            lambda s: OrderedDict(zip(names, self._reader.sample(s, key, int(n)), strict=True))
        )

    def _remedies(self) -> Remedies:
        return self._reader.remedies(self)

    def _summary(self) -> list[str]:
        nodes = [f"{name!r} {shape}" for name, shape in self.problem.shapes.items()]
        shown = nodes if len(nodes) <= 8 else [*nodes[:6], f"and {len(nodes) - 6} more"]
        return [f"nodes: {', '.join(shown)}"]

    def _places(self) -> list[str]:
        return self._reader.places(self)

    def _each(self, fn: Callable[["Solution"], T]) -> T:
        if self._state.dtype == (dtype := dtypes_of(self).working):
            return each_member(self, fn)
        narrow = remembered(self, "narrow", lambda: cast(self, dtype))
        return cast(each_member(narrow, fn), dtypes_of(self).result)


class Dtypes(NamedTuple):
    solved: np.dtype | None  # None if an old file does not tell
    working: np.dtype  # scalings that float32 found keep their meaning only there
    result: np.dtype


def dtypes_of(solution: Solution) -> Dtypes:
    if (stored := solution._state.dtype) not in (np.float32, np.float64):
        raise ValueError(
            f"This solution was cast to {stored}, which has too few digits for its "
            "potentials. Keep it in float32 or float64, and cast what you read from it."
        )
    solved, result = solution._dtype, jax.dtypes.canonicalize_dtype(stored)
    return Dtypes(solved, np.dtype(np.float32) if solved == np.float32 else result, result)


def vector_of(solution: Solution) -> Float[Array, "entries"]:
    """The stored vector, whose meaning its reader knows."""
    return solution._state


def reader_of(solution: Solution) -> AbstractReader:
    return solution._reader


def ordinary(start: T) -> T:
    """A solution as that of a problem with entropy and no smooth penalty. Anything else stays."""
    return start._reader.ordinary(start) if isinstance(start, Solution) else start  # pyright: ignore[reportReturnType]


def _at_points(solution: Solution, node: int, points: Any) -> Solution:
    given, solution = layout_of(solution.problem), ordinary(solution)
    if solution.approximate:
        raise ValueError("at needs the whole plan, which NormProduct lacks here. Use Sinkhorn().")
    parts = parts_of(solution._state, solution._reader.is_extended)
    problem, state = with_new_points(given, solution.problem, parts, node, points)
    return dataclasses.replace(solution, problem=problem, _state=state)


def each_member(result: Any, fn: Callable[[Any], T]) -> T:
    """`fn(result)`, mapped over the leading axes of a batch that `jax.vmap` returned."""
    return jax.vmap(lambda x: each_member(x, fn))(result) if jnp.ndim(result.status) else fn(result)


_MEMORY: dict[int, dict[str, tuple[Any, Any]]] = {}


def remembered(solution: Solution, name: str, compute: Callable[[], T]) -> T:
    """Compute once for each solution and trace, so that many marginals share their messages."""
    if id(solution) not in _MEMORY:
        _MEMORY[id(solution)] = {}
        weakref.finalize(solution, _MEMORY.pop, id(solution), None)
    memory, trace = _MEMORY[id(solution)], get_opaque_trace_state()
    if name in memory and memory[name][0] == trace:
        return memory[name][1]
    value = compute()
    # A concrete solution outlives a trace, and must not keep its tracers.
    if not is_traced(value) or is_traced(solution):
        memory[name] = trace, value
    return value
