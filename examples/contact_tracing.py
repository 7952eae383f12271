"""Simulate screening and tracing, recover their rates, and tell which form of tracing it was."""

import matplotlib.pyplot as plt
import numpy as np

import epijax as ej

traced = ej.tracing.Model(
    parameters={
        "arrival": 0.02,
        "departure": 0.02,
        "transmission": 0.8,
        "loss": 0.05,
        "screening": 0.1,
        "tracing": 1.0,
    },
    initial={"S": 4750, "I": 250},
    scale=5000,
    detection="frequency",
    weight=("gamma", 3, 0.5),  # contacts are found some four days after a detection
)

events = traced.simulate_events(30, seed=1)
fit = traced.fit(events, 30)
print(fit, end="\n\n")
table = traced.compare(events, 30, weights=[("exponential", 0.2), ("gamma", 3, 0.5)])
print(table[["detection", "weight", "difference", "tracing"]].round(2))

plt.style.use("tableau-colorblind10")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
days = np.linspace(0, 30, 121)
runs = traced.simulate(days, runs=20, seed=2)
noise = traced.linear_noise(days).sel(compartment="I", other="I")
band = 1.96 * noise["covariance"] ** 0.5
left.plot(days, runs["I"].T, color="0.6", linewidth=0.4)[0].set_label("20 runs")
left.fill_between(
    days, noise["mean"] - band, noise["mean"] + band, color="C0", alpha=0.3, label="95% band"
)
untraced = traced.replace(parameters={"tracing": 0}).solve(days)
left.plot(days, untraced["I"], "--", color="C1", label="without tracing")
left.set(xlabel="time", ylabel="undetected infectives")
left.legend(frameon=False)
ej.plot.detection_rates(fit.model, 30, events=events, axes=right)
figure.savefig("contact_tracing.png", dpi=150)
