"""Timing, peak memory, and the rows that benchmarks report."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

Timing = Callable[[], tuple[float, Any]]  # work done in a second, and a check of that work


@dataclass(frozen=True)
class Row:
    """One measurement, with its target if it has one."""

    work: str  # what was done, and against what
    value: float
    unit: str  # "x" for a ratio to the baseline; otherwise "s", "ms", "GB", ...
    detail: str = ""  # the figures behind a ratio
    at_least: float | None = None
    at_most: float | None = None


def seconds(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest of several timings of `work()`, and its result. Compile it beforehand."""
    best = float("inf")
    for _ in range(repeats):
        result = None  # frees the last result before the next is made
        began = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - began)
    return best, result


def side_by_side(
    ours: Timing, theirs: Timing, rounds: int = 5
) -> tuple[float, float, float, Any, Any]:
    """The median ratio of the two paces, each one's median pace, and each one's check.

    Shared machines change pace by the second, so each round times one side just after the other.
    """
    pairs = [(ours(), theirs()) for _ in range(rounds)]
    paces = np.array([[a[0], b[0]] for a, b in pairs])
    return (
        np.median(paces[:, 0] / paces[:, 1]),
        *np.median(paces, 0),
        pairs[0][0][1],
        pairs[0][1][1],
    )


def pace(amount: float, work: Callable[[], Any]) -> Timing:
    """The timing of work whose amount is known beforehand. Its result is the check."""

    def timing() -> tuple[float, Any]:
        taken, result = seconds(work, 1)
        return amount / taken, result

    return timing


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    return work(*arguments), peak_gigabytes()


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a module-level function with nothing compiled; gives its result and peak gigabytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()
