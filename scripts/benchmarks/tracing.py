"""What an event costs in the tracing model, beside one in the exact SIR."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import epijax as ej
from scripts.benchmarks.measure import Row, Timing, seconds, side_by_side

DAYS, RUNS, START = np.arange(101.0), 4096, {"S": 9900, "I": 100}


def events(simulate: Callable[..., Any], removed: str) -> Timing:
    """Without arrivals, departures or losses, the last state gives the number of events."""
    simulate(DAYS)

    def timing() -> tuple[float, Any]:
        took, runs = seconds(partial(simulate, DAYS, runs=RUNS, seed=1), 1)
        last = runs.isel(time=-1)
        count = int((START["S"] - last["S"] + last[removed]).sum())
        assert count > 10_000 * RUNS
        return count / took, last[removed].mean()

    return timing


def run() -> Iterator[Row]:
    sir = ej.load_model("sir").replace(parameters={"beta": 0.5, "gamma": 0.25}, initial=START)
    baseline = events(partial(ej.simulate, sir), "R")
    rates = {"transmission": 0.5, "screening": 0.15, "tracing": 0.3}
    for weight in ("exponential", 0.5), ("gamma", 3, 0.5), ("gamma", 2.5, 0.5):
        traced = ej.tracing.Model(rates, START, scale=10_000, weight=weight)
        cost, plain, ours, _, detected = side_by_side(baseline, events(traced.simulate, "detected"))
        assert abs(detected / traced.solve(DAYS)["detected"][-1] - 1) < 0.01
        yield Row(
            f"tracing with the weight {traced.system}: cost of an event over the exact SIR's",
            cost,
            "x",
            f"{ours / 1e6:.0f} against {plain / 1e6:.0f} million events a second",
            at_most=5,
        )
