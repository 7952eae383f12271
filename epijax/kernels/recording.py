"""Turns an engine's raw rows into the quantities that were asked for."""

import zlib
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.kernels import bits, lanes, observe
from epijax.kernels.engine import Engine, every
from epijax.kernels.status import Fault, code
from epijax.kernels.system import System
from epijax.model import record
from epijax.model.structure import Structure


def grid(xp: Any, structure: Structure, start: Any, times: Any) -> Any:
    """The times at which an engine stops.

    Where an observation counts firings they begin with the opening of the first reporting interval,
    whether or not it is recorded, so that a leap's path does not depend on what is.
    """
    if not structure.counted():
        return times
    return xp.concatenate([record.opening(xp, start, times)[None], times])


def is_whole(engine: Engine, name: str) -> bool:
    """Whether this quantity is returned as integers."""
    structure = engine.system.structure
    if law := dict(structure.observations).get(name):
        return law.name != "normal"
    return engine.whole and name in structure.compartments + structure.transitions


def quantities(
    engine: Engine,
    system: System,
    work: lanes.Work,
    times: Array,
    key: bits.Key,
    names: Sequence[str],
) -> tuple[dict[str, Array], Array, Array]:
    """Each named quantity as (runs, time, ...), with each run's status and time of failure.

    `times` is the `grid`, `system` has every parameter, and `key` is of the observations' stream.
    """
    structure, rows = system.structure, work.rows
    laws, integer = dict(structure.observations), jnp.result_type(int)
    reported = jnp.zeros_like(rows[0])
    latest = reported
    if structure.counted():
        latest, rows, times = rows[0], rows[1:], times[1:]

    def at_time(carry: tuple[Array, ...], now: tuple[Array, ...]) -> tuple[Any, dict[str, Array]]:
        (latest, reported, status, failed_at), (number, t, row) = carry, now
        row = lanes.held(row, latest)
        state, fired = engine.unpack(row.T)

        def since(earlier: Array) -> dict[str, Array]:
            return {name: fired[name] - old for name, old in engine.unpack(earlier.T)[1].items()}

        # Noise can make a diffusion's flow negative, which no law could take as its mean.
        in_interval = {name: jnp.maximum(flow, 0) for name, flow in since(latest).items()}
        scope, flows, values = system.scope(state, t, in_interval), since(reported), {}
        for name in names:
            if name in laws:
                given = [_by_run(x, len(row)) for x in observe.arguments(laws[name], scope)]
                sound = every([observe.valid(laws[name].name, given)])
                fails = ~sound & (status == 0)
                status = jnp.where(
                    fails, code(Fault.BAD_OBSERVATION, list(laws).index(name)), status
                )
                failed_at = jnp.where(fails, t, failed_at)
                own = bits.threefry(key, number, np.uint32(zlib.crc32(name.encode())))
                value = observe.draw(laws[name].name, [jnp.where(sound, x, 1) for x in given], own)
            else:
                value = _by_run(flows[name] if name in flows else scope[name], len(row))
            values[name] = value.astype(integer) if is_whole(engine, name) else value
        return (row, row, status, failed_at), values

    numbers = jnp.arange(len(times), dtype=jnp.uint32)
    start = latest, reported, work.status, work.failed_at
    (*_, status, failed_at), values = lax.scan(at_time, start, (numbers, times, rows))
    return {name: jnp.moveaxis(values[name], -1, 0) for name in names}, status, failed_at


def _by_run(value: Any, runs: int) -> Array:
    return jnp.broadcast_to(jnp.asarray(value, float), (*jnp.shape(value)[:-1], runs))
