"""Ebola in Kikwit, 1995: transmission that decays once control begins, at a time to be estimated.

    python examples/ebola_kikwit.py [DAILY.csv]

The weekly totals below are of the cases in Khan et al., J Infect Dis 179 (1999). To fit by the
day, pass a file with the columns `date`, `onset` and `reporting`, such as `ebola_kikwit_1995` of
the R package outbreaks. Published estimates of R0 run from 1.4 to 1.8.
"""

import sys

import numpy as np
import pandas as pd

import epijax as ej

if len(sys.argv) > 1:
    table = ej.read_data(sys.argv[1])
else:
    onsets = [0] * 7 + [2, 4, 3, 3, 4, 7, 14, 24, 52, 43, 48, 36, 17, 21, 7, 5, 0, 0, 0]
    week_ends = pd.date_range("1995-01-17", periods=len(onsets), freq="7D")
    table = pd.DataFrame({"onset": onsets, "reporting": week_ends >= "1995-03-01"}, week_ends)

# Nobody was counting in January and February. Those zeros are gaps, and say nothing.
# The first case, on 6 January, is the initial state and not an observation.
data = pd.DataFrame({"cases": np.where(table["reporting"], table["onset"], np.nan)}, table.index)
data = data["1995-01-07":]

# The means of the latent and infectious periods cannot be learnt from onsets, so are assumed.
model = ej.load_model("ebola").replace(
    start="1995-01-06",
    parameters={"rho": 1 / 6, "gamma": 1 / 7, "control": 110},
    initial={"S": 199_999, "I": 1},
    observations={"cases": "poisson(onset)"},
)
fit = ej.fit(model, data, estimate=["beta", "control", "decay"])
print(fit)

began = pd.Timestamp(model.start) + pd.Timedelta(days=fit.parameters["control"])
print(f"\nTransmission began to fall on {began:%d %B}.")
ej.plot.fitted(fit).savefig("ebola_kikwit_fit.png")
