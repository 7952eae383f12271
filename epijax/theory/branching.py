"""Any model's first cases as a branching process: R0, growth rate and extinction."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epijax.errors import EpijaxError, listing
from epijax.model.model import Model
from epijax.theory.disease_free import state_at
from epijax.theory.flows import TRACE, Flows, reached
from epijax.theory.infected import infer_infected

Names = Sequence[str] | str | None
Changes = Mapping[str, Any] | None


class Branching:
    """A type is an infected compartment in a stratum. An event is a channel set off by one type.

    Each event has a `rate` for one case, that case's type `parent`, and a `change` (event, type).
    """

    def __init__(self, flows: Flows, infected: Names, at: Any) -> None:
        self.flows = flows
        self.infected = infer_infected(flows) if infected is None else flows.mask(infected)
        self.state = state_at(flows, self.infected, at)
        self.types = flows.spread(self.infected)
        slopes = self._slopes()
        self.channel, self.parent = np.nonzero(slopes)
        self.rate = slopes[self.channel, self.parent]
        self.change = flows.jumps[self.types].T[self.channel]
        self.own = np.eye(self.types.sum())[self.parent]
        self._refuse(
            self.channel[(self.own + self.change < 0).any(1) | (self.rate < 0)],
            "turns negative, or removes cases other than those that it is proportional to",
        )
        self.infects = self._infections()

    def _refuse(self, channels: np.ndarray, why: str) -> None:
        if len(channels):
            raise EpijaxError(
                f"the first cases do not act independently, so they are no branching process: "
                f"when {listing(self.flows.names(self.infected))} are few, the rate of "
                f"{str(self.flows.transition[channels[0]])!r} {why}. Simulate the model instead."
            )

    def _slopes(self) -> np.ndarray:
        """The rate for one case (channel, type), of the channels that change the infected."""
        flows = self.flows
        peopled = np.tile(self.state.reshape(-1, flows.size).any(0), len(self.infected))
        seeded = self.types & (peopled | ~peopled.any())
        matters = flows.jumps[self.types].any(0)[:, None]
        (_, coarse), (rates, fine) = (
            flows(self.state + trace * seeded) for trace in (TRACE**0.5, TRACE)
        )
        coarse, fine = (np.where(matters, x[:, self.types], 0) for x in (coarse, fine))
        steep = ~(np.abs(fine) <= 1.000001 * np.abs(coarse)) | matters & (rates[:, None] > 1e-25)
        self._refuse(np.flatnonzero(steep.any(1)), "is not proportional to their number")
        return np.where(np.isclose(fine, coarse, rtol=1e-6, atol=0), fine, 0)

    def _infections(self) -> np.ndarray:
        """Which events are new infections. Shedding into a reservoir is not one."""
        gains = self.change.sum(1) > 0
        uses = self.flows.net[:, self.channel] < 0
        contacts = gains & uses[~self.infected].any(0)
        if not contacts.any():
            return gains
        made = self.flows.net[:, self.channel] > 0
        hosts = made[:, contacts | ~gains].any(1)
        return contacts | gains & made[hosts].any(0)

    def matrix(self, events: Any = slice(None)) -> np.ndarray:
        """The mean change of each type (row) that these events bring for one case of each."""
        return (self.change[events].T * self.rate[events]) @ self.own[events]

    def spreading(self) -> np.ndarray:
        """The types that can lead to a new infection."""
        return reached(self.matrix() > 0, self.own[self.infects].any(0))

    def reproduction_number(self) -> float:
        """The spectral radius of F V⁻¹."""
        new = (np.maximum(self.change, 0).T * self.rate * self.infects) @ self.own
        kept = self.spreading() & reached(self.matrix().T > 0, new.any(1))
        if not kept.any():
            return 0.0
        f, v = (matrix[np.ix_(kept, kept)] for matrix in (new, new - self.matrix()))
        if np.linalg.eigvals(v).real.min() <= 1e-14 * np.abs(v).max():
            return np.inf
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(v, f))).max())

    def growth_rate(self) -> float:
        """The leading eigenvalue of F − V."""
        return float(np.linalg.eigvals(self.matrix()).real.max())

    def extinction(self) -> np.ndarray:
        """For one case of each type, the probability that it leads to finitely many infections."""
        q = np.ones(self.types.sum())
        if self.reproduction_number() <= 1 + 1e-14:
            return q
        unknown = self.spreading()
        shares = (self.own.T * self.rate)[unknown]
        shares /= shares.sum(1, keepdims=True)
        offspring = (self.own + self.change)[:, unknown]
        events, kinds = np.nonzero(offspring)
        fewer = offspring[events] - np.eye(unknown.sum())[kinds]
        # Newton's method climbs from 0 to the least fixed point, and stays quick near R0 = 1.
        x = np.zeros(unknown.sum())
        for _ in range(200):
            slopes = np.zeros_like(offspring)
            slopes[events, kinds] = offspring[events, kinds] * (x**fewer).prod(1)
            gap = shares @ (x**offspring).prod(1) - x
            step = np.linalg.lstsq(np.eye(len(x)) - shares @ slopes, gap)[0]
            x = np.clip(x + step, 0, 1)
            if np.abs(gap).max() < 1e-15:
                break
        q[unknown] = x
        return q

    def extinction_probability(self) -> float:
        """The probability that all of the model's first cases die out."""
        return float(np.prod(self.extinction() ** self.flows.initial[self.types]))


def reproduction_number(
    model: Model,
    infected: Names = None,
    *,
    parameters: Changes = None,
    at: Any = "equilibrium",
    time: Any = None,
) -> float:
    """R0, the spectral radius of the next-generation matrix F V⁻¹; infinite if cases never end.

    Args:
        infected: The infected compartments; by default they are told from the rates.
        parameters: Changes to the model's.
        at: The disease-free state. "start" is the initial state with the first cases susceptible
            again; "equilibrium" is where that settles; a dict changes some of the start's counts.
        time: When rates that vary are read; by default at the model's start.

    Examples:
        >>> import epijax as ej
        >>> sir = ej.load_model("sir")
        >>> round(reproduction_number(sir, parameters={"beta": 0.6, "gamma": 0.2}), 6)
        3.0
    """
    return Branching(Flows(model, parameters, time), infected, at).reproduction_number()


def growth_rate(
    model: Model,
    infected: Names = None,
    *,
    parameters: Changes = None,
    at: Any = "start",
    time: Any = None,
) -> float:
    """The exponential rate at which the model's first cases multiply, or dwindle if negative.

    The arguments are those of `reproduction_number`, but the state is by default the start.

    Examples:
        >>> import epijax as ej
        >>> round(growth_rate(ej.load_model("sir"), parameters={"beta": 0.6, "gamma": 0.2}), 6)
        0.4
    """
    return Branching(Flows(model, parameters, time), infected, at).growth_rate()


def extinction_probability(
    model: Model,
    infected: Names = None,
    *,
    parameters: Changes = None,
    at: Any = "start",
    time: Any = None,
) -> float:
    """The probability that the model's first cases cause no major outbreak, in a large population.

    The arguments are those of `growth_rate`.

    Examples:
        >>> import epijax as ej
        >>> sir = ej.load_model("sir").replace(initial={"I": 2})
        >>> round(extinction_probability(sir, parameters={"beta": 0.6, "gamma": 0.3}), 6)
        0.25
    """
    process = Branching(Flows(model, parameters, time), infected, at)
    if not process.flows.initial[process.types].any():
        names = process.flows.names(process.infected)
        raise EpijaxError(
            f"the model has no first cases in {listing(names)}. Give it some, as in "
            f"model.replace(initial={{{names[-1]!r}: 1}})."
        )
    return process.extinction_probability()


def infected_compartments(model: Model) -> list[str]:
    """The compartments that are taken as infected when none are named.

    Examples:
        >>> import epijax as ej
        >>> infected_compartments(ej.load_model("seir"))
        ['E', 'I']
    """
    flows = Flows(model, None, None)
    return flows.names(infer_infected(flows))


def disease_free_state(
    model: Model,
    infected: Names = None,
    *,
    parameters: Changes = None,
    at: Any = "equilibrium",
    time: Any = None,
) -> dict[str, Any]:
    """The counts at which `reproduction_number` linearises the model, given the same arguments.

    Examples:
        >>> import epijax as ej
        >>> disease_free_state(ej.load_model("sir").replace(initial={"S": 95, "I": 5}))
        {'S': 100.0, 'I': 0.0, 'R': 0.0}
    """
    flows = Flows(model, parameters, time)
    state = state_at(flows, infer_infected(flows) if infected is None else flows.mask(infected), at)
    counts = state.reshape(-1, *model.structure.shape)
    return dict(
        zip(model.compartments, counts if counts.ndim > 1 else counts.tolist(), strict=True)
    )
