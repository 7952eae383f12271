"""Pictures of simulated and solved paths."""

from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.data.series import numeric_column
from epijax.data.tables import as_table
from epijax.ensemble.results import summary_of
from epijax.errors import EpijaxError, brief, listing, unknown, whole_number
from epijax.plot import style

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
MOST_PANELS = 24


def ensemble(
    result: xr.Dataset,
    *,
    names: str | Iterable[str] | None = None,
    data: Any = None,
    paths: int | xr.Dataset = 5,
) -> Figure:
    """A panel for each variable: the median and bands, a few paths, and any observed points.

    Args:
        result: From `simulate`, `summarize` or `solve`.
        names: The variables to draw; by default all, the observed ones first.
        data: A table or a file. A column is drawn on the variable of the same name.
        paths: How many runs to draw; or, beside a summary, a Dataset of them.

    Examples:
        >>> import epijax as ej
        >>> runs = ej.simulate(ej.load_model("sir"), [0, 50], runs=100, seed=1)
        >>> [panel.get_ylabel() for panel in ej.plot.ensemble(runs).axes]
        ['S', 'I', 'R']
    """
    if not isinstance(result, xr.Dataset) or "time" not in result.dims:
        raise EpijaxError(f"expected a result of simulate or solve, but got {brief(result)}.")
    table = pd.DataFrame() if data is None else as_table(data)
    observed = [name for name in result.data_vars if _columns(result[name], table)]
    if data is not None and not observed:
        raise EpijaxError(
            f"the data's columns ({listing(table.columns)}) name nothing in the result "
            f"({listing(result.data_vars)}). Rename a column, or record that observation."
        )
    result = result[_chosen(result, names, observed)]
    if not isinstance(paths, xr.Dataset):
        count = whole_number(paths, "paths", least=0)
        paths = result.isel(run=slice(count)) if "run" in result.dims else xr.Dataset()
    if "run" in result.dims:
        result = summary_of(result, QUANTILES) if result.sizes["run"] > 1 else result.isel(run=0)

    x = result["date" if "date" in result.coords else "time"].values
    at = _positions(table, result) if observed else x
    figure, axes = style.panels(len(result), columns=2 if len(result) == 4 else 3)
    for number, (panel, (name, variable)) in enumerate(zip(axes, result.items(), strict=True)):
        series = _by_stratum(variable)
        for place, (label, one) in enumerate(series.items()):
            colour = _colour(place if label else number, len(series))
            _draw(panel, x, one, colour, label, bands=len(series) <= 4)
            if (column := f"{name}[{label}]" if label else name) in table:
                dots = {"c": [colour]} if label else {"c": "black", "label": "observed"}
                panel.scatter(
                    at, numeric_column(table, str(column), counts=False), s=18, zorder=5, **dots
                )
        if name in paths and "statistic" in variable.dims and len(series) == 1:
            shown = paths[name].transpose("time", ...).values.reshape(len(x), -1)
            for line in panel.plot(x, shown, color="0.25", linewidth=0.5, alpha=0.55)[:1]:
                line.set_label("single runs")
        panel.set_ylabel(str(name))
        style.label_time(panel, x)
    _legend(figure, result)
    return figure


def _chosen(result: xr.Dataset, names: Any, observed: list[Any]) -> list[Any]:
    timed = [name for name in result.data_vars if "time" in result[name].dims]
    chosen = [names] if isinstance(names, str) else [*observed, *timed] if names is None else names
    for name in (chosen := list(dict.fromkeys(chosen))):
        if name not in timed:
            raise unknown("variable", name, timed)
    if not 0 < len(chosen) <= MOST_PANELS:
        raise EpijaxError(f"cannot draw {len(chosen)} variables. Choose 1 to {MOST_PANELS}.")
    return chosen


def _by_stratum(variable: xr.DataArray) -> dict[str, xr.DataArray]:
    dims = [dim for dim in variable.dims if dim not in ("run", "statistic", "time")]
    return {
        ",".join(
            str(variable[dim].values[k]) for dim, k in zip(dims, place, strict=True)
        ): variable.isel(dict(zip(dims, place, strict=True)))
        for place in np.ndindex(*(variable.sizes[dim] for dim in dims))
    }


def _columns(variable: xr.DataArray, table: pd.DataFrame) -> list[str]:
    name = str(variable.name)
    return [column for column in table.columns if column == name or column.startswith(f"{name}[")]


def _positions(table: pd.DataFrame, result: xr.Dataset) -> np.ndarray:
    """Where the data's rows fall on the result's horizontal axis."""
    at, dated = table.index.to_numpy(), "date" in result.coords
    if at.dtype.kind == "M" and not dated:
        raise EpijaxError(
            "the data have dates, but the result has none. Give the model a start date."
        )
    if at.dtype.kind != "M" and dated:
        return result["date"].values[0] + pd.to_timedelta(at - result["time"].values[0], "D").values
    return at


def _colour(place: int, strata: int) -> Any:
    if strata <= len(style.COLOURS):
        return style.colour(place if strata > 1 else place % 6)
    return matplotlib.colormaps["viridis"](place / (strata - 1))


def _draw(panel: Axes, x: Any, series: xr.DataArray, colour: Any, label: str, bands: bool) -> None:
    if "statistic" not in series.dims:
        panel.plot(x, series.values, color=colour, label=label or None)
        return
    rows = dict(
        zip(
            series["statistic"].values.tolist(),
            series.transpose("statistic", ...).values,
            strict=True,
        )
    )
    shares = sorted(float(word[1:]) for word in rows if word.startswith("q"))
    for depth in range(len(shares) // 2 if bands else 0):
        low, high = shares[depth], shares[-1 - depth]
        words = None if label else f"{100 * (high - low):.4g}% of runs"
        edges = rows[f"q{low:.12g}"], rows[f"q{high:.12g}"]
        panel.fill_between(
            x, *edges, color=colour, alpha=0.16 + 0.14 * min(depth, 2), linewidth=0, label=words
        )
    middle, words = ("q0.5", "median") if "q0.5" in rows else ("mean", "mean")
    panel.plot(
        x, rows[middle], color=colour, linewidth=2 if bands else 1.2, label=label or words, zorder=4
    )


def _legend(figure: Figure, result: xr.Dataset) -> None:
    entries: dict[str, Any] = {}
    for panel in figure.axes:  # a total and a variable with strata draw different things
        handles, labels = panel.get_legend_handles_labels()
        step = -(-len(labels) // 8) or 1  # many strata run through one scale of colour; name a few
        for label, handle in zip(labels[::step], handles[::step], strict=True):
            entries.setdefault(label, handle)
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=8, frameon=False)
    if "runs" in result.attrs and "method" in result.attrs:
        figure.suptitle(f"{result.attrs['runs']:,} runs ({result.attrs['method']})")
