"""Exact SIR (N = 10,000, 101 daily outputs) beside other simulators, each on every core.

A peer's own compilation is left out of its time, as epijax's is.
"""

import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

from scripts.benchmarks.engines import DAYS, sir, sir_events
from scripts.benchmarks.measure import Row, seconds, side_by_side

PEOPLE, START = 10_000, {"S": 9900, "I": 100, "R": 0}
Simulate = Callable[[int, int], np.ndarray]  # from runs and a seed to the last (S, R) of each


@cache
def by_rebop() -> Simulate:
    import rebop

    model = rebop.Gillespie()
    model.add_reaction(0.5 / PEOPLE, ["S", "I"], ["I", "I"])
    model.add_reaction(0.25, ["I"], ["R"])

    def simulate(runs: int, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        paths = (model.run(START, tmax=100, nb_steps=100, rng=rng) for _ in range(runs))
        return np.array([[path["S"].values[-1], path["R"].values[-1]] for path in paths])

    return simulate


@cache
def by_gillespy2() -> Simulate:
    import gillespy2

    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"  # scons
    model = gillespy2.Model(name="sir")
    model.add_species([gillespy2.Species(name=n, initial_value=v) for n, v in START.items()])
    for name, rate, reactants, products in (
        ("infection", 0.5 / PEOPLE, {"S": 1, "I": 1}, {"I": 2}),
        ("recovery", 0.25, {"I": 1}, {"R": 1}),
    ):
        model.add_parameter(gillespy2.Parameter(name=f"k_{name}", expression=rate))
        model.add_reaction(gillespy2.Reaction(name, reactants, products, rate=f"k_{name}"))
    model.timespan(DAYS)
    solver = gillespy2.SSACSolver(model=model)

    def simulate(runs: int, seed: int) -> np.ndarray:
        paths = model.run(solver=solver, number_of_trajectories=runs, seed=seed)
        return np.array([[path["S"][-1], path["R"][-1]] for path in paths])

    return simulate


@cache
def by_jsmfsb() -> Simulate:
    import jax
    import jsmfsb

    step = jsmfsb.models.sir([0.5 / PEOPLE, 0.25]).step_gillespie()
    start = jax.numpy.array(list(START.values()), float)
    paths = jax.jit(jax.vmap(lambda key: jsmfsb.sim_time_series(key, start, 0, 100, 1, step)))
    return lambda runs, seed: np.asarray(paths(jax.random.split(jax.random.key(seed), runs)))[
        :, -1, ::2
    ]


def share(peer: Callable[[], Simulate], runs: int, seed: int) -> tuple[float, np.ndarray]:
    simulate = peer()
    return seconds(lambda: simulate(runs, seed), 1)


def run() -> Iterator[Row]:
    ours, cores = sir_events(sir(PEOPLE), 10_000), os.cpu_count() or 1
    for name, peer in (
        ("rebop", by_rebop),
        ("GillesPy2 (C++)", by_gillespy2),
        ("jsmfsb", by_jsmfsb),
    ):
        with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:

            def theirs(peer=peer) -> tuple[float, np.ndarray]:
                parts = list(pool.map(share, [peer] * cores, [512] * cores, range(1, cores + 1)))
                pace = sum(
                    (START["S"] - last[:, 0] + last[:, 1]).sum() / taken for taken, last in parts
                )
                return pace, np.concatenate([last[:, 1] for _, last in parts])

            theirs()
            ratio, a, b, removed, other = side_by_side(ours, theirs, rounds=3)
        assert abs(removed.mean() - other.mean()) < 5.5 * other.std() / len(other) ** 0.5
        detail = f"{a / 1e6:.0f} and {b / 1e6:.1f} M events/s"
        yield Row(f"Exact SIR, N = 10,000, against {name}", ratio, "x", detail)
