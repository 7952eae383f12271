"""The front door to the stochastic engines."""

import os
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from epijax.ensemble.blocks import check_memory, front_door, map_blocks, thread_count
from epijax.ensemble.job import Job
from epijax.ensemble.resume import writing
from epijax.model.model import Model


def simulate(
    model: Model,
    times: Any,
    *,
    runs: int = 1,
    seed: int | None = None,
    method: str = "exact",
    dt: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    record: str | Iterable[str] | None = None,
    tolerance: float | None = None,
    max_steps: float | None = None,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Simulate an ensemble. Each variable has dimensions `(run, time)`, then the stratum's.

    Run `k` depends on the model, its parameters, the seed and `k` alone.

    Args:
        model: What to simulate.
        times: Increasing numbers or dates, from the model's start on.
        runs: How many; set by any value that differs by run.
        seed: By default a fresh one, which is kept in the result's attributes.
        method: `"exact"`, `"tau_leap"` or `"diffusion"`.
        dt: The longest step. Without it the leap chooses its own.
        parameters: Changes to the model's. See `per_run`.
        initial: Changes to the initial counts, likewise.
        record: The compartments, definitions, observations and transitions to return.
        tolerance: The relative change of rates in one adaptive leap; 0.15 by default.
        max_steps: The most events or steps for one run; a billion by default.
        store: A folder for a Zarr store. Blocks are written as they finish, the same call resumes
            after an interruption, and the result is opened lazily. See docs/scaling.md.
        client: A Dask client, whose workers then make the runs.
        threads: By default, one for each core or device.
        progress: Whether to draw a bar; by default, for long work at a terminal.

    Examples:
        >>> import epijax as ej
        >>> runs = ej.simulate(ej.load_model("sir"), [0, 50], runs=1000, seed=1)
        >>> runs["I"].shape, int((runs.S + runs.I + runs.R).max())
        ((1000, 2), 1000)
    """
    job = Job(
        model,
        times,
        runs=runs,
        seed=seed,
        method=method,
        parameters=parameters,
        initial=initial,
        record=record,
        dt=dt,
        tolerance=tolerance,
        max_steps=max_steps,
    )
    count = thread_count(threads, client)
    working = job.working_bytes(count if client is None else 0)
    spread = partial(map_blocks, threads=threads, progress=progress, client=client)
    if store is not None:
        check_memory(working, "Ask for fewer times or threads, or record fewer names.")
        with writing(store, job, any_seed=seed is None) as opened:
            missing = [opened.block_at(first) for first in opened.missing(job).tolist()]
            for _ in spread(partial(opened.fill, job), missing, sum(map(len, missing))):
                pass
        return opened.dataset(job)

    check_memory(
        job.runs * job.bytes_a_run() + working,
        "Use summarize, or write to disk with store=, or ask for fewer runs, times or names.",
    )
    arrays = {name: np.empty((job.runs, *one.shape), one.dtype) for name, one in job.layout.items()}

    def keep(block: range, values: Mapping[str, np.ndarray]) -> None:
        for name, array in arrays.items():
            array[block.start : block.stop] = values[name]

    ready = _prepare_xarray()
    if client is None and job.runs == 1 and not progress:  # waking a thread would only add time
        with front_door():
            keep(range(1), job.values(range(1)))
    elif client is None:  # each thread copies its own blocks
        for _ in spread(lambda block: keep(block, job.values(block)), job.blocks(count), job.runs):
            pass
    else:
        for block, values in spread(job.values, job.blocks(count), job.runs, join=job.runs):
            keep(block, values)
    ready.result()
    return job.dataset(arrays)


@cache
def _prepare_xarray() -> Future[xr.Dataset]:
    """The first Dataset imports Dask, which takes a second: let that pass while compiling."""
    return ThreadPoolExecutor(1).submit(xr.Dataset, {"x": ("time", np.zeros(1))}, {"time": [0]})
