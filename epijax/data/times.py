"""Which column of a table is its time, and what that column's cells mean."""

import warnings
from datetime import timedelta

import numpy as np
import pandas as pd

from epijax.data.columns import Converter, whole_if_possible
from epijax.data.dates import date_parts, day_comes_first, offset, to_date
from epijax.data.names import DATE, DAY, MONTH, TIME_WORDS, WEEK, YEAR, words
from epijax.data.numbers import is_missing, is_number
from epijax.errors import EpijaxError, EpijaxWarning, brief, listing


def find_time(table: pd.DataFrame, name: str) -> list[str]:
    """The time column; or those of the year and week, or year, month and day; or none."""
    positions = np.unique(np.linspace(0, len(table) - 1, 25).astype(int))
    dated, numeric = [], []
    for column, cells in table.items():
        sample = [text for text in map(str, cells.iloc[positions]) if not is_missing(text)]
        if sample and 2 * sum(date_parts(text) is not None for text in sample) >= len(sample):
            dated.append(str(column))
        elif sample and 2 * sum(map(is_number, sample)) >= len(sample):
            numeric.append(str(column))

    def named(columns: list[str], names: set[str]) -> list[str]:
        return [c for c in columns if "".join(w for w in words(c) if w != "mmwr") in names]

    def varying(columns: list[str]) -> list[str]:
        return [column for column in columns if len(table) == 1 or table[column].nunique() > 1]

    year, month, week, day = (named(numeric, unit)[:1] for unit in (YEAR, MONTH, WEEK, DAY))
    calendar = year + (month + day if month and day else week or month)
    # Years counted from 1, or weeks written as 202005, are not parts of a calendar date.
    sizes = [len(str(table[column].iloc[0]).partition(".")[0]) for column in calendar]
    split = bool(year) and len(sizes) > 1 and sizes[0] == 4 and max(sizes[1:]) <= 2
    choices = (
        varying(named(numeric, {"time"})),
        varying(named(dated + numeric, DATE)),
        varying(dated),
        calendar if split else [],
        varying([column for column in numeric if column == "t"]),
        varying(named(numeric, TIME_WORDS - {"t"})),
        varying([c for c in numeric if {*words(c)} & TIME_WORDS and _is_ordered(table[c])]),
        dated or named([str(column) for column in table.columns], TIME_WORDS),
    )
    found = next((choice for choice in choices if choice), [])
    if len(found) > 1 and found is not calendar:
        raise EpijaxError(
            f"{name} has several columns that could be its time: {listing(found)}. "
            f"Choose one with time={found[0]!r}."
        )
    return found


def _is_ordered(column: pd.Series) -> bool:
    """Tells a time such as `onset_day` from a measure such as `days_in_bed`."""
    values = pd.to_numeric(column, errors="coerce").dropna()
    ordered = values.is_monotonic_increasing or values.is_monotonic_decreasing
    return ordered and "per" not in words(column.name)


def parse_times(
    parts: pd.DataFrame,
    converter: Converter,
    *,
    dayfirst: bool | None = None,
    weeks: str = "iso",
    reports: bool = True,
) -> pd.Index:
    """An index named `time` of numbers, or `date` of dates, from the columns of `find_time`.

    Daily `reports` lose their time of day. Events keep theirs.
    """
    on_one_clock = _by_day if reports else _by_first_clock
    for _, column in parts.items():
        gaps = column.isna() | column.isin(
            [t for t in set(column) if isinstance(t, str) and is_missing(t)]
        )
        if gaps.any():
            raise EpijaxError(
                f"{converter.place(column, int(gaps.argmax()))}: the time is missing. "
                "Fill it in, or remove the row."
            )
    column = parts.iloc[:, -1]
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "m":
        return pd.Index(whole_if_possible((column / pd.Timedelta(days=1)).to_numpy()), name="time")
    if column.dtype.kind == "M":
        local = pd.DatetimeIndex(column).tz_localize(None)
        universal = pd.DatetimeIndex(pd.to_datetime(column, utc=True)).tz_localize(None)
        return on_one_clock(local, universal)
    unit = {*words(column.name)}
    if parts.shape[1] > 1:
        pieces = [
            [f"{v:.0f}" if v % 1 == 0 else str(v) for v in _numbers(p, converter)]
            for _, p in parts.items()
        ]
        column = pd.Series(
            ["-".join(row) for row in zip(*pieces, strict=True)], column.index, name=column.name
        )
    elif column.dtype.kind in "iuf" or 2 * sum(is_number(str(c)) for c in column[:25]) > len(
        column[:25]
    ):
        numbers = _numbers(column, converter)
        spelled = _numbers_as_dates(numbers, unit, f"{converter.name}, column {brief(column.name)}")
        if spelled is None:
            return pd.Index(numbers, name="time")
        column = pd.Series(spelled, column.index, name=column.name)
    weeks = "mmwr" if "mmwr" in unit else weeks
    return on_one_clock(*_dates(column.map(str), converter, dayfirst, weeks))


def _numbers(column: pd.Series, converter: Converter) -> np.ndarray:
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float)
    else:
        cells = [cell if isinstance(cell, str) else str(cell) for cell in column]
        values, _ = converter.numbers(pd.Series(cells, dtype=object, name=column.name))
    if not np.isfinite(values).all():
        k = int(np.argmin(np.isfinite(values)))
        raise EpijaxError(
            f"{converter.place(column, k)}: expected a finite number as the time, "
            f"but got {brief(str(column.iloc[k]))}."
        )
    return whole_if_possible(values)


def _numbers_as_dates(numbers: np.ndarray, unit: set[str], place: str) -> list[str] | None:
    """20200131, 202005 and a spreadsheet's 43861 as text; None for plain numbers."""
    low, high = numbers.min(), numbers.max()
    if unit & DATE and 10_000 < low <= high < 80_000:
        dates = pd.Timestamp("1899-12-30") + pd.to_timedelta(numbers, unit="D").round("s")
        warnings.warn(
            f"{place}: took numbers for a spreadsheet's dates, so {numbers[0]} is "
            f"{dates[0]:%Y-%m-%d}. If that is wrong, write the dates out.",
            EpijaxWarning,
            stacklevel=5,
        )
        return [str(date) for date in dates]
    if numbers.dtype.kind == "f":
        return None
    last, middle = numbers % 100, numbers // 100 % 100
    named = bool(unit & (DATE | WEEK | MONTH))
    if 1500_00_00 < low <= high < 2200_00_00 and (
        named or np.all((last > 0) & (last < 32) & (middle < 13))
    ):
        return [f"{n // 10_000}-{n // 100 % 100:02}-{n % 100:02}" for n in numbers]
    if 1800_00 < low <= high < 2200_00 and (named or np.all((last > 0) & (last < 54))):
        return [f"{n // 100}-{n % 100:02}" for n in numbers]
    return None


def _dates(
    column: pd.Series, converter: Converter, dayfirst: bool | None, weeks: str
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The dates as they are written, and in UTC."""
    codes, distinct = pd.factorize(column)

    def error(k: int, problem: str) -> EpijaxError:
        place = converter.place(column, int(np.argmax(codes == k)))
        return EpijaxError(f"{place}: {brief(distinct[k])} {problem}")

    parts = [date_parts(text) or {} for text in distinct]
    if not all(parts):
        raise error(parts.index({}), "is not a time. Write dates as 2024-01-31, or use numbers.")
    if dayfirst is None:
        dayfirst = day_comes_first(parts)
    if dayfirst is None and column.name in converter.table:
        # Rows that `where` left out may settle it.
        others = {str(cell) for cell in converter.table[column.name]}
        dayfirst = day_comes_first(filter(None, map(date_parts, others)))
    if dayfirst is None:
        raise error(
            next(k for k, p in enumerate(parts) if p.get("first") != p.get("other")),
            "could have the day or the month first. Give dayfirst=True or dayfirst=False, "
            "or write dates as 2024-01-31.",
        )
    unit = {*words(column.name)}
    periods = [int(p["period"]) for p in parts if "period" in p]
    weekly = bool(unit & WEEK) or (not unit & MONTH and max(periods, default=0) > 12)
    local = []
    for k, date in enumerate(parts):
        try:
            local.append(to_date(date, dayfirst=dayfirst, weekly=weekly, weeks=weeks))
        except (ValueError, OverflowError) as reason:
            raise error(k, f"is not a date: {reason}.") from None
    clock = np.array(local, "datetime64[us]")[codes]
    ahead = np.array([offset(date) for date in parts], "timedelta64[us]")[codes]
    return pd.DatetimeIndex(clock), pd.DatetimeIndex(clock - ahead)


def _by_day(local: pd.DatetimeIndex, universal: pd.DatetimeIndex) -> pd.Index:
    """Whole days for reports made once a day at about the same hour; otherwise exact times."""
    days = local.normalize()
    hours = local - days
    if days.nunique() == universal.nunique() and hours.max() - hours.min() < timedelta(hours=12):
        exact = days
    else:
        exact = local if (local - universal).nunique() == 1 else universal
    return exact.as_unit("us").rename("date")


def _by_first_clock(local: pd.DatetimeIndex, universal: pd.DatetimeIndex) -> pd.Index:
    """Exact times on the clock of the earliest, so that a change of clocks stretches no wait."""
    return (universal + (local - universal)[universal.argmin()]).as_unit("us").rename("date")
