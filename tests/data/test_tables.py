import numpy as np
import pandas as pd
import pytest
import xarray as xr

from epijax.data.series import numeric_column
from epijax.data.tables import as_table
from epijax.errors import EpijaxError

EXPECTED = pd.DataFrame({"I": [np.nan, 3.0]}, pd.Index([1, 2], name="time"))


@pytest.mark.parametrize(
    "data",
    [
        EXPECTED,
        pd.Series([3, None], [2, 1], name="I"),
        pd.DataFrame({"time": [2, 1], "I": pd.array([3, None], "Int64")}, [7, 7]),
        pd.DataFrame({"Day": ["2", "1"], "I": ["3", "NA"]}),
        pd.DataFrame({"I": [3, None]}, pd.to_timedelta([2, 1], "D")),
        {"time": [2.0, 1.0], "I": [3, None]},
        xr.Dataset(
            {"I": (("run", "time"), [[np.nan, 3]]), "status": ("run", [0])}, {"time": [1, 2]}
        ),
    ],
)
def test_every_kind_of_data_gives_one_form(data):
    pd.testing.assert_frame_equal(as_table(data), EXPECTED)


def test_dates_in_any_form():
    dates = pd.date_range("2020-03-28", periods=3)
    for index in (dates, dates.tz_localize("Europe/Paris"), dates.to_period(), dates.date):
        assert as_table(pd.Series([1, 2, 3], index)).index.tolist() == dates.tolist()
        assert as_table(pd.DataFrame({"date": index, "x": 1})).index.tolist() == dates.tolist()


def test_the_users_frame_is_not_shared():
    data = EXPECTED.copy()
    table = as_table(data)
    table.iloc[1, 0] = 9
    pd.testing.assert_frame_equal(data, EXPECTED)


def test_strata_become_columns():
    data = xr.Dataset({"I": (("time", "age"), [[1, 2]])}, {"time": [0], "age": ["young", "old"]})
    assert as_table(data).to_dict("list") == {"I[young]": [1], "I[old]": [2]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([1, 2], "must be a path"),
        (pd.DataFrame(), "no rows"),
        (pd.Series([1, 2], ["a", "b"]), "'a' is not a time"),
        (pd.Series([1, 2], [0.5, np.nan]), "row 1.*missing"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "several columns named 'a'"),
        ({"time": [0, 1, 0, 1], "run": [0, 0, 1, 1], "I": [1, 2, 3, 4]}, "apart: run"),
        ({"time": [0, 1], "I": [1]}, "equal length"),
        (xr.Dataset({"I": (("run", "time"), [[1], [2]])}), "2 runs"),
        (xr.Dataset({"I": ("x", [1])}), "coordinate 'time'"),
        ("absent.nc", "no file"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(EpijaxError, match=message):
        as_table(data)


@pytest.mark.parametrize("cell", [-2, np.inf, "many"])
def test_a_bad_count_is_named(cell):
    table = pd.DataFrame({"x": [1, cell]}, pd.date_range("2020-01-01", periods=2, name="date"))
    with pytest.raises(EpijaxError, match=f"'x' has '{cell}' at date 2020-01-02,"):
        numeric_column(table, "x", counts=True)
