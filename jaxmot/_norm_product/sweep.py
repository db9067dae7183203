"""Haasler et al.'s Algorithms 3 and 4, for any penalty and any total mass.

Their message from a separator to a factor is a whole table. It stays a multiple of the factor's
cost plus one vector for each slot, and that multiple has a known limit. Here it starts at its
limit, so only the vectors move.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.arrays import cast, like, total
from .._core.logdomain import finite_or, logsumexp, peak
from .._core.loop import scan, while_loop
from .._costs.base import Scalar
from .._messages.field import Flat
from .._messages.machine import Stacked
from .._system.base import Sweep
from .._system.residuals import distance
from .beliefs import Banks, Beliefs, BySlot, State, combine, project
from .regions import Rounds


class _Carry(NamedTuple):
    state: State
    logs: Banks  # each separator's log-belief at its last visit
    asked: list[Stacked]  # the same for each block
    error: Scalar


def _rows(array: Array, rows: Any) -> Array:
    return jnp.asarray(array).at[rows].get(mode="clip")


def _visit(beliefs: Beliefs, carry: _Carry, turn: Rounds) -> _Carry:
    """Maximise the dual over the messages of some separators that share no factor."""
    regions, state = beliefs.regions, carry.state
    incoming, pending = beliefs.zeros(), []
    for (k, slot), (rows, places, own, links) in turn.factors.items():
        stack, size = regions.stacks[k], regions.stacks[k].sizes[slot]
        kernels, *held = (_rows(x, rows) for x in (beliefs.kernels[k], *state.messages[k]))
        power = (own + links[:, slot])[:, None]
        share = own[:, None] / power
        mixed = [
            x[:, t] if t == slot else x[:, slot] + share * (x[:, t] - x[:, slot])
            for t, x in enumerate(held)
        ]
        sums = project(combine(kernels, stack, mixed, slot), stack.slots[slot])
        others = links * beliefs.constant(np.arange(len(held))[None] != slot)
        message = power * finite_or(sums) - (others[:, :, None] * held[slot]).sum(1)
        incoming[size] = incoming[size].at[places].add(message, mode="drop")
        pending.append((k, slot, rows, places, held, mixed, sums))

    applied = beliefs.applied(state)
    stiffness = {size: beliefs.constant(x[:, None]) for size, x in regions.stiffness.items()}
    logs = {size: (x + applied[size]) / stiffness[size] for size, x in incoming.items()}
    scalings, asked, level = list(state.scalings), list(carry.asked), state.level
    if turn.blocks:
        weights, alive = beliefs.by_block(stiffness), beliefs.by_block(beliefs.alive)
        live = [x & turn.blocks[g][:, None] if g in turn.blocks else x for g, x in enumerate(alive)]
        terms = zip(beliefs.by_block(incoming), beliefs.by_block(applied), scalings, strict=True)
        pulls = [message + (every - own) for message, every, own in terms]
        cavities = [jnp.where(ok, x / c, 0) for ok, x, c in zip(live, pulls, weights, strict=True)]
        epsilons = [beliefs.epsilon * c[:, 0] for c in weights]
        proposals = beliefs.instance.blocks.proposals(cavities, epsilons)
        for group, due in turn.blocks.items():
            new = jnp.where(live[group], proposals[group], 0)
            update, size = weights[group] * (new - cavities[group]), new.shape[1]
            scalings[group] = jnp.where(due[:, None], update, scalings[group])
            asked[group] = jnp.where(live[group], new, asked[group])
            places = jnp.where(due, regions.block_rows[group], regions.heights[size])
            logs[size] = logs[size].at[places].set(new, mode="drop")
    if turn.level is not None:
        new = jnp.where(turn.level, beliefs.fixed_log_total, logs[1][0, 0])
        level += new - logs[1][0, 0]
        logs[1] = logs[1].at[0, 0].set(new)

    messages, latest, error = [list(x) for x in state.messages], dict(carry.logs), carry.error
    for k, slot, rows, places, held, mixed, sums in pending:
        size = sums.shape[1]
        new = jnp.where(sums == -jnp.inf, -jnp.inf, _rows(logs[size], places))
        before, after = lax.stop_gradient((sums + mixed[slot], new))
        latest[size] = latest[size].at[places].set(after, mode="drop")
        gap = distance(before, after, finite_or(logsumexp(after, 1))[:, None]).sum(1)
        error = jnp.maximum(error, jnp.where(places < len(logs[size]), gap, 0).max())
        mixed[slot] = finite_or(new) - finite_or(sums)
        for t, x in enumerate(mixed):
            written = np.isin(np.arange(len(mixed)), (t, slot))[None, :, None]
            merged = jnp.where(written, x[:, None], held[t])
            messages[k][t] = messages[k][t].at[rows].set(merged, mode="drop")
    return _Carry(State(messages, scalings, level), latest, lax.stop_gradient(asked), error)


def _visit_all(beliefs: Beliefs, z: Flat) -> _Carry:
    """Visit every separator, once for each of its blocks."""
    state = beliefs.split(z)
    nothing = [jnp.full_like(x, -jnp.inf) for x in state.scalings]
    carry = _Carry(state, beliefs.zeros(), nothing, jnp.zeros_like(state.level))
    for rounds in cast(beliefs.regions.schedule, z.dtype):
        carry, _ = scan(lambda c, turn: (_visit(beliefs, c, turn), None), carry, rounds)
    return carry


def swept(beliefs: Beliefs, z: Flat) -> Flat:
    """The state after a sweep, without its diagnostics."""
    return beliefs.join(_visit_all(beliefs, z).state)


def norm_weights(beliefs: Beliefs, logs: Banks) -> Flat:
    """For each entry of the state, the square root of its mass and of its counting number."""
    roots = {n: jnp.exp((x - finite_or(logsumexp(x, 1))[:, None]) / 2) for n, x in logs.items()}
    weights = []
    for stack, slots in zip(beliefs.regions.stacks, beliefs.gather(roots), strict=True):
        pairs = [(stack.counts(t), x) for t, x in enumerate(slots)]
        weights.append([beliefs.constant(np.sqrt(c)[:, :, None]) * x[:, None] for c, x in pairs])
    return beliefs.join(State(weights, beliefs.by_block(roots), jnp.zeros_like(beliefs.epsilon)))


def sweep(beliefs: Beliefs, z: Flat) -> Sweep:
    instance, epsilon, carry = beliefs.instance, beliefs.epsilon, _visit_all(beliefs, z)
    state, eps = carry.state, float(np.finfo(z.dtype).eps)

    # The total came last, so all factors have its mass, and their counting numbers add up to 1.
    mass = jnp.exp(carry.logs[1][0, 0])
    noise = [4 * eps * (2 + jnp.abs(finite_or(x))) for x in carry.asked]
    masses = instance.blocks.snapped([jnp.exp(x) for x in carry.asked], noise)
    terms = [
        *instance.blocks.values(masses),
        *(epsilon * x * m for x, m in zip(state.scalings, masses, strict=True)),
        epsilon * state.level * instance.fixed_total,
        -epsilon * mass,
    ]
    merit = total([x.sum() for x in terms])
    new, weight = beliefs.join(state), norm_weights(beliefs, carry.logs)
    size = (
        total([jnp.abs(x).sum() for x in terms]) + epsilon * mass * (weight**2 * jnp.abs(new)).sum()
    )
    return Sweep(new, carry.error, merit, 4 * eps * size, weight)


def propagate(beliefs: Beliefs, scalings: list[Stacked], log_total: Scalar) -> Flat:
    """On a forest, the state that belongs to the plan with these scalings and this total."""
    stacks, zero = beliefs.regions.stacks, jnp.zeros_like(log_total)
    applied = beliefs.applied(State([], scalings, zero))

    def flood(carry: tuple[BySlot, Array, Array]) -> tuple[BySlot, Array, Array]:
        old, _, count = carry
        sums = [
            [project(combine(kernels, s, slots, t), axes) for t, axes in enumerate(s.slots)]
            for kernels, s, slots in zip(beliefs.kernels, stacks, old, strict=True)
        ]
        sums = [[finite_or(x - peak(x, 1)) for x in slots] for slots in sums]
        logs = beliefs.gather({n: x + applied[n] for n, x in beliefs.summed(sums).items()})
        new = [[a - b for a, b in zip(*pair, strict=True)] for pair in zip(logs, sums, strict=True)]
        moves = [
            (jnp.abs(a - b) > 8 * float(np.finfo(a.dtype).eps) * (1 + jnp.abs(a))).any()
            for pair in zip(new, old, strict=True)
            for a, b in zip(*pair, strict=True)
        ]
        return new, jnp.stack(moves).any(), count + 1

    start = (beliefs.gather(beliefs.zeros()), jnp.array(True), jnp.int32(0))
    longest = len(beliefs.regions.factors) + 1
    messages, *_ = while_loop(lambda c: c[1] & (c[2] < longest), flood, start)
    for slots, tables in zip(messages, beliefs.tables(messages), strict=True):
        slots[-1] += log_total - finite_or(project(tables, ()))

    def settled() -> State:
        shaped = [[jnp.repeat(x[:, None], len(slots), 1) for x in slots] for slots in messages]
        return State(shaped, scalings, zero)

    # The messages are right up to constants. Moving one to the total's slot changes no belief.
    survey = beliefs.survey(settled())
    weights = beliefs.summed(
        [[like(beliefs.constant(s.weights[:, None]), x) for x in slots]
         for s, slots in zip(stacks, messages, strict=True)]
    )  # fmt: skip
    shifts = {
        n: (jnp.exp(x - log_total) * survey.residuals[n] / weights[n]).sum(1, keepdims=True)
        for n, x in beliefs.masked(survey.logs).items()
    }
    for slots, moves in zip(messages, beliefs.gather(shifts), strict=True):
        for t, move in enumerate(moves[:-1]):
            slots[t], slots[-1] = slots[t] - move, slots[-1] + move
    state = settled()
    if any(beliefs.regions.graph.fixed):
        state = state._replace(level=beliefs.survey(state).residuals[1][0, 0])
    return beliefs.join(state)
