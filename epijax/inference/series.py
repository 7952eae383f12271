"""Lines a user's time series up with a model: its times, and an array for each thing observed."""

import contextlib
import math
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epijax.data.cells import read_cells
from epijax.data.frames import read_frame
from epijax.data.series import numeric_column, show_time
from epijax.data.tables import as_table, read_netcdf
from epijax.data.text import as_path
from epijax.errors import EpijaxError, EpijaxWarning, about, listing, unknown
from epijax.kernels.flow import entries
from epijax.model.clock import Clock
from epijax.model.model import Model
from epijax.model.record import opening, shape_scope


@dataclass(frozen=True)
class Series:
    """Data on a model's clock. Arrays are (run, time) or (run, time, stratum), with NaN for gaps.

    A single series has one run. A row's reporting interval begins at the row before, and the
    first row's at `opening`.
    """

    times: np.ndarray
    opening: float
    observations: dict[str, np.ndarray]
    compartments: dict[str, np.ndarray]
    index: pd.Index  # the dates or numbers that the user gave
    runs: np.ndarray | None  # the labels of a batch
    clock: Clock  # the model's, with the date of time 0 if only the data have dates
    unused: tuple[str, ...]  # the columns that name nothing in the model

    @property
    def count(self) -> int:
        """How many series there are."""
        return 1 if self.runs is None else len(self.runs)

    def row(self, k: int) -> str:
        """A row, as a message names it."""
        return f"{self.index.name} {show_time(self.index[k])}"


def prepare(model: Model, data: Any) -> Series:
    """Match the columns of a path, a DataFrame or a Dataset with observations and compartments.

    >>> import epijax as ej
    >>> series = prepare(ej.load_model("sir"), {"day": [20, 21], "I": [5, None]})
    >>> series.opening, series.compartments["I"].tolist()
    (19.0, [[5.0, nan]])
    """
    data, own_rows = _gathered(opened(data))
    table, runs, column = _tables(data)
    shapes = _observed_shapes(model) | dict.fromkeys(model.compartments, model.structure.shape)
    laws, arrays, used = dict(model.structure.observations), {}, set()
    for name, shape in shapes.items():
        wanted = entries(name, shape, model.structure.labels)
        if shape and name in table:
            raise EpijaxError(
                f"column {name!r} is one number a row, but the model has one for each stratum. "
                f"Name the columns like {wanted[0]!r}, or declare an observation of sum(...)."
            )
        if not (found := [c for c in wanted if c in table]):
            continue
        used.update(found)
        counts = name not in laws or laws[name].name != "normal"
        values = {c: column(c, counts) for c in found}
        gap = np.full_like(values[found[0]], np.nan)
        stacked = np.stack([values.get(c, gap) for c in wanted], -1)
        arrays[name] = stacked if shape else stacked[..., 0]
    unused = tuple(c for c in table.columns if c not in used and c != "date")
    _check_columns(model, list(shapes), arrays, unused)
    observations = {name: array for name, array in arrays.items() if name in laws}
    counts_firings = bool(model.structure.counted(observations))
    clock, times = _times(model, table.index, counts_firings)
    if counts_firings:
        _check_intervals(clock, times, own_rows)
    compartments = {name: array for name, array in arrays.items() if name not in laws}
    first = float(opening(np, clock.start, times))
    return Series(times, first, observations, compartments, table.index, runs, clock, unused)


def opened(data: Any) -> Any:
    """The data in a file that holds events or several runs, which `read_data` would refuse."""
    if isinstance(data, dict) and {"transition", "run"} & data.keys():
        with contextlib.suppress(ValueError, TypeError):  # `as_table` says what is wrong
            return pd.DataFrame(data)
    if not isinstance(data, str | os.PathLike):
        return data
    if as_path(data).suffix.lower() == ".nc":
        return read_netcdf(data)
    header = read_cells(data).rows[0]
    return read_frame(data) if "run" in header or "transition" in map(str.lower, header) else data


def _observed_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    """Each observation's shape at one time: that of a scalar, or of the stratum."""
    scope = shape_scope(model, {n: np.asarray(v)[..., None] for n, v in model.parameters.items()})
    with np.errstate(all="ignore"):
        return {
            name: np.broadcast_shapes(*(np.shape(scope(tree)) for tree in law.arguments))
            for name, law in model.structure.observations
        }


def side_by_side(series: Series, arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Some of a series' arrays as one: (run, time, column)."""
    lead = (series.count, len(series.times))
    flat = [array.reshape(*lead, math.prod(array.shape[2:])) for array in arrays]
    return np.concatenate([np.empty((*lead, 0)), *flat], -1)


def _gathered(data: Any) -> tuple[Any, dict[Any, pd.Index]]:
    """A table of several runs as a Dataset on all their times, and the times that each run had."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "value")
    if isinstance(data, pd.DataFrame) and "run" in data.index.names:
        data = data.reset_index("run")
    if not (isinstance(data, pd.DataFrame) and "run" in data.columns and len(data)):
        return data, {}
    tables = {}
    for run, rows in data.groupby("run", dropna=False):
        with about(f"run {run}"):
            tables[run] = as_table(rows.drop(columns="run"))
    if len(tables) == 1:
        return tables[run], {}
    own_rows = {run: table.index for run, table in tables.items()}
    return pd.concat(tables, names=["run"]).to_xarray(), own_rows


def _tables(data: Any) -> tuple[pd.DataFrame, np.ndarray | None, Any]:
    """One run's table, the runs' labels, and a function from a column's name to (run, time)."""
    if not (isinstance(data, xr.Dataset) and data.sizes.get("run")):
        table = as_table(data)
        return table, None, lambda name, counts: numeric_column(table, name, counts=counts)[None]

    time = "time" if "time" in data.dims else "date"
    batch = data.sortby(time) if time in data.indexes else data
    table, runs = as_table(batch.isel(run=0)), batch["run"].values

    def column(name: str, counts: bool) -> np.ndarray:
        if name in batch:
            variable = batch[name]
        else:
            variable, label = batch[name.partition("[")[0]], name.partition("[")[2][:-1]
            stratum = next(dim for dim in variable.dims if dim not in ("run", time))
            variable = variable.isel({stratum: [*map(str, batch[stratum].values)].index(label)})
        values = variable.broadcast_like(batch["run"]).transpose("run", ...).values
        clean = values.dtype.kind in "iuf" and not (np.isinf(values) | counts & (values < 0)).any()
        if clean:
            return values.astype(float)
        rows = []
        for run, row in zip(runs, values, strict=True):
            with about(f"run {run}"):
                rows.append(
                    numeric_column(pd.DataFrame({name: row}, table.index), name, counts=counts)
                )
        return np.array(rows)

    return table, runs, column


def _check_columns(model: Model, known: list[str], found: Any, unused: tuple[str, ...]) -> None:
    if not found:
        raise EpijaxError(
            f"no column of the data is named after an observation or a compartment. The columns "
            f"are: {listing(unused)}; the model has: {listing(known)}. Rename a column, or declare "
            "what it counts, as in observations={'cases': 'poisson(rho * infection)'}."
        )
    if all(np.isnan(array).all() for array in found.values()):
        raise EpijaxError(f"there are no values in the data's columns {listing(found)}.")
    absent = [name for name in known if name not in found]
    doubts = [
        f"column {column!r} is not used. If it means {name!r}, rename it."
        for column in unused
        for name in absent
        if column.lower() == name.lower()
    ]
    for column in unused:
        if column.partition("[")[0] in found:
            with about(f"column {column!r}"):
                raise unknown("label", column.partition("[")[2][:-1], model.structure.labels)
    missing = [name for name in model.observations if name not in found]
    if missing and not all(name in found for name in model.compartments):
        doubts.append(
            f"the data have no column for the observation {listing(missing)}, so only "
            f"{listing(found)} will be used."
        )
    for doubt in doubts:
        warnings.warn(doubt, EpijaxWarning, stacklevel=4)


def _times(model: Model, index: pd.Index, counts_firings: bool) -> tuple[Clock, np.ndarray]:
    clock, given = model.clock, index.to_numpy()
    if given.dtype.kind == "M" and clock.origin is None:
        if counts_firings and len(given) < 2:
            raise EpijaxError(
                "one dated row does not say how long its reporting interval is. Give the model "
                "a start, such as start='2020-03-01'."
            )
        origin = given[0] - (given[1] - given[0]) if counts_firings else given[0]
        clock = Clock(clock.start, origin.astype("datetime64[us]"))
    times = clock.increasing(given, "the data's times")
    if times[0] < clock.start:
        raise EpijaxError(
            f"the data begin at {index.name} {show_time(index[0])}, before the model's start, "
            f"{model.start}. Drop the early rows, or move the start."
        )
    return clock, times


def _check_intervals(clock: Clock, times: np.ndarray, own_rows: dict[Any, pd.Index]) -> None:
    """Warn of a run whose reporting intervals would be others if it were given alone."""

    def beginnings(times: np.ndarray) -> np.ndarray:
        return np.append(opening(np, clock.start, times), times[:-1])

    shared = beginnings(times)
    for run, index in own_rows.items():
        own = clock.numbers(index.to_numpy())
        taken = shared[np.searchsorted(times, own).clip(max=len(times) - 1)]
        for k in np.flatnonzero(abs(taken - beginnings(own)) > 1e-9 * (1 + abs(own))):
            warnings.warn(
                f"the runs do not report at the same times, and a batch has one set of intervals. "
                f"So the count of run {run} at {index.name} {show_time(index[k])} is taken to "
                f"cover a time of {own[k] - taken[k]:g}, not {own[k] - beginnings(own)[k]:g}. "
                "If that is wrong, fit such runs apart; if it is right, give them empty rows.",
                EpijaxWarning,
                stacklevel=5,
            )
            return
