"""The result of every way of fitting."""

import html
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from epijax.errors import EpijaxError, EpijaxWarning, brief, listing, unknown
from epijax.inference import intervals
from epijax.inference.space import Space
from epijax.model.clock import Clock
from epijax.model.model import Model

if TYPE_CHECKING:
    from epijax.inference.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates and their uncertainty. For a batch, every value has the run as its first axis.

    Intervals and regions are normal on the scale of the search: the log of a positive parameter.
    `fit[k]` is the k-th fit of a batch. The fields below `method` are not part of the interface.
    """

    method: str
    space: Space
    points: np.ndarray  # (run, entry), transformed
    spreads: np.ndarray  # (run, entry, entry): their covariance, away from the blind directions
    blind: np.ndarray  # (run, entry, entry): the projection onto those
    maxima: np.ndarray
    successes: np.ndarray
    messages: tuple[str, ...]
    runs: np.ndarray | None = None
    given: Model | None = None
    problem: "Problem | None" = None
    member: int = 0  # which of the problem's data sets a single fit is of

    def _shown(self, values: np.ndarray) -> Any:
        if self.runs is not None:
            return values
        return values[0].item() if values.ndim == 1 else values[0]

    def _by_name(self, vectors: np.ndarray) -> dict[str, Any]:
        return {name: self._shown(values) for name, values in self.space.split(vectors).items()}

    @property
    def labels(self) -> tuple[str, ...]:
        """What was estimated, in the order of `covariance`; by stratum, as `beta[child]`."""
        return self.space.labels

    @property
    def parameters(self) -> dict[str, Any]:
        """The estimates."""
        return self._by_name(self.space.values(self.points))

    @property
    def covariance(self) -> np.ndarray:
        """That of the estimates, on their own scale. It is infinite for one not determined."""
        slopes, unseen = self.space.slopes(self.points), np.einsum("rii->ri", self.blind) > 1e-4
        covariance = self.spreads * slopes[:, None] * slopes[..., None]
        unknown = np.where(np.eye(len(self.labels)), np.inf, np.nan)
        return self._shown(np.where(unseen[:, None] | unseen[..., None], unknown, covariance))

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Those of the estimates."""
        return self._by_name(np.atleast_2d(np.einsum("...ii->...i", self.covariance)) ** 0.5)

    @property
    def log_likelihood(self) -> Any:
        """Its maximum; for a contrast, minus its minimum."""
        return self._shown(self.maxima)

    @property
    def converged(self) -> Any:
        """Whether a maximum was found, and the data identify it. If not, `message` says why."""
        return self._shown(self.successes)

    @property
    def message(self) -> Any:
        """What is doubtful about the fit, if anything."""
        return self.messages[0] if self.runs is None else list(self.messages)

    @property
    def model(self) -> Model:
        """The model with the estimates as its parameters."""
        self._require_one("a fitted model")
        if self.given is None:
            raise EpijaxError(f"a fit by method {self.method!r} has no ej.Model.")
        return self.given.replace(parameters=self.parameters)

    def __getitem__(self, position: int) -> "Fit":
        if self.runs is None or not isinstance(position, int | np.integer):
            raise EpijaxError(
                f"only a batch of fits can be indexed, by position, but got {brief(position)}. "
                "Estimates are in fit.parameters."
            )
        k = range(len(self.runs))[position]
        arrays = ("points", "spreads", "blind", "maxima", "successes", "messages")
        return replace(
            self, runs=None, member=k, **{n: getattr(self, n)[k : k + 1] for n in arrays}
        )

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Name to `(low, high)`, for the estimates and the definitions that rest on them."""
        found = intervals.estimates(self, level)
        return {name: (self._shown(e.low), self._shown(e.high)) for name, e in found.items()}

    def covers(
        self, point: Mapping[str, Any], level: float = 0.95, *, region: str | None = None
    ) -> Any:
        """Whether the confidence region of these parameters holds this point; never a failed fit's.

        The `region` is `"normal"`, the ellipsoid of `covariance`, or `"ratio"`, that of the
        likelihood ratio. The second is the default for `kalman`, whose likelihood is often a
        curved ridge, and the first for every other method.
        """
        from epijax.inference.profile import ratio_to

        region = region or ("ratio" if self.method == "kalman" else "normal")
        if region not in ("normal", "ratio"):
            raise unknown("region", region, ("normal", "ratio"))
        target, chosen = intervals.located(self, point)
        limit = intervals.radius(level, chosen.sum()) ** 2
        measure = intervals.distance_to if region == "normal" else ratio_to
        return self._shown(self.successes & (measure(self, target, chosen) <= limit))

    def ellipse(self, first: str, second: str, level: float = 0.95) -> pd.DataFrame:
        """Points around the edge of the confidence region of two estimates."""
        self._require_one("an ellipse")
        return intervals.ellipse(self, self.position(first), self.position(second), level)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each estimate and definition with its standard error and interval; by run for a batch."""
        return intervals.table(self, level)

    def profile(
        self, name: str, *, values: Iterable[float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The log-likelihood along one parameter, with the others at their best for each value.

        The columns are that parameter, `log_likelihood` and the others. `attrs["interval"]` is
        the likelihood ratio interval, which holds where the normal one is in doubt.
        """
        from epijax.inference.profile import profile

        self._require_one("a profile")
        return profile(self, self.position(name), values, level)

    def residuals(self) -> xr.Dataset:
        """The data beside what the fitted model expected of each row, given those before it.

        The variables are `observed`, `expected`, `sd` and `residual`, which is their standardised
        difference, by `time` and `column`.
        """
        from epijax.inference.residuals import residuals

        return residuals(self, self._posed("a table of residuals"))

    def forecast(
        self, times: Any, *, runs: int = 1000, seed: int | None = None, **options: Any
    ) -> xr.Dataset:
        """Simulated futures, each with its own draw of the parameters and of the last state.

        `times` run from the last of the data on. `options`, such as `record` and `method`, go to
        `simulate`.
        """
        from epijax.inference.forecast import forecast

        self._require_one("a forecast")
        return forecast(self, times, runs, seed, options)

    def last_states(
        self, draws: Mapping[str, np.ndarray], random: np.random.Generator
    ) -> tuple[Clock, float, np.ndarray]:
        """The data's clock, their last time, and a flat state for each draw of the parameters."""
        from epijax.inference.forecast import filtered_states

        return filtered_states(self._posed("a forecast"), self.member, draws, random)

    def position(self, label: str) -> int:
        """Where an estimate stands in `labels`."""
        if label not in self.labels:
            raise unknown("estimated parameter", label, self.labels)
        return self.labels.index(label)

    def _require_one(self, what: str) -> None:
        if self.runs is not None:
            raise EpijaxError(f"{what} is for one fit, not a batch. Choose one, as in fit[0].")
        if np.isnan(self.points).any():
            raise EpijaxError(f"this fit failed, so cannot give {what}: {self.message}")

    def _posed(self, what: str) -> "Problem":
        self._require_one(what)
        if self.problem is None:
            raise EpijaxError(f"{what} needs a fit from ej.fit, by a method other than 'particle'.")
        return self.problem

    def _notes(self) -> list[str]:
        """What is shown under the table, before any doubt."""
        unused = self.problem.unused if self.problem else ()
        return [f"Columns not used: {listing(unused)}"] if unused else []

    def _heading(self) -> str:
        if self.runs is not None:
            return (
                f"{len(self.runs):,} fits of {listing(self.labels)} by method {self.method!r}; "
                f"{self.successes.sum():,} converged"
            )
        state = "" if self.converged else ", NOT CONVERGED"
        return f"Fit by method {self.method!r}: log-likelihood {self.log_likelihood:.6g}{state}"

    def __repr__(self) -> str:
        if self.runs is not None:
            return self._heading()
        table = self.summary().rename_axis(None).to_string(float_format="{:.4g}".format)
        return "\n".join(filter(None, [self._heading(), table, *self._notes(), self.message]))

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, max_rows=40, border=0)
        notes = [*self._notes(), self.message if self.runs is None else ""]
        below = "".join(f"<p>{html.escape(note)}</p>" for note in notes if note)
        return f"<p><b>{html.escape(self._heading())}</b></p>{table}{below}"


def warn_of_doubts(messages: Sequence[str], runs: np.ndarray | None) -> None:
    """One warning for all the fits that have a message, at the line of the user's call."""
    if not (doubts := [run for run, message in enumerate(messages) if message]):
        return
    message = messages[doubts[0]]
    if runs is not None:
        message = (
            f"{len(doubts):,} of {len(runs):,} fits are in doubt; see fit.converged and "
            f"fit.message. In run {runs[doubts[0]]}, {message}"
        )
    warnings.warn(message, EpijaxWarning, stacklevel=4)
