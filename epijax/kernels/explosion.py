"""Finds the runs that grow without bound, which event by event would take years."""

import jax.numpy as jnp
from jax import Array, lax

from epijax.kernels import lanes
from epijax.kernels.engine import Engine, Lane, fail, per_lane, steps_taken, total
from epijax.kernels.status import Fault, code


def fail_explosions(engine: Engine, lane: Lane, until: Array) -> Lane:
    """Fails the runs that are large and exploding, and names the transition that adds most."""
    reactions = engine.system.structure.reactions
    gains = [sum(term.coefficient for term in reaction.net()) for reaction in reactions]
    if max(gains) <= 0:
        return lane
    suspect = (steps_taken(lane) > 1e4) & (total(engine.state(lane)) > 1e4)
    growth = [gain * per_lane(rate) for gain, rate in zip(gains, engine.rates(lane), strict=True)]
    status = code(Fault.EXPLOSION, jnp.argmax(jnp.stack(growth), axis=0))
    return fail(lane, suspect & _explodes(engine, lane, until), status)


def _explodes(engine: Engine, lane: Lane, until: Array) -> Array:
    """Whether the drift carries a count past 2**53 before `until`.

    Euler steps that change no count by more than a quarter err towards slower growth.
    """

    def euler(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t, counts = carry
        rates = engine.rates(lane._replace(counts=counts), t)
        speeds = engine.fire(lane._replace(counts=jnp.zeros_like(counts)), rates).counts
        h = jnp.minimum((0.25 * (counts + 1e3) / jnp.abs(speeds))[:size].min(0), until - t)
        moved = t + h, jnp.maximum(counts + h * speeds, 0)
        return lanes.choose(counts[:size].max(0) > 2.0**53, carry, moved)

    size = engine.system.structure.size
    return lax.fori_loop(0, 200, euler, (lane.t, lane.counts))[1][:size].max(0) > 2.0**53
