"""One model, method and set of times, ready to simulate block after block."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epijax.ensemble.compiling import compiled, on_cpu
from epijax.ensemble.devices import block_bytes
from epijax.ensemble.driver import Driver
from epijax.errors import EpijaxError
from epijax.kernels import bits, lanes, recording
from epijax.kernels.engine import Engine, Lane
from epijax.kernels.methods import is_shared, lane_count, make_engine, power_of_two, with_parameters
from epijax.kernels.status import explain
from epijax.model import record as records
from epijax.model.model import Model, check_model


class Block(NamedTuple):
    """Arrays on the device, for `capacity` runs. Those beyond the runs asked for mean nothing."""

    values: dict[str, Array]  # (capacity, time, ...)
    status: Array
    failed_at: Array


class Simulator:
    """Every block has room for `capacity` runs, so one compilation serves any number of them."""

    def __init__(
        self,
        model: Model,
        times: Any,
        *,
        method: str = "exact",
        record: str | Iterable[str] | None = None,
        **options: Any,
    ):
        """`options` are the `dt`, `tolerance` and `max_steps` of `make_engine`."""
        self.model, structure, cpu = check_model(model), model.structure, on_cpu()
        self.times = model.clock.outputs(times)
        self.names = records.recorded(structure, record)
        counted = records.counted(structure, self.names)
        self.engine = make_engine(model, method, counted=counted, **options)
        self.grid = recording.grid(np, structure, model.clock.start, self.times)

        width = structure.size
        width += sum(math.prod(r.shape) for r in structure.reactions if r.name in counted)
        self.bytes_a_run = 8 * width * len(self.grid)
        # Many runs to a lane keep the lanes full; few bytes keep the rows in a CPU's cache.
        (usual, most), runs = block_bytes(), 2**11 if cpu else 2**20
        self.lanes = min(
            lane_count(structure, cpu, self.engine.lanes),
            max(8, power_of_two(most // self.bytes_a_run)),
        )
        self.capacity = max(self.lanes, min(runs, power_of_two(usual // self.bytes_a_run)))
        self._drive = Driver(min(max(2**11 // structure.channels, 16), 256))

    def block(
        self,
        seed: int,
        runs: range,
        parameters: Mapping[str, Any],
        initial: Sequence[Any],
        *,
        stop_at_failure: bool = True,
    ) -> Block:
        """Simulate at most `capacity` runs, numbered as in `runs`. Call it inside `front_door`.

        Every parameter and initial count is given, with the runs as its last axis: of length 1 for
        a shared value, and otherwise from `len(runs)` up to `capacity`.
        """
        parameters, initial = self._padded(parameters, initial)
        words = np.array([*bits.seed_key(seed), *bits.split_words(runs.start)])
        sizes = self.capacity, self.lanes, len(self.grid)
        engine, starts, work = _begin(self.engine, parameters, initial, words, sizes)
        work = self._drive(
            engine, work, starts, self.grid, len(runs), stop_at_failure=stop_at_failure
        )
        return Block(
            *_finish(
                self.engine, parameters, work._replace(lane=None), self.grid, words, self.names
            )
        )

    def _padded(
        self, parameters: Mapping[str, Any], initial: Sequence[Any]
    ) -> tuple[dict[str, Any], tuple[Any, ...]]:
        def pad(value: Any) -> Any:
            if value.shape[-1] == self.capacity:
                return value
            runs, padded = value.shape[-1], np.empty((*value.shape[:-1], self.capacity))
            padded[..., :runs], padded[..., runs:] = value, value[..., :1]
            return padded

        padded = {name: v if is_shared(v) else pad(v) for name, v in parameters.items()}
        return padded, tuple(map(pad, initial))

    def layout(self, parameters: Mapping[str, np.ndarray]) -> dict[str, jax.ShapeDtypeStruct]:
        """The shape for one run, and the type, of each recorded quantity."""
        laws, layout = dict(self.model.structure.observations), {}
        scope = records.shape_scope(self.model, parameters)
        for name in self.names:
            with np.errstate(all="ignore"):
                parts = map(scope, laws[name].arguments) if name in laws else [scope[name]]
                shape = np.broadcast_shapes(*map(np.shape, parts))
            kind = np.dtype("i8" if recording.is_whole(self.engine, name) else "f8")
            layout[name] = jax.ShapeDtypeStruct((len(self.times), *shape), kind)
        return layout

    def check(self, block: Block, runs: range) -> None:
        """Raise the error of the first run that failed, if one did."""
        status = np.asarray(block.status)[: len(runs)]
        if len(failed := np.flatnonzero(status)):
            k = failed[0]
            raise failure(self.model, runs[k], np.asarray(block.failed_at)[k], status[k])


def failure(model: Model, run: int, t: float, status: int) -> EpijaxError:
    """The error for a run that failed."""
    return EpijaxError(f"run {run}, at time {t:.6g}: {explain(model, status)}")


def _keys(words: Array, runs: int, stream: int) -> bits.Key:
    return bits.run_keys((words[0], words[1]), (words[2], words[3]), jnp.arange(runs), stream)


def _begin_block(
    engine: Engine, parameters: Any, initial: Any, words: Array, sizes: tuple[int, int, int]
) -> tuple[Engine, Lane, lanes.Work]:
    capacity, width, outputs = sizes
    engine, own = with_parameters(engine, parameters)
    starts = engine.start(initial, own, _keys(words, capacity, bits.Stream.PATH))
    return engine, starts, lanes.begin(engine, starts, outputs, width)


def _finish_block(
    engine: Engine,
    parameters: Any,
    work: lanes.Work,
    times: Array,
    words: Array,
    names: tuple[str, ...],
) -> tuple[dict[str, Array], Array, Array]:
    system = dataclasses.replace(engine.system, parameters=parameters)
    key = _keys(words, len(work.status), bits.Stream.OBSERVATION)
    return recording.quantities(engine, system, work, times, key, names)


_begin = compiled(_begin_block, static=["sizes"], one_thread=True)
_finish = compiled(_finish_block, static=["names"], one_thread=True)
