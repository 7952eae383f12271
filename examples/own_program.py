"""A kernel inside your own optax program: the mildest distancing that keeps the peak in bounds."""

import jax
import jax.numpy as jnp
import optax
import xarray as xr

import epijax as ej

BEDS, DAYS = 800, jnp.arange(121.0)
model = ej.load_model("sir").replace(
    transitions={"infection": "S -> I : beta * (1 - cut * (t >= 10)) * S * I / N"},
    parameters={"cut": 0},
    initial={"S": 9950, "I": 50},
)


def cost(logit, key):
    """The cut in contacts, and a penalty for each noisy epidemic that overflows the beds."""
    cut = jax.nn.sigmoid(logit)
    paths = ej.kernels.diffusion(model, {"cut": cut}, DAYS, key, runs=32, dt=0.5)
    overflow = jnp.maximum(paths["I"].max(axis=1) / BEDS - 1, 0)
    return cut + 3 * overflow.mean(), paths["status"]


optimiser = optax.adam(optax.cosine_decay_schedule(0.2, 80))


@jax.jit
def step(logit, state, key):
    gradient, status = jax.grad(cost, has_aux=True)(logit, key)
    update, state = optimiser.update(gradient, state)
    return logit + update, state, status.max()


logit = jnp.float32(-2)
state = optimiser.init(logit)
for key in jax.random.split(jax.random.key(1), 80):
    logit, state, status = step(logit, state, key)
    assert status == 0, ej.kernels.explain(model, status)

cut = float(jax.nn.sigmoid(logit))
plans = {"ill, with no distancing": 0, f"ill, with contacts cut by {cut:.0%}": cut}
runs = xr.Dataset(
    {
        label: ej.simulate(model, DAYS, runs=2000, seed=1, parameters={"cut": value})["I"]
        for label, value in plans.items()
    }
)
for label in plans:
    print(f"{label}: beds overflow in {float((runs[label].max('time') > BEDS).mean()):.0%} of runs")
figure = ej.plot.ensemble(runs)
for panel in figure.axes:
    panel.axhline(BEDS, color="black", linestyle=":")
    panel.text(DAYS[-1], BEDS, "beds", ha="right", va="bottom")
figure.savefig("own_program.png")
