"""Checks a model and its data for the particle filter, and drives passes over them."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from epijax.ensemble import blocks
from epijax.ensemble.compiling import compiled, on_cpu
from epijax.ensemble.progress import Progress
from epijax.errors import EpijaxError, EpijaxWarning, listing, whole_number
from epijax.inference import particle_kernel as kernel
from epijax.inference.particle_kernel import Filter, Moved, Rows, Swarm
from epijax.inference.series import Series, prepare
from epijax.inference.setting import Setting
from epijax.kernels.methods import lane_count, make_engine
from epijax.kernels.status import explain
from epijax.model.model import Model, check_model
from epijax.model.overrides import resolve

_SLICE = 0.2  # seconds between chances for Ctrl-C
_LEAST, _MOST = 2**11, 2**15  # particles for one thread to move at a time

_begin = compiled(kernel.begin, one_thread=True)
_sweep = compiled(kernel.sweep, one_thread=True)
_move = compiled(kernel.move_part, static=["size"], one_thread=True)
_select = compiled(kernel.select_parts, static=["count"], donate=["rows"])


class Filters:
    """A model and its data sets, checked and ready to be filtered inside `front_door`."""

    def __init__(self, model: Model, data: Any, particles: Any, dt: Any, max_steps: Any):
        self.model, self.series = model, prepare(check_model(model), data)
        series, structure, start = self.series, model.structure, model.clock.start
        particles = whole_number(particles, "particles", most=2**31 - 2)
        columns = _columns(model, series)
        counted = structure.counted(series.observations)
        method = "exact" if dt is None else "tau_leap"
        engine = make_engine(model, method, dt=dt, max_steps=max_steps, counted=counted)
        resolve(model, whole=True)
        size = len(model.compartments) * max(len(structure.labels), 1)
        blocks.check_memory(
            80.0 * particles * (size + 4) + 16.0 * size * len(series.times) * kernel.SAMPLE,
            "Use fewer particles.",
        )
        # An empty row opens the first reporting interval.
        self.skipped = int(bool(counted) and series.opening > start)
        times = np.r_[start, [series.opening] * self.skipped, series.times]
        gap = [(0, 0), (self.skipped, 0), (0, 0)]
        self.columns = {
            n: np.pad(a, gap[: a.ndim], constant_values=np.nan) for n, a in columns.items()
        }
        self.first = np.full((series.count, len(model.compartments), *structure.shape), np.nan)
        for name, array in series.compartments.items() if series.times[0] == start else ():
            self.first[:, model.compartments.index(name)] = array[:, 0]
        width = lane_count(structure, on_cpu(), engine.lanes)
        self.shared = Filter(
            engine, Setting.of(model, times[-1]), None, times, {}, particles, width
        )
        self.attrs = {"engine": method, "dt": dt, "particles": particles}
        self._pace = 1.0

    def of(self, run: int, parameters: Mapping[str, Any] | None = None) -> Filter:
        """The filter of one data set, at the model's parameters but for these."""
        changes = {name: np.asarray(value, float) for name, value in (parameters or {}).items()}
        return replace(
            self.shared,
            setting=self.shared.setting.given(changes),
            first=self.first[run].ravel(),
            values={name: array[run] for name, array in self.columns.items()},
        )

    def through(
        self,
        filter: Filter,
        random: np.random.Generator,
        points: Any = None,
        *,
        report: bool = False,
    ) -> Swarm:
        """One pass over the data, in slices. `report` shows their progress."""
        words, rows, done = _words(random), len(filter.times) - 1, 0
        swarm = _begin(filter, words, points)
        while done < rows:
            last, began = min(done + int(self._pace), rows), time.perf_counter()
            swarm = jax.block_until_ready(
                _sweep(filter, words, swarm, np.int32(done), np.int32(last))
            )
            self._pace = max((last - done) * min(_SLICE / (time.perf_counter() - began), 16), 1)
            done = last
            blocks.checkpoint(done / rows if report else 0)
        return swarm

    def in_parts(
        self,
        filter: Filter,
        random: np.random.Generator,
        threads: int | None,
        progress: bool | None,
    ) -> Swarm:
        """As `through`, with each row's particles shared among threads. The result is the same."""
        words, count, rows = _words(random), filter.particles, len(filter.times) - 1
        threads = min(blocks.thread_count(threads), max(count // _LEAST, 1))
        parts = threads * -(-count // (threads * _MOST))
        size = filter.width * -(-count // (parts * filter.width))
        filter, words = jax.device_put((filter, words))  # or each call would copy every number
        swarm = _begin(filter, words, None)

        def move(row: int, state: Any, part: range) -> Moved:
            return jax.block_until_ready(_move(filter, words, row, state, part.start, size))

        with Progress(rows, "filtering", progress) as bar:
            for row in range(rows):
                work = partial(move, row, swarm.state)  # the threads wake while it is resampled
                pieces = blocks.split(count, size, least=size)
                made = blocks.map_blocks(work, pieces, count, threads=threads, progress=False)
                swarm = _select(words, row, swarm.rows, [moved for _, moved in made], count)
                bar.advance()
        return swarm

    def rows(self, swarm: Swarm) -> Rows:
        """What a pass found, as NumPy arrays."""
        return Rows(*(np.asarray(array) for array in swarm.rows))

    def estimate(
        self, run: int, parameters: Mapping[str, Any], random: np.random.Generator
    ) -> float:
        """The log of an unbiased estimate of the likelihood. A failed particle has no weight."""
        return float(np.asarray(self.through(self.of(run, parameters), random).rows.terms).sum())

    def trouble(self, rows: Rows) -> str | None:
        """Why a pass went wrong, if it did, naming the row."""

        def place(marks: np.ndarray) -> str:
            return self.series.row(max(int(marks.argmax()) - self.skipped, 0))

        if rows.status.any():
            status = rows.status[(rows.status != 0).argmax()]
            return f"a particle failed by {place(rows.status != 0)}: {explain(self.model, status)}"
        if not (lost := np.isneginf(rows.terms)).any():
            return None
        noise = (
            "give the observation's law some room, as with a small constant in its mean"
            if self.series.observations
            else "declare an observation with noise, since exact counts are seldom matched"
        )
        return (
            f"the filter collapsed at {place(lost)}, where all {self.shared.particles:,} particles "
            f"are impossible. Check that row, use more particles or other parameters, or {noise}."
        )


def _words(random: np.random.Generator) -> np.ndarray:
    return random.integers(2**32, size=2, dtype=np.uint32)


def _columns(model: Model, series: Series) -> dict[str, np.ndarray]:
    """The columns to weigh by: the observations, or without any the exact counts."""
    late = slice(int(series.times[0] == model.clock.start), None)
    ignored = [n for n, array in series.compartments.items() if not np.isnan(array[:, late]).all()]
    if series.observations and ignored:
        warnings.warn(
            f"the particle filter uses the observations {listing(series.observations)}, not the "
            f"exact counts {listing(ignored)}. To use those too, declare observations of them.",
            EpijaxWarning,
            stacklevel=4,
        )
    columns, laws = series.observations or series.compartments, dict(model.structure.observations)
    for name, array in columns.items():
        if len(broken := np.argwhere(array % 1 > 0)) and not (
            name in laws and laws[name].name == "normal"
        ):
            raise EpijaxError(
                f"column {name!r} must hold whole numbers, but is {array[tuple(broken[0])]:g} at "
                f"{series.row(broken[0][1])}. Round it, or observe it with normal(mean, sd)."
            )
    return columns
