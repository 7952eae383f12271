"""Find the winter epidemics in ten years of synthetic weekly consultations."""

import numpy as np
import pandas as pd

import epijax as ej
from epijax.surveillance import epidemic_table

random = np.random.default_rng(1)
weeks = pd.date_range("2010-07-05", periods=522, freq="7D", name="date")
years = np.arange(len(weeks)) * 7 / 365.25
background = 200 + 3 * years - 60 * np.cos(2 * np.pi * years)

# One outbreak each winter but the fourth, a few weeks wide, at a date and of a size that vary.
peaks = np.delete(np.arange(10), 3) + random.normal(0.55, 0.06, 9)
sizes = random.uniform(2_000, 7_000, 9)
shapes = np.exp(-0.5 * ((years - peaks[:, None]) / 0.035) ** 2)
outbreaks = sizes @ (shapes / shapes.sum(axis=1, keepdims=True))
cases = pd.Series(random.poisson(background + outbreaks), weeks, name="consultations")

result = ej.serfling(cases)
print(epidemic_table(result).to_string(float_format="{:.0f}".format))
print("True peaks:", *weeks[shapes.argmax(axis=1)].strftime("%Y-%m-%d"))
print("True sizes:", *sizes.round().astype(int))
ej.plot.serfling(result).figure.savefig("serfling.png", dpi=150)
