"""The front door to the ODE."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from epijax.ensemble import blocks, results
from epijax.ensemble.compiling import compiled
from epijax.errors import EpijaxError, positive_number, unknown, whole_number
from epijax.kernels.integrate import SOLVERS, STIFF
from epijax.kernels.ode_engine import MAX_STEPS, Path, accuracy_of, recorded_path
from epijax.kernels.status import Fault, explain
from epijax.kernels.system import System
from epijax.model.model import Model, check_model
from epijax.model.overrides import Numbers, resolve
from epijax.model.record import recorded

_LANES = 64


def solve(
    model: Model,
    times: Any,
    *,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    record: str | Iterable[str] | None = None,
    solver: str = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = MAX_STEPS,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The solution of the model's ODE, in counts; see docs/ode.md.

    Args:
        model: The model.
        times: Increasing numbers or dates, from the model's start on.
        parameters: Changes to the model's. Values that differ by run add a `run` dimension.
        initial: Changes to the initial state, likewise.
        record: Compartments, definitions, transitions (firings since the time before) and
            observations (their means). By default, the compartments.
        solver: `"tsit5"` or `"dopri8"`; for stiff models `"kvaerno5"` or `"kvaerno3"`.
            `"auto"` tries `"tsit5"`, and `"kvaerno5"` for a run on which that gives up.
        rtol: The relative error allowed in a step; by default 1e-9.
        atol: The absolute error allowed; by default 1e-30, or 1e-12 for a stiff solver.
        max_steps: The most steps from one output time to the next.
        threads: How many threads share the runs; by default one a core.
        progress: Whether to show a bar; by default on a terminal, for long work.

    Examples:
        >>> import epijax as ej
        >>> path = ej.solve(ej.load_model("sir"), range(101))
        >>> round(float(path["I"].max()))
        158
    """
    check_model(model)
    times, names = model.clock.outputs(times), recorded(model.structure, record)
    numbers = resolve(model, parameters, initial)
    if not isinstance(solver, str) or solver not in ("auto", *SOLVERS):
        raise unknown("solver", solver, ("auto", *SOLVERS))
    limits = checked_limits(rtol, atol, max_steps)
    size = 8.0 * numbers.runs * len(times) * len(names) * max(len(model.structure.labels), 1)
    blocks.check_memory(3 * size, "Ask for fewer times or runs, or record less.")
    lanes, used = _LANES if numbers.varying else 1, set()

    def attempt(runs: np.ndarray, solver: str) -> Path:
        used.add(solver)
        system, state = lanes_of(model, numbers, runs)
        accuracy = accuracy_of(solver, *limits)
        path = _path(system, state, model.clock.start, times, accuracy, names=names, solver=solver)
        return jax.tree.map(np.array, path)

    def work(block: range) -> dict[str, np.ndarray]:
        runs = np.minimum(block.start + np.arange(lanes), block.stop - 1)
        path = attempt(runs, "tsit5" if solver == "auto" else solver)
        gave_up = np.isin(path.status % 16, [Fault.BUDGET, Fault.SOLVER])
        if solver == "auto" and gave_up.any():
            blocks.checkpoint()
            path = jax.tree.map(partial(np.where, gave_up), attempt(runs, "kvaerno5"), path)
        for lane in np.flatnonzero(path.status)[:1]:
            run = f"in run {runs[lane]}, " if numbers.varying else ""
            raise EpijaxError(run + failure(model, path.status[lane], path.reached[lane]))
        return {name: np.moveaxis(path.values[name], -1, 0)[: len(block)] for name in names}

    arrays: dict[str, np.ndarray] = {}
    pieces = blocks.split(numbers.runs, lanes, least=lanes)
    for block, values in blocks.map_blocks(
        work, pieces, numbers.runs, threads=threads, progress=progress, label="solving"
    ):
        arrays = arrays or {n: np.empty((numbers.runs, *v.shape[1:])) for n, v in values.items()}
        for name in names:
            arrays[name][block.start : block.stop] = values[name]
    attrs = results.describe(
        results.model_as_run(model, numbers, initial),
        method="ode",
        solver=" and ".join(sorted(used, reverse=True)),
        rtol=rtol,
        atol=atol,
    )
    if numbers.varying:
        return results.dataset(model, times, arrays, attrs, numbers=numbers)
    single = {name: array[0] for name, array in arrays.items()}
    return results.dataset(model, times, single, attrs, leading=("time",))


def checked_limits(rtol: Any, atol: Any, max_steps: Any) -> tuple[Any, Any, int]:
    """A user's tolerances and budget of steps."""
    if rtol is not None and not 1e-14 <= positive_number(rtol, "rtol") <= 0.1:
        raise EpijaxError(f"rtol must be from 1e-14 to 0.1, but got {rtol:g}.")
    atol = None if atol is None else positive_number(atol, "atol")
    return rtol, atol, whole_number(max_steps, "max_steps", most=2**31 - 1)


def lanes_of(model: Model, numbers: Numbers, runs: np.ndarray) -> tuple[System, np.ndarray]:
    """The batched system of these runs, and their flat initial states (rows, lanes)."""
    parameters = {
        name: value[..., runs] if name in numbers.varying else value
        for name, value in numbers.parameters.items()
    }
    tables = {name: (table.times, table.values) for name, table in model.covariates.items()}
    counts = [count.take(runs, -1, mode="clip").reshape(-1, len(runs)) for count in numbers.initial]
    return System(model.structure, parameters, tables, batched=True), np.concatenate(counts)


def failure(model: Model, status: Any, time: Any, has_stiff: bool = True) -> str:
    """What stopped a solver, and when. `has_stiff` says whether the user can choose another."""
    position, fault = divmod(int(status), 16)
    why = explain(model, status)
    if fault == Fault.BUDGET:
        cure = "choose a stiff solver" if has_stiff else "merge the fastest stages"
        why = (
            "the ODE needs more steps than max_steps allows. Raise max_steps, or if the rates "
            f"differ hugely in size, {cure}."
        )
    elif fault == Fault.SOLVER and position:
        why += f" The largest rate there is that of {list(model.transitions)[position - 1]!r}."
    return f"at time {float(time):.6g}, {why}"


@partial(compiled, static=("names", "solver"))
def _path(system: System, state: Any, *rest: Any, names: tuple[str, ...], solver: str) -> Path:
    if solver not in STIFF or state.shape[-1] == 1:
        return recorded_path(system, state, *rest, names=names, solver=solver)

    def alone(lane: Any) -> Path:  # an implicit step would otherwise couple all the lanes
        own, start = jax.tree.map(
            lambda x: x.take(lane[None], -1, mode="clip"), (system.parameters, state)
        )
        path = recorded_path(
            replace(system, parameters=own), start, *rest, names=names, solver=solver
        )
        return jax.tree.map(lambda x: x[..., 0], path)

    return jax.vmap(alone, out_axes=-1)(np.arange(state.shape[-1]))
