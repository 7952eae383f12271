"""A time series from a file, as people really save one."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from epijax.data.cells import has_dates_across, is_value, read_cells
from epijax.data.columns import Converter
from epijax.data.dates import date_parts
from epijax.data.frames import no_header, text_frame, without_totals
from epijax.data.names import find_column
from epijax.data.numbers import is_number
from epijax.data.series import check_unique, increments
from epijax.data.text import PathLike
from epijax.data.times import find_time, parse_times
from epijax.errors import EpijaxError, EpijaxWarning, brief, listing


def read_data(
    path: PathLike,
    *,
    time: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
    cumulative: str | Sequence[str] | None = None,
    dayfirst: bool | None = None,
    weeks: str = "iso",
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a time series from a CSV file, another delimited text file or an xlsx workbook.

    Returns a DataFrame sorted by its index, which is `date` or a numeric `time`. A missing value
    is NaN. Whatever cannot be told from the file is an error that names the keyword to give.

    Args:
        time: The time column, or several such as `["year", "week"]`.
        columns: The columns to keep, or a dict from the file's names to new ones.
        where: Keeps the rows that match, compared as text: `{"dep": "75"}`.
        cumulative: Columns of running totals, to be turned into new counts for each row.
        dayfirst: Whether 01/02/2024 is the first of February.
        weeks: "iso" for weeks that start on Monday, or "mmwr" for those of the US CDC.
        decimal: The decimal mark, "." or ",".
        delimiter: The character between cells; " " stands for any white space.
        encoding: The code page of a file that is not Unicode, such as "cp1250".
        sheet: The name of a workbook's sheet.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "flu.csv")
        ...     _ = path.write_text("Week;Cases\\n2020-W06;1 204\\n2020-W05;980\\n")
        ...     read_data(path, columns=["cases"])  # doctest: +NORMALIZE_WHITESPACE
                    cases
        date
        2020-01-27    980
        2020-02-03   1204
    """
    if weeks not in ("iso", "mmwr"):
        raise EpijaxError(f"weeks must be 'iso' or 'mmwr', but got {brief(weeks)}.")
    if dayfirst not in (None, True, False):
        raise EpijaxError(f"dayfirst must be True or False, but got {brief(dayfirst)}.")
    cells = read_cells(path, delimiter=delimiter, encoding=encoding, sheet=sheet)
    name, whole = cells.name, text_frame(cells)
    table, labels = _matching(whole, where, name)
    if time is None and has_dates_across([list(whole.columns), list(whole.iloc[0])]):
        whole = table = _dates_down(table, name)
        labels = []
    if all(map(is_value, table.columns)):
        raise no_header(name, list(table.columns))
    converter = Converter(whole, name, cells.delimiter, decimal)

    clock = [find_column(column, table.columns) for column in _listed(time, "time")]
    clock = clock or find_time(table, name)
    if not clock:
        raise EpijaxError(
            f"{name} has no column that looks like a time or a date. Its columns are: "
            f"{brief(listing(table.columns), 200)}. Name one with time=, or add one called 'time'."
        )
    table = without_totals(table, clock[0], name)
    times = parse_times(table[clock], converter, dayfirst=dayfirst, weeks=weeks)
    others = table.drop(columns=clock)
    check_unique(times, others, name)

    values = {}
    for new, old in _chosen(columns, table, clock).items():
        keep_text = old in labels and not table[old].map(is_number).all()
        strict = columns is not None
        values[new] = table[old] if keep_text else converter.convert(table[old], strict=strict)
    result = pd.DataFrame(values, table.index).infer_objects().set_axis(times).sort_index()
    for column in {find_column(c, result.columns): 0 for c in _listed(cumulative, "cumulative")}:
        result[column] = increments(result, column)
    return result


def _listed(names: Any, keyword: str) -> list[str]:
    if names is None or isinstance(names, str):
        return [] if names is None else [names]
    listed = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise EpijaxError(f"{keyword} takes a column's name or several, but got {brief(names)}.")
    return list(dict.fromkeys(listed))


def _chosen(columns: Any, table: pd.DataFrame, clock: list[str]) -> dict[str, str]:
    """The file's column for each column of the result."""
    asked = list(table.columns) if columns is None else _listed(columns, "columns")
    new = _listed(columns.values(), "columns") if isinstance(columns, Mapping) else asked
    if len(new) < len(asked):
        raise EpijaxError(f"columns gives two columns the same name: {brief(columns)}.")
    old = asked if columns is None else [find_column(name, table.columns) for name in asked]
    return {name: column for name, column in zip(new, old, strict=True) if column not in clock}


def _matching(table: pd.DataFrame, where: Any, name: str) -> tuple[pd.DataFrame, list[str]]:
    """The rows that match, and the columns that chose them."""
    if where is not None and not isinstance(where, Mapping):
        raise EpijaxError(f"where takes a dict such as {{'region': 'North'}}, not {brief(where)}.")
    labels: list[str] = []
    for key, value in (where or {}).items():
        column = find_column(key, table.columns)
        cells, wanted = table[column], str(value).strip()
        keep = cells == wanted
        if not keep.any():
            keep = cells.map(str.casefold) == wanted.casefold()
        if not keep.any():
            among = f" among those chosen by {listing(labels)}" if labels else ""
            raise EpijaxError(
                f"{name} has no row{among} where {column} is {brief(wanted)}. "
                f"Choose from: {listing(map(brief, cells.unique()))}."
            )
        table = table[keep]
        labels.append(column)
    return table, labels


def _dates_down(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """A table with a column for each date, turned so that each of its rows is a column."""
    dated = [date_parts(column) is not None for column in table.columns]
    labels = table.iloc[:, : dated.index(True)]
    stray = [
        c for c, is_date in zip(table.columns, dated, strict=True) if not (is_date or c in labels)
    ]
    if stray:
        message = f"{name}: left out the columns that are not dates: {listing(stray)}."
        warnings.warn(message, EpijaxWarning, stacklevel=3)
    worded = [column for column in labels if not all(map(is_number, filter(None, labels[column])))]
    choices = [[column] for column in reversed(worded)] + [worded, list(labels)]
    for choice in choices:
        names = [", ".join(filter(None, row)) or "value" for row in labels[choice].to_numpy()]
        if len({*names, "date"}) > len(names) and (
            "value" not in names or len(choice) != 1 or len(worded) < 2
        ):
            break
    else:
        raise EpijaxError(f"{name} has dates across, and rows with the same name. Name each row.")
    positions = pd.Index([k for k, is_date in enumerate(dated, 1) if is_date], name="field")
    turned = pd.DataFrame(table.loc[:, dated].to_numpy().T, positions, names, dtype=object)
    turned.insert(0, "date", pd.Series(table.columns[dated], positions, dtype=object))
    return turned
