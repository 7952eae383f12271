"""Model files in TOML, and the catalogue."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from epijax.data.text import read_text
from epijax.errors import EpijaxError, about, brief, unknown
from epijax.model import limits
from epijax.model.model import KEYS, Model
from epijax.model.values import is_file

FORMAT = 1  # of model files; one that does not say is of format 1
_CATALOGUE = Path(__file__).parent / "catalogue"


def catalogue() -> list[str]:
    """The names of the models that come with epijax."""
    return sorted(path.stem for path in _CATALOGUE.glob("*.toml"))


def load_model(path_or_name: str | os.PathLike[str]) -> Model:
    """Read a model from a TOML file, or take one from the catalogue by its name.

    Examples:
        >>> load_model("seir").compartments
        ('S', 'E', 'I', 'R')
    """
    if not isinstance(path_or_name, str | os.PathLike):
        raise EpijaxError(
            f"expected a file's path or a model's name, but got {brief(path_or_name)}."
        )
    path = Path(path_or_name)
    if path_or_name in catalogue():
        path = _CATALOGUE / f"{path_or_name}.toml"
    elif not (path.suffix or len(path.parts) > 1 or os.path.isfile(path)):
        raise unknown("model", str(path_or_name), catalogue())
    text = read_text(path, limit=limits.FILE_BYTES, western=False)
    with about(str(path_or_name)):
        return from_toml(text, path.parent)


def from_toml(text: str, folder: Path = Path()) -> Model:
    """The model in this text. The files that it names are looked for from `folder`."""
    try:
        table = tomllib.loads(text)
    except ValueError as error:
        raise EpijaxError(
            f'this is not valid TOML: {error}. Text needs straight quotes, as in "S -> I : 2".'
        ) from None
    except RecursionError:
        raise EpijaxError("its lists or tables are nested too deeply.") from None
    version = table.pop("format", 1)
    if version != FORMAT:
        raise EpijaxError(
            f"format: this epijax reads format {FORMAT}, but the file says {brief(version)}. "
            "Upgrade epijax."
        )
    for key in table:
        if key not in KEYS:
            raise unknown("key", key, KEYS)
    for key in ("compartments", "transitions"):
        if key not in table:
            raise EpijaxError(
                f"the key {key!r} is missing. Keys such as compartments must stand above the "
                "first [table]; `epijax models sir --toml` prints an example."
            )
    for part in (table.get("parameters"), table.get("initial")):
        if isinstance(part, dict):
            part.update({name: folder / file for name, file in part.items() if is_file(file)})
    return Model(**table)


def to_toml(arguments: Mapping[str, Any]) -> str:
    """The text of a file with these arguments of `Model`. Arrays are written out in full."""
    for part, what in (("transitions", "a Python function"), ("priors", "a Python object")):
        for name, given in arguments[part].items():
            if not isinstance(given, str):
                raise EpijaxError(
                    f"{part}.{name} is {what}, so the model cannot be saved as TOML. "
                    "Write it as text, or keep the script that makes the model."
                )
    kept = {key: _plain(value) for key, value in arguments.items() if value}
    return tomli_w.dumps({"format": FORMAT, **kept})


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        whole = np.all((value == np.round(value)) & (np.abs(value) <= limits.COUNT))
        return (value.astype(np.int64) if whole else value).tolist()
    return _plain(np.asarray(value)) if isinstance(value, float) else value
