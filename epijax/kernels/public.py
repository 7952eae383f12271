"""The stochastic engines as pure functions, for use inside other JAX programs.

They follow the caller's precision. With x64 off, counts must stay below 16,777,216, the total rate
times the time below two million, and a transition rarer than one event in a million is picked only
roughly; a run that passes either of the first two limits says so in its status.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epijax.errors import EpijaxError, whole_number
from epijax.kernels import bits, lanes, recording
from epijax.kernels.engine import Engine, Lane, fail
from epijax.kernels.methods import lane_count, make_engine, with_parameters
from epijax.kernels.status import Fault, code
from epijax.kernels.system import Arrays, System
from epijax.model import record as records
from epijax.model.model import Model, check_model

Changes = Mapping[str, Any] | None
Names = str | Iterable[str] | None


def exact(
    model: Model,
    parameters: Changes,
    times: Any,
    key: Array,
    *,
    runs: int = 1,
    initial: Changes = None,
    record: Names = None,
    max_steps: float | None = None,
) -> dict[str, Array]:
    """Exact paths of the jump process: an array (runs, time, ...) by name, and `status` (runs,).

    `parameters` and `initial` override the model's, and may be traced; `jax.vmap` sweeps them.
    `explain` says what a status other than 0 means.

    Examples:
        >>> import epijax as ej
        >>> paths = exact(ej.load_model("si"), {"beta": 0.6}, [0, 5], jax.random.key(1), runs=3)
        >>> paths["I"].shape, paths["status"].tolist()
        ((3, 2), [0, 0, 0])
    """
    return _run(model, parameters, times, key, runs, initial, record, "exact", max_steps=max_steps)


def tau_leap(
    model: Model,
    parameters: Changes,
    times: Any,
    key: Array,
    *,
    runs: int = 1,
    dt: Any = None,
    tolerance: Any = None,
    initial: Changes = None,
    record: Names = None,
    max_steps: float | None = None,
) -> dict[str, Array]:
    """As `exact`, by Euler-multinomial steps of at most `dt`, or without it by adaptive leaps.

    Examples:
        >>> import epijax as ej
        >>> tau_leap(ej.load_model("si"), {}, [0, 5], jax.random.key(1), dt=0.1)["S"].shape
        (1, 2)
    """
    options = {"dt": dt, "tolerance": tolerance, "max_steps": max_steps}
    return _run(model, parameters, times, key, runs, initial, record, "tau_leap", **options)


def diffusion(
    model: Model,
    parameters: Changes,
    times: Any,
    key: Array,
    *,
    runs: int = 1,
    dt: Any = None,
    initial: Changes = None,
    record: Names = None,
    max_steps: float | None = None,
) -> dict[str, Array]:
    """As `exact`, for the diffusion in steps of at most `dt`. Differentiable along each path.

    Reverse mode must know how many steps there are. Where `times` or `dt` is traced, give
    `max_steps`: exactly that many are then made, and a run that needs more says so in its status.

    Examples:
        >>> import epijax as ej
        >>> si, key = ej.load_model("si"), jax.random.key(1)
        >>> cases = lambda beta: diffusion(si, {"beta": beta}, [5.0], key, dt=0.1)["I"].sum()
        >>> bool(jax.grad(cases)(0.5) > 0)
        True
    """
    options = {"dt": dt, "max_steps": max_steps}
    return _run(model, parameters, times, key, runs, initial, record, "diffusion", **options)


def _run(
    model: Model,
    parameters: Changes,
    times: Any,
    key: Array,
    runs: int,
    initial: Changes,
    record: Names,
    method: str,
    **options: Any,
) -> dict[str, Array]:
    structure, start = check_model(model).structure, model.clock.start
    names = records.recorded(structure, record)
    engine = make_engine(model, method, counted=records.counted(structure, names), **options)
    system = System.of(model, parameters)
    state = system.initial_state(model, initial)
    steps = options["max_steps"] if method == "diffusion" else None
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(times)):
        times = jnp.asarray(times, float)
        if times.ndim != 1 or not times.size:
            raise EpijaxError(f"times must be a vector, but has shape {times.shape}.")
        times = recording.grid(jnp, structure, start, times)
    else:
        times = recording.grid(np, structure, start, model.clock.outputs(times))
        if method == "diffusion" and isinstance(engine.setting, float):
            gaps = np.ceil(np.diff(times, prepend=start) / engine.setting)
            needed = int(np.maximum(gaps, 1).sum())
            steps = needed if needed < min(engine.max_steps, 1e7) else steps
    runs, words = whole_number(runs, "runs", most=2**31 - 2), bits.key_words(key)
    steps = int(steps) if isinstance(steps, int | float) else None
    values = _paths(engine, system.parameters, state, jnp.asarray(times), words, runs, names, steps)
    return {name: values[name] for name in (*names, "status")}


@partial(jax.jit, static_argnames=("runs", "names", "steps"))
def _paths(
    engine: Engine,
    parameters: dict[str, Array],
    state: Arrays,
    times: Array,
    key: bits.Key,
    runs: int,
    names: tuple[str, ...],
    steps: int | None,
) -> dict[str, Array]:
    parameters = {name: value[..., None] for name, value in parameters.items()}
    engine, own = with_parameters(engine, parameters)
    keys = partial(bits.run_keys, key, bits.split_words(0), jnp.arange(runs))
    state = tuple((jnp.round(count) if engine.whole else count)[..., None] for count in state)
    starts = engine.start(state, own, keys(bits.Stream.PATH))
    ordered = (jnp.diff(times, prepend=engine.began) >= 0).all() & jnp.isfinite(times).all()
    ordered &= engine.setting > 0
    starts = fail(starts, jnp.full(runs, ~ordered), code(Fault.BAD_TIMES))
    if steps is None:
        width = lane_count(engine.system.structure, jax.default_backend() == "cpu")
        work = lanes.complete(engine, starts, times, width)
    else:
        work = _march(engine, starts, times, steps)
    system = dataclasses.replace(engine.system, parameters=parameters)
    noise = keys(bits.Stream.OBSERVATION)
    values, status, _ = recording.quantities(engine, system, work, times, noise, names)
    return {**values, "status": status}


def _march(engine: Engine, starts: Lane, times: Array, steps: int) -> lanes.Work:
    """All runs together, for a fixed number of steps, so that reverse mode can retrace them."""

    def step(carry: tuple[Lane, Array], _: None) -> tuple[tuple[Lane, Array], Any]:
        lane, slot = carry
        stop = times[jnp.minimum(slot, len(times) - 1)]
        lane = engine.burst(lane, jnp.full_like(lane.t, stop))
        return (lane, slot + ~(lane.horizon <= stop).any()), (slot, engine.output(lane).T)

    (lane, slot), (slots, rows) = lax.scan(
        jax.checkpoint(step), (starts, jnp.int32(0)), length=steps
    )
    lane = fail(lane, (slot < len(times)) & (lane.horizon <= times[-1]), code(Fault.BUDGET))
    last = jnp.searchsorted(slots, jnp.arange(len(times)), side="right") - 1
    status = jnp.where(jnp.isnan(lane.horizon), engine.fault(lane), 0)
    return lanes.Work(lane, slot, slot, slot, rows[last], status, lane.t)
