"""The ODE that a large population follows, in counts."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epijax.errors import EpijaxError, unknown
from epijax.kernels import observe
from epijax.kernels.flow import Flow, channel_owners, in_lanes
from epijax.kernels.forward import by_forward_mode
from epijax.kernels.integrate import SOLVERS, STIFF, Accuracy, Arrival, integrate
from epijax.kernels.status import Fault, code
from epijax.kernels.system import System, flatten
from epijax.model.model import Model
from epijax.model.record import counted, opening, recorded

MAX_STEPS = 100_000


class Path(NamedTuple):
    """A solution, and for each lane its status and the time that it reached."""

    values: Any
    status: Array
    reached: Array


def ode(
    model: Model,
    parameters: Mapping[str, Any] | None,
    times: Any,
    *,
    initial: Mapping[str, Any] | None = None,
    record: str | Iterable[str] | None = None,
    solver: str = "tsit5",
    rtol: Any = None,
    atol: Any = None,
    max_steps: Any = MAX_STEPS,
) -> dict[str, Array]:
    """The ODE's solution by name, each (time,) or (time, stratum), and its `"status"`.

    It can be differentiated, forward or in reverse, in the parameters, the initial state and the
    times. Values from a failure on are NaN. See `ej.solve` for the keywords; with x64 off, `rtol`
    is 1e-5 by default.

    Examples:
        >>> import epijax as ej
        >>> sir = ej.load_model("sir")
        >>> path = ej.kernels.ode(sir, {"beta": 0.6}, [0, 20])
        >>> round(float(path["I"][-1])), int(path["status"])
        (141, 0)
    """
    names = recorded(model.structure, record)
    accuracy = accuracy_of(solver, rtol, atol, max_steps)
    times = jnp.asarray(model.clock.numbers(times) if _is_plain(times) else times, float)
    if times.ndim != 1 or not len(times):
        raise EpijaxError(f"times must be a vector, but have shape {times.shape}.")
    system = System.of(model, parameters)
    state = flatten(system.initial_state(model, initial))[:, None]
    start = jnp.asarray(model.clock.start, float)
    path = _differentiable(in_lanes(system), state, start, times, accuracy, names, solver)
    return {name: path.values[name][..., 0] for name in names} | {"status": path.status[0]}


def _is_plain(times: Any) -> bool:
    return not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(times))


@partial(jax.jit, static_argnames=("names", "solver"))
def _differentiable(
    system: System,
    state: Array,
    start: Array,
    times: Array,
    accuracy: Accuracy,
    names: tuple[str, ...],
    solver: str,
) -> Path:
    solution = by_forward_mode(partial(recorded_path, names=names, solver=solver))
    return solution(system, state, start, times, accuracy)


def accuracy_of(solver: str, rtol: Any, atol: Any, max_steps: Any) -> Accuracy:
    """The accuracy asked for, with defaults that suit the solver and the caller's precision."""
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    double = jnp.result_type(float) == jnp.float64
    rtol = (1e-9 if double else 1e-5) if rtol is None else rtol
    # The depth of a trough, however far below one person, sets the time of the next outbreak.
    atol = ((1e-12 if double else 1e-6) if solver in STIFF else 1e-30) if atol is None else atol
    return Accuracy(jnp.asarray(rtol, float), jnp.asarray(atol, float), jnp.asarray(max_steps, int))


def follow(
    flow: Flow, state: Array, start: Array, times: Array, accuracy: Accuracy, solver: str = "tsit5"
) -> Path:
    """The flow's states (time, rows, lanes), with firings counted since the time before."""
    lanes = state.shape[-1]

    def advance(last: Arrival, end: Array) -> tuple[Arrival, Array]:
        failed = last.status != 0
        arrival = integrate(
            flow,
            lambda values, t, piece: (flow.drift(values[0], t, piece),),
            (flow.uncounted(last.values[0]),),
            last.t,
            jnp.where(failed, last.t, end),
            accuracy,
            step=last.step,
            solver=solver,
        )
        arrival = arrival._replace(status=jnp.where(failed, last.status, arrival.status))
        return arrival, jnp.where(arrival.status == 0, arrival.values[0], jnp.nan)

    ordered = (jnp.diff(times, prepend=start) >= 0).all() & jnp.isfinite(times).all()
    status = jnp.where((jnp.isfinite(state) & (state >= 0)).all(0), 0, int(Fault.BAD_START))
    status = jnp.where(ordered, status, int(Fault.BAD_TIMES)).astype(jnp.int32)
    step = jnp.full(lanes, jax.lax.stop_gradient(times[-1] - start) / 1000)
    first = Arrival((flow.uncounted(state),), jnp.full(lanes, start, times.dtype), step, status)
    last, states = jax.lax.scan(advance, first, times)
    return Path(states, diagnosed(flow, last), last.t)


def diagnosed(flow: Flow, arrival: Arrival) -> Array:
    """The status, with a solver's failure traced to the transition that caused it."""
    state, t = jax.lax.stop_gradient((arrival.values[0], arrival.t))
    piece = flow.timetable.piece(t)
    ahead = 64 * jnp.finfo(t.dtype).eps * (abs(t) + 1e-3 * flow.timetable.length)
    beyond = state + ahead * flow.drift(state, t, piece)
    rates = jnp.nan_to_num(
        abs(flow.written_rates(beyond, t + ahead, piece)), nan=jnp.inf, posinf=jnp.inf
    )
    owner = jnp.asarray(channel_owners(flow.structure))[rates.argmax(0)]
    exploded = ~(abs(beyond - state).max(0) < 1e-3 * state.max(0) + 1) | (state.max(0) > 1e30)
    fault = jnp.where(jnp.isinf(rates).any(0), int(Fault.RATE_NOT_FINITE), int(Fault.SOLVER))
    fault = jnp.where(exploded, int(Fault.EXPLOSION), fault)
    return jnp.where(arrival.status == int(Fault.SOLVER), code(fault, owner), arrival.status)


def recorded_path(
    system: System,
    state: Array,
    start: Array,
    times: Array,
    accuracy: Accuracy,
    *,
    names: tuple[str, ...],
    solver: str,
) -> Path:
    """The named values of a batched system, each (time, ..., lanes). An observation is its mean."""
    structure, laws = system.structure, dict(system.structure.observations)
    flow = Flow(system, (start, times[-1]), counted(structure, names))
    stops = jnp.append(opening(jnp, start, times), times) if flow.counted else times
    path = follow(flow, state, start, stops, accuracy, solver)
    reported = since = path.values[-len(times) :]
    if flow.counted:
        since = reported.at[0, flow.size :].add(path.values[0, flow.size :])

    def values_at(reported: Array, since: Array, t: Array) -> tuple[dict[str, Array], Array]:
        lanes, values = state.shape[-1], {}
        status, t = jnp.zeros(lanes, jnp.int32), jnp.full(lanes, t)
        for name in names:
            if name in laws:
                given = observe.arguments(laws[name], flow.scope(reported, t))
                value = observe.moments(laws[name].name, given)[0]
                valid = jnp.atleast_1d(observe.valid(laws[name].name, given))
                bad = code(Fault.BAD_OBSERVATION, list(laws).index(name))
                status = jnp.where(valid.reshape(-1, valid.shape[-1]).all(0), status, bad)
            else:
                value = jnp.asarray(flow.scope(since, t)[name], float)
            values[name] = jnp.broadcast_to(value, (*value.shape[:-1], lanes))
        return values, status

    values, faults = jax.vmap(values_at)(reported, since, times)
    observed = (path.status == 0) & faults.any(0)
    return Path(
        values,
        jnp.where(observed, faults.max(0), path.status).astype(jnp.int32),
        jnp.where(observed, times[(faults > 0).argmax(0)], path.reached),
    )
