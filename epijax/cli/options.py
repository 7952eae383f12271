"""Options that several commands share, and the parsing of their text."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from epijax.errors import EpijaxError, brief

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A TOML file, or a name from `epijax models`.")
]
Until = Annotated[
    str | None, typer.Option(help="The last time: a number or a date. Any data give a default.")
]
Every = Annotated[float | None, typer.Option(help="The time between outputs. Default: 1.")]
Runs = Annotated[int, typer.Option(help="How many runs to simulate.")]
Seed = Annotated[int | None, typer.Option(help="Gives the same result each time. Default: fresh.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter or an initial count."),
]
Out = Annotated[Path | None, typer.Option(help="Write the result to a .csv, .xlsx or .nc file.")]
Plot = Annotated[Path | None, typer.Option(help="Draw the result in a .png, .svg or .pdf file.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")]
TimeColumn = Annotated[
    str | None, typer.Option("--time", help="The data's time column, where it cannot be told.")
]
Where = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN=VALUE", help="Keep only the data's rows that match."),
]
DayFirst = Annotated[
    bool | None, typer.Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")
]
Decimal = Annotated[str | None, typer.Option(help="The data's decimal mark: . or ,")]
Sheet = Annotated[str | None, typer.Option(help="The workbook's sheet.")]
Scheduler = Annotated[
    str | None, typer.Option(help="A Dask scheduler's address or file, to run there.")
]


def table(path: Path | None, time: str | None, where: list[str] | None, **reading: Any) -> Any:
    """The data. With no option on how to read them, the path, which may also hold events."""
    reading |= {"time": names(time), "where": pairs(where, "--where") or None}
    if all(choice is None for choice in reading.values()):
        return path
    if path is None:
        raise EpijaxError("there are options on how to read data, but no data. Give --data FILE.")
    from epijax.data.read import read_data

    return read_data(path, **reading)


def given(**values: Any) -> dict[str, Any]:
    """The options that were given, as keywords, so that the library's defaults hold."""
    return {name: value for name, value in values.items() if value is not None}


def moment(text: str | None) -> float | str | None:
    """A time: a number, or else the text of a date."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def pairs(items: list[str] | None, option: str) -> dict[str, str]:
    """The NAME=VALUE items of a repeated option."""
    result = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise EpijaxError(f"{option} takes NAME=VALUE, but got {brief(item)}.")
        if name in result:
            raise EpijaxError(f"{option} gives {name!r} twice. Give it once.")
        result[name] = value
    return result


def names(text: str | None) -> list[str] | None:
    """The names in a list with commas."""
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def number(text: str, what: str) -> float:
    """The finite number that the text spells."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise EpijaxError(f"{what} must be a number such as 0.5, but got {brief(text)}.")
    return value


def value(text: str, what: str) -> Any:
    """A number, or a list of numbers written as 1,2,3 or in JSON."""
    if text.startswith("["):
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            raise EpijaxError(f"{what} is not a list like [1, 2]: {brief(text)}.") from None
    numbers = [number(part, what) for part in text.split(",")]
    return numbers if len(numbers) > 1 else numbers[0]
