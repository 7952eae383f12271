"""Maximum likelihood from final sizes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import jax
import numpy as np

from epijax.ensemble.blocks import front_door
from epijax.errors import EpijaxError, listing
from epijax.inference.lbfgs import Evaluation
from epijax.inference.optimum import Optimum, inverse, minimise
from epijax.inference.result import Fit, warn_of_doubts
from epijax.inference.space import Space, estimated
from epijax.model.model import Model
from epijax.theory import households
from epijax.theory.phase_period import Period

_BOUNDS = {"community": (0, 1), "exponent": (None, None)}


@dataclass(frozen=True, eq=False, repr=False)
class FinalSizeFit(Fit):
    """`given` only carries the definition of R0; `unit` has a mean infectivity of 1."""

    unit: Any = None
    groups: int = 0

    @property
    def model(self) -> Any:
        """The fitted `PhaseType`."""
        factor = super().model.parameters["infectivity"]
        return self.unit.replace(infectivity=factor * self.unit.infectivity)

    def forecast(self, *_: Any, **__: Any) -> NoReturn:
        """Final sizes have no future."""
        raise EpijaxError("final sizes leave nothing to forecast. Use fit.model.to_model(n, m).")

    def _notes(self) -> list[str]:
        values = super().model.parameters
        held = [f"{name} = {values[name]:.4g}" for name in values if name not in self.labels]
        period = f"mean period = {self.unit.mean_period:.4g}"
        return [f"Final sizes of {self.groups:,} groups. Held fixed: {listing([period, *held])}"]


@partial(jax.jit, static_argnames="chunks")
def _scores(values: Mapping[str, Any], *data: Any, chunks: int) -> tuple[Any, Any]:
    def logs(values: Mapping[str, Any]) -> tuple[Any, Any]:
        return (households.log_chances(values, *data, chunks=chunks).ravel(),) * 2

    return jax.jacfwd(logs, has_aux=True)(values)


def fit(phases: Period, data: Any, estimate: Any, community: Any, exponent: Any) -> Fit:
    """`PhaseType.fit`."""
    outbreaks = households.read_outbreaks(data, phases)
    if not phases.r0 > 0:
        raise EpijaxError("the phases' infectivity sets their proportions, so cannot all be 0.")
    level = phases.r0 / phases.mean_period
    unit = phases.replace(infectivity=phases.infectivity / level)
    values = {"infectivity": level, **households.checked_setting(community, exponent)}
    carrier = Model(["I"], {"removal": "I -> : I"}, parameters=values)
    names = estimated(carrier, estimate)
    if "exponent" not in names and exponent == 1:
        carrier = carrier.replace(definitions={"R0": f"infectivity * {phases.mean_period!r}"})
    if "community" in names:
        values["community"] = values["community"] or 0.05
    elif not community and outbreaks.counts[outbreaks.m == 0, 1:].any():
        raise EpijaxError(
            "some outbreaks have infections but no first case, which needs infection from outside. "
            "Add 'community' to estimate."
        )
    space = Space.of({name: values[name] for name in names}, _BOUNDS, units={"exponent": 1})
    course, counts = households.course_of(unit), outbreaks.counts.ravel()

    def evaluate(point: np.ndarray) -> tuple[Any, ...]:
        here = values | space.split(space.values(point))
        here = {name: np.asarray(value, float) for name, value in here.items()}
        slopes, logs = _scores(here, course, outbreaks, chunks=households.chunks_for(outbreaks))
        scores = np.array([slopes[name] for name in names]) * space.slopes(point)[:, None]
        if not np.isfinite(scores).all() or not np.isfinite(logs).all():
            return np.inf, np.zeros(len(names)), np.zeros((len(names),) * 2)
        return -counts @ np.asarray(logs), -scores @ counts, scores * counts @ scores.T

    def objective(points: np.ndarray, _: np.ndarray) -> Evaluation:
        return Evaluation(*map(np.array, zip(*map(evaluate, points), strict=True)))

    start = space.point(space.join(values))
    with front_door():
        if "infectivity" in names:  # a large outbreak's probability underflows at a poor start
            trials = np.tile(start, (13, 1))
            trials[:, names.index("infectivity")] = np.linspace(-3, 3, 13) - np.log(unit.r0)
            start = min([start, *trials], key=lambda point: evaluate(point)[0])
        best = minimise(objective, start[None], np.zeros(1, int))
    if not np.isfinite(best.value[0]):
        raise EpijaxError(
            "these final sizes are impossible under the model, or less likely than 1e-308. "
            "Check them, or estimate 'community' too."
        )
    converged, message = _verdict(space, best)
    warn_of_doubts([message], None)
    found = best.point, inverse(best.curvature, best.blind), best.blind, -best.value
    return FinalSizeFit(
        "final_size",
        space,
        *found,
        np.array([converged]),
        (message,),
        given=carrier,
        unit=unit,
        groups=int(counts.sum()),
    )


def _verdict(space: Space, best: Optimum) -> tuple[bool, str]:
    """Whether the fit converged, and what is doubtful about it."""
    if not best.settled[0]:
        return False, "the search did not converge. Estimate fewer parameters."
    unseen = np.diag(best.blind[0]) > 1e-4
    if not unseen.any():
        return True, ""
    names = listing(repr(space.labels[k]) for k in np.flatnonzero(unseen))
    if np.all(best.flat[0] & (np.abs(best.point[0]) > 6) | ~unseen):
        return True, f"{names} went to the edge of its range, where a standard error means nothing."
    return False, (
        f"these outbreaks cannot determine {names}. Estimate fewer parameters, or add groups of "
        "other sizes."
    )
