"""A file with one column: the time of each event of one kind, such as removal."""

import pandas as pd

from epijax.data.cells import is_value, left_out, read_cells
from epijax.data.columns import Converter
from epijax.data.frames import no_header, text_frame, without_totals
from epijax.data.numbers import is_missing
from epijax.data.text import PathLike
from epijax.data.times import parse_times
from epijax.errors import EpijaxError, brief


def read_event_times(path: PathLike) -> pd.Index:
    """The numbers or dates, in the file's order. Each row counts, so none is lost unsaid."""
    cells = read_cells(path)
    name, table = cells.name, text_frame(cells)
    if any(map(is_value, table.columns)):
        raise no_header(name, list(table.columns))
    if table.shape[1] > 1:
        raise EpijaxError(
            f"{name}: expected one column of times, but got {brief(list(table.columns))}. "
            "Keep that column alone, with one row for each event."
        )
    if cells.titles and any(map(str.isdigit, table.columns[0])):  # such as "about 3"
        raise EpijaxError(
            f"{name}, line {cells.lines[0]}: {brief(table.columns[0])} could be a header or "
            "a time. Mend the time, or remove the lines above the header."
        )
    for line, row in zip(cells.lines, cells.rows, strict=True):
        if all(map(is_missing, row)):  # in a time series such a row would be passed over
            raise EpijaxError(f"{name}, line {line}: this event has no time. Give it one.")
    # In a single column, an empty cell cannot be told from a blank line.
    empty = sorted({*range(cells.lines[0], cells.end + 1)} - {*cells.lines})
    left_out(name, empty, "no time there; if it stands for an event, give its time")
    table = without_totals(table, table.columns[0], name)
    return parse_times(table, Converter(table, name, cells.delimiter), reports=False)
