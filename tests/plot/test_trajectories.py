import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epijax as ej

DATES = pd.date_range("2020-01-01", periods=3)
PATHS = np.arange(303).reshape(101, 3)
RUNS = xr.Dataset(
    {"S": (("run", "time"), -PATHS), "I": (("run", "time"), PATHS)},
    {"time": [0.0, 1.0, 2.0], "date": ("time", DATES)},
)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def test_the_median_the_bands_the_paths_and_the_points():
    first = ej.plot.ensemble(RUNS, data={"time": [1, 2], "I": [7, 9]}, paths=2).axes[0]
    assert (first.get_ylabel(), first.get_xlabel()) == ("I", "date")
    assert [line.get_ydata().tolist() for line in first.lines] == [
        [150, 151, 152],
        [0, 1, 2],
        [3, 4, 5],
    ]
    widest, _, points = first.collections
    assert widest.get_paths()[0].vertices[:, 1].min() == 7.5
    assert np.array_equal(points.get_offsets(), np.c_[matplotlib.dates.date2num(DATES[1:]), [7, 9]])


def test_strata_are_lines_with_their_labels():
    path = xr.Dataset(
        {"I": (("time", "age"), [[1, 2], [3, 4]])}, {"time": [0, 1], "age": ["a", "b"]}
    )
    lines = ej.plot.ensemble(path).axes[0].lines
    assert {line.get_label(): line.get_ydata().tolist() for line in lines} == {
        "a": [1, 3],
        "b": [2, 4],
    }


def test_strata_are_named_though_a_total_comes_first():
    path = xr.Dataset(
        {"cases": ("time", [3, 7]), "I": (("time", "age"), [[1, 2], [3, 4]])},
        {"time": [0, 1], "age": ["a", "b"]},
    )
    (legend,) = ej.plot.ensemble(path, data={"time": [1], "cases": [6]}).legends
    assert [text.get_text() for text in legend.texts] == ["observed", "a", "b"]


def test_data_that_fit_nothing_are_refused():
    with pytest.raises(ej.EpijaxError, match=r"\(cases\) name nothing"):
        ej.plot.ensemble(RUNS, data={"time": [1], "cases": [7]})
    with pytest.raises(ej.EpijaxError, match="start date"):
        ej.plot.ensemble(RUNS.drop_vars("date"), data={"date": DATES, "I": [1, 2, 3]})
