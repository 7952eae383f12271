"""Smallpox in Abakaliki, 1967: the rates of an epidemic of which only the removals were seen.

The 30 removal days, among 120 people, are from Thompson and Foege (1968), as given by Bailey (1975)
and analysed by O'Neill and Roberts (1999).
"""

import numpy as np

import epijax as ej

gaps = [0, 13, 7, 2, 3, 0, 0, 1, 4, 5, 3, 2, 0, 2, 0, 5, 3, 1, 4, 0, 1, 1, 1, 2, 0, 1, 5, 0, 5, 5]
days = np.cumsum(gaps)
priors = {"pairwise_rate": "gamma(10, 10000)", "gamma": "gamma(10, 100)"}

for state in ("finished", "unfinished"):
    result = ej.posterior_from_removals(days, 120, priors, finished=state == "finished", seed=1)
    print(f"If the epidemic was {state} on day 76:")
    print(result["summary"].to_dataset().to_pandas().to_string(float_format="{:.4g}".format))
    print(f"P(R0 > 1) = {(result['posterior']['R0'] > 1).mean():.2f}\n")
    figure = ej.plot.pairs(result, names=["pairwise_rate", "gamma", "R0"])
    figure.savefig(f"abakaliki_{state}.png", dpi=150)
