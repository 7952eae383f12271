"""What share of an epidemic went undetected? ABC from the weekly detections alone.

Cases either are detected and isolated, or recover unseen. How soon the epidemic exhausts a
population of known size tells how many infections lie behind each detection.
"""

import jax.numpy as jnp
import numpy as np

import epijax as ej

model = ej.Model(
    compartments=["S", "I", "D", "R"],
    transitions={
        "infection": "S -> I : beta * S * I / N",
        "detection": "I -> D : screening * I",
        "recovery": "I -> R : gamma * I",
    },
    parameters={"beta": 1.5, "screening": 0.2, "gamma": 0.5},  # by the week
    initial={"S": 1990, "I": 10},
    observations={"detected": "binomial(detection, 1)"},
    priors={
        "beta": "uniform(0.5, 3)",
        "screening": "uniform(0.02, 1)",
        "gamma": "uniform(0.1, 1.5)",
    },
)
weeks = np.arange(1, 21)
truth = ej.simulate(model, weeks, record=["detected", "I", "D", "R"], seed=1).isel(run=0)


def summary(run):
    """The size, the timing and the width of the curve, and its first month."""
    cases = run["detected"]
    shares = cases / (1 + cases.sum())
    middle = shares @ weeks
    width = jnp.sqrt(shares @ (weeks - middle) ** 2)
    return jnp.log1p(jnp.array([cases.sum(), middle, width, cases.max(), cases[:4].sum()]))


result = ej.abc(
    model,
    truth[["detected"]],
    method="smc",
    summary=summary,
    simulations=200_000,
    record=["I", "D", "R"],
    predictive=True,
    seed=1,
)
print(result["summary"].to_dataset().to_pandas().to_string(float_format="{:.3g}".format))


def undetected(runs):
    last = runs.isel(time=-1)
    return (last["I"] + last["R"]) / (last["I"] + last["R"] + last["D"])


low, middle, high = np.quantile(undetected(result["kept_runs"].to_dataset()), [0.025, 0.5, 0.975])
print(f"{int(truth['D'][-1])} cases were detected.")
print(f"Undetected: {middle:.0%} ({low:.0%} to {high:.0%}); in truth {undetected(truth):.0%}.")
ej.plot.pairs(result, truth=model.parameters).savefig("undetected_pairs.png", dpi=150)
bands = ej.plot.predictive_bands(result, names=["detected", "I", "R"])
bands.savefig("undetected_runs.png", dpi=150)
