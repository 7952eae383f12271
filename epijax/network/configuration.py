"""SIR on a configuration graph that is drawn afresh in each run, and never built."""

from typing import Any

import numpy as np
import xarray as xr

from epijax.ensemble.compiling import compiled, on_cpu
from epijax.errors import EpijaxError
from epijax.kernels import network_measures
from epijax.network.batch import Arrays, Batch, by_run, first_case_counts, padded, room, until_done
from epijax.network.degrees import degree_histogram, degree_sequence, even_total

_begin = compiled(network_measures.begin, static=["slots", "measures"], one_thread=True)
_advance = compiled(network_measures.advance, donate=["lanes"], one_thread=True)


def simulate_configuration(
    degrees: Any,
    times: Any,
    beta: Any,
    gamma: Any,
    *,
    first_cases: Any = None,
    rho: Any = None,
    runs: int = 1,
    seed: int | None = None,
    measures: bool = False,
    start: Any = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Simulate SIR exactly on a uniform pairing of stubs, given one degree for each node.

    The arguments and the result are those of `simulate`. With `measures`, the result also has
    `S_by_degree`, the susceptibles by degree, and `I_by_degree` and `R_by_degree`, the infectious
    and the removed by their number of edges to susceptibles; each is (run, time, degree).

    Examples:
        >>> runs = simulate_configuration([1, 1], [0, 1000], beta=1, gamma=0, runs=2)
        >>> runs["I"].values.tolist()
        [[1, 2], [1, 2]]
    """
    degrees = degree_sequence(degrees)
    values = {"beta": by_run(beta, "beta", most=1e200), "gamma": by_run(gamma, "gamma", most=1e200)}
    values |= first_case_counts(first_cases, rho, len(degrees), len(degrees))
    batch = Batch.of(values, times, start, runs, seed)
    counts = degree_histogram(even_total(degrees, np.random.default_rng(batch.seed)))
    if degrees.sum() + 2 * len(degrees) >= 2**31:
        raise EpijaxError(
            f"the degrees sum to {degrees.sum():,}, which is too many to simulate. "
            "For so large a graph, use the limit: ej.network.solve."
        )
    histogram = padded(counts, room(len(counts), 16), 0, np.int32)
    stops = padded(batch.times, room(len(batch.times) + 1, 128), -np.inf)
    size = int(np.clip(2048 // len(histogram), 16, 128)) if on_cpu() else 4096
    steps = np.int32(max(1, 2**18 // len(histogram)))

    def work(block: range) -> Arrays:
        first = batch.lanes("first_cases", block, size, 0)
        lanes = _begin(histogram, first, slots=len(stops), measures=bool(measures))
        rates = batch.lanes("beta", block, size), batch.lanes("gamma", block, size)
        fixed = batch.keys(block, size), *rates, stops, steps
        lanes = until_done(lambda lanes: _advance(lanes, *fixed), lanes)
        sums = np.asarray(lanes.outputs)[: len(block), : len(batch.times)].astype(np.int64)
        result = {name: sums[:, :, k, -1] for k, name in enumerate("SIR")}
        if measures:
            by_degree = np.diff(sums[..., : len(counts)], prepend=0)
            result |= {f"{name}_by_degree": by_degree[:, :, k] for k, name in enumerate("SIR")}
        return result

    numbers = 3 * len(batch.times) * (1 + len(counts) * bool(measures))
    arrays = batch.collect(work, size, numbers, threads, progress)
    return batch.dataset(
        {name: (("run", "time", "degree")[: array.ndim], array) for name, array in arrays.items()},
        {"degree": range(len(counts))} if measures else {},
        method="configuration",
        process="SIR",
        population=len(degrees),
    )
