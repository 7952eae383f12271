"""Every event of exact runs, as a table."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from epijax.ensemble import blocks, results
from epijax.ensemble.compiling import compiled, on_cpu
from epijax.ensemble.simulator import failure
from epijax.errors import EpijaxError, brief
from epijax.kernels import bits
from epijax.kernels.engine import Lane
from epijax.kernels.jumps import Exact
from epijax.kernels.methods import is_shared, lane_count, make_engine, with_parameters
from epijax.kernels.system import jump_matrix
from epijax.model.model import Model, check_model
from epijax.model.overrides import resolve
from epijax.model.structure import Structure

_CURE = "Ask for fewer runs or an earlier end, or use simulate, which keeps chosen times only."


def simulate_events(
    model: Model,
    until: Any,
    *,
    runs: int = 1,
    seed: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    max_steps: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """A row for each event up to `until`: `run`, `time`, `transition`, and the state after it.

    These are the paths that `simulate` gives for the same seed. With strata, transitions and
    columns carry their labels, as in `I[child]`. A run without events has no row.

    Examples:
        >>> import epijax as ej
        >>> events = ej.simulate_events(ej.load_model("si"), 100, seed=1)
        >>> list(events.columns), len(events)
        (['run', 'time', 'transition', 'S', 'I'], 990)
    """
    structure = check_model(model).structure
    if np.ndim(until):
        raise EpijaxError(f"until must be one time, but got {brief(until)}.")
    end = float(model.clock.outputs(until, "until")[0])
    numbers, seed = (
        resolve(model, parameters, initial, runs=runs, whole=True),
        blocks.choose_seed(seed),
    )
    engine, width = (
        make_engine(model, "exact", max_steps=max_steps),
        lane_count(structure, on_cpu(), Exact.lanes),
    )
    channels, columns = _labelled(structure)
    bursts = max(1, min(64, 2**16 // len(channels)))
    found = 0  # by all threads, roughly

    def log(block: range) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nonlocal found
        runs = np.minimum(np.arange(width) + block.start, block.stop - 1)
        own = {
            name: value if is_shared(value) else _pick(value, runs)
            for name, value in numbers.parameters.items()
        }
        state = [_pick(count, runs) for count in numbers.initial]
        words = bits.seed_key(seed), bits.split_words(block.start)
        stepper, lane = _begin(engine, own, state, *words)
        stop, parts = np.where(np.arange(width) < len(block), end, -np.inf), []
        while True:
            lane, times, fired, status = _log(stepper, lane, stop, bursts)
            if len(failed := np.flatnonzero(np.asarray(status)[: len(block)])):
                k = failed[0]
                raise failure(model, block[k], float(lane.t[k]), int(status[k]))
            run, step = np.nonzero(len(channels) > np.asarray(fired).T)
            parts.append(
                (run + block.start, np.asarray(times)[step, run], np.asarray(fired)[step, run])
            )
            found += len(run)
            blocks.check_memory(found * 8 * (len(columns) + 8), _CURE)
            if not (np.asarray(lane.horizon) <= stop).any():
                run, times, fired = map(np.concatenate, zip(*parts, strict=True))
                order = np.argsort(run, kind="stable")
                return run[order], times[order], fired[order]
            blocks.checkpoint()

    split = blocks.split(numbers.runs, width)
    logs = blocks.map_blocks(log, split, numbers.runs, threads=threads, progress=progress)
    run, times, fired = map(np.concatenate, zip(*(part for _, part in logs), strict=True))

    table = {"run": run, "time": times, "transition": pd.Categorical.from_codes(fired, channels)}
    first = np.searchsorted(run, run)
    starts = [row for count in numbers.initial for row in count.reshape(-1, count.shape[-1])]
    for column, start, jumps in zip(columns, starts, jump_matrix(structure), strict=True):
        change = jumps.astype(np.int64)[fired]
        total = np.cumsum(change)
        table[column] = _pick(start.astype(np.int64), run) + total - (total - change)[first]
    events = pd.DataFrame(table, copy=False)
    as_run = results.model_as_run(model, numbers, initial)
    events.attrs = results.describe(as_run, seed=seed, method="exact", until=end, runs=numbers.runs)
    return events


def _pick(value: np.ndarray, runs: np.ndarray) -> np.ndarray:
    return np.take(value, runs, axis=-1, mode="clip")


def _labelled(structure: Structure) -> tuple[list[str], list[str]]:
    """A name for each channel, and for each entry of the flattened state."""

    def spell(name: str, shape: tuple[int, ...]) -> list[str]:
        places = (",".join(structure.labels[k] for k in place) for place in np.ndindex(shape))
        return [f"{name}[{place}]" for place in places] if shape else [name]

    return (
        [word for reaction in structure.reactions for word in spell(reaction.name, reaction.shape)],
        [word for name in structure.compartments for word in spell(name, structure.shape)],
    )


def _begin_block(
    engine: Any, parameters: Any, state: Any, key: Any, first: Any
) -> tuple[Any, Lane]:
    engine, own = with_parameters(engine, parameters)
    return engine, engine.start(
        state, own, bits.run_keys(key, first, jnp.arange(state[0].shape[-1]))
    )


def _log_slice(
    engine: Exact, lane: Lane, stop: Array, bursts: int
) -> tuple[Lane, Array, Array, Array]:
    lane, times, channels = engine.log(lane, stop, bursts)
    lane = engine.watch(lane, stop.max())
    return lane, times, channels, jnp.where(jnp.isnan(lane.horizon), engine.fault(lane), 0)


_begin = compiled(_begin_block)
_log = compiled(_log_slice, static=["bursts"])
