"""Influenza in an English boarding school, 1978: what chance in the epidemic adds to the doubt.

The counts of boys in bed are from Anonymous, British Medical Journal 1:587 (1978).
"""

import pandas as pd

import epijax as ej

in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
data = pd.DataFrame({"in_bed": in_bed}, pd.date_range("1978-01-22", periods=14))
model = ej.load_model("boarding_school")

# `ode` puts all the noise in the reports. `kalman` lets the epidemic itself be random too.
bare = ej.fit(model, data, estimate=["beta", "gamma", "size"], method="ode")
fit = ej.fit(model, data, estimate=["beta", "gamma", "size"])
print(bare, fit, sep="\n\n")

# The normal interval for the reports' size is far from the truth: they could well be Poisson.
low, high = fit.profile("size").attrs["interval"]
print(f"\nsize, by profile likelihood: {low:.3g} to {high:.3g}")

ej.plot.fitted(fit).savefig("boarding_school_fit.png")
axes = ej.plot.confidence_region(bare, "beta", "gamma")
ej.plot.confidence_region(fit, "beta", "gamma", axes=axes)
axes.figure.savefig("boarding_school_regions.png")

# A forecast made on the eighth day, just past the peak.
early = ej.fit(model, data[:8], estimate=["beta", "gamma"])
futures = early.forecast(data.index[8:], runs=2000, seed=1, record="in_bed")
bands = futures["in_bed"].quantile([0.05, 0.5, 0.95], "run").to_pandas().T.set_axis(data.index[8:])
print("\nForecast from 29 January:", bands.round().assign(observed=data["in_bed"]), sep="\n")
