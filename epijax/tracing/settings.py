"""What the user says of a tracing model, checked."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from epijax.errors import EpijaxError, about, listing, positive_number, unknown
from epijax.model import values
from epijax.model.overrides import changes
from epijax.tracing.equations import FORMS, PARAMETERS, Forms
from epijax.tracing.weights import Weight, read_weight
from epijax.version import __version__


def _numbers(given: Any, kind: str, known: Sequence[str], needed: Sequence[str]) -> Any:
    table = dict.fromkeys(known, 0.0)
    for name, value in changes(given, kind, known).items():
        with about(f"{kind} {name!r}"):
            table[name] = float(values.by_stratum(value, ()))
            if not 0 <= table[name] <= 1e15:
                raise EpijaxError(f"expected a number from 0 to 1e15, but got {table[name]:g}.")
    if missing := [name for name in needed if name not in (given or ())]:
        raise EpijaxError(f"there is no value for the {kind} {listing(missing)}. Give one, or 0.")
    return MappingProxyType(table)


def read_form(kind: str, given: Any) -> str:
    """The name of a form of infection or detection."""
    if not isinstance(given, str) or given not in FORMS:
        raise unknown(f"form of {kind}", given, FORMS)
    return given


def chosen_parameters(estimate: Any) -> list[int]:
    """The positions of the named parameters."""
    names = (
        list(estimate) if np.iterable(estimate) and not isinstance(estimate, str) else [estimate]
    )
    for name in names:
        if name not in PARAMETERS:
            raise unknown("parameter", name, PARAMETERS)
    if not names or len(set(names)) < len(names):
        raise EpijaxError(f"estimate must name each parameter once, but got {listing(names)}.")
    return [PARAMETERS.index(name) for name in names]


@dataclass(frozen=True, repr=False)
class Settings:
    """The numbers and forms of `tracing.Model`, whose docstring describes them."""

    parameters: Mapping[str, float]
    initial: Mapping[str, float]
    _: dataclasses.KW_ONLY
    scale: float = 1
    infection: str = "mass_action"
    detection: str = "frequency"
    weight: tuple[Any, ...] = ("exponential", 1)
    system: Weight = field(init=False, compare=False)

    def __post_init__(self) -> None:
        system, needed = read_weight(self.weight), ["transmission", "screening", "tracing"]
        vars(self).update(
            parameters=_numbers(self.parameters, "parameter", PARAMETERS, needed),
            initial=_numbers(self.initial, "initial count", ["S", "I"], ["S", "I"]),
            scale=positive_number(self.scale, "scale"),
            infection=read_form("infection", self.infection),
            detection=read_form("detection", self.detection),
            weight=system.name,
            system=system,
        )

    @property
    def weight_error(self) -> float:
        """∫|ψ − the weight that is used|: 0 unless the gamma shape is not a whole number."""
        return self.system.error

    @property
    def values(self) -> np.ndarray:
        """The parameters, in the order of the transitions."""
        return np.array([self.parameters[name] for name in PARAMETERS])

    @property
    def forms(self) -> Forms:
        """The forms of infection and detection."""
        return Forms(self.infection, self.detection)

    def first_state(self) -> np.ndarray:
        """S, I and detected at time 0, for work that counts individuals."""
        state = np.array([self.initial["S"], self.initial["I"], 0])
        if np.any(np.abs(state - np.rint(state)) > 1e-9):
            raise EpijaxError(
                f"events happen to individuals, but the initial counts are {dict(self.initial)}. "
                "Give whole numbers."
            )
        return np.rint(state).astype(np.int64)

    def attributes(self, **more: Any) -> dict[str, Any]:
        """The attributes that reproduce a result."""
        return {**more, "model": repr(self), "version": __version__}

    def replace(self, **changed: Any) -> Self:
        """A changed copy. Dictionaries are merged.

        Examples:
            >>> from epijax.tracing import Model
            >>> rates = {"transmission": 1, "screening": 0.1, "tracing": 2}
            >>> traced = Model(rates, {"S": 9, "I": 1})
            >>> traced.replace(parameters={"tracing": 0}).parameters["screening"]
            0.1
        """
        arguments = self._arguments()
        for name, value in changed.items():
            if name not in arguments:
                raise unknown("part of a tracing model", name, arguments)
            merges = isinstance(arguments[name], dict) and isinstance(value, Mapping)
            arguments[name] = {**arguments[name], **value} if merges else value
        return type(self)(**arguments)

    def _arguments(self) -> dict[str, Any]:
        given = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}
        return given | {"parameters": dict(self.parameters), "initial": dict(self.initial)}

    def __repr__(self) -> str:
        return f"tracing.Model({', '.join(f'{k}={v!r}' for k, v in self._arguments().items())})"

    def __hash__(self) -> int:
        return hash((self.forms, self.weight))

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._arguments()), ()
