import jax
import numpy as np
import pytest
from scipy import integrate

from epijax import EpijaxError
from tests.support import reference
from tests.tracing.cases import plain_rates, psi, traced


@pytest.mark.parametrize("entry", range(6))
def test_reference_paths(entry):
    case = reference("contact_tracing")[entry]
    form = {"A": "linear", "B": "frequency", "C": "mass_action"}[case["form"]]
    model = traced(10_000, detection=form, weight=("gamma", case["psi_shape"], case["psi_rate"]))
    path = model.solve(case["times"]) / 10_000
    for name in "S", "I", "detected":
        np.testing.assert_allclose(path[name], case[name.lower()], rtol=1e-8, atol=1e-15)


@pytest.mark.parametrize(
    "weight", [("exponential", 0.7), *(("gamma", shape, 0.5) for shape in (0.8, 1.3, 2.5, 4))]
)
def test_the_age_density_holds_the_detected_and_their_weight(weight):
    model, ages = traced(weight=weight), 10 * np.linspace(0, 1, 2001)[1:] ** 8
    density = model.age_density([10], ages).values[0]
    detected = model.solve([10])["detected"].item()
    assert integrate.simpson(density, x=ages) == pytest.approx(detected, rel=1e-6)
    logs = np.log(ages)
    w = integrate.simpson(density * psi(model, ages) * ages, x=logs)
    assert model.detection_rates([10])["W"].item() == pytest.approx(w, rel=2e-5)
    assert model.weight_error < (1e-3 if weight[1] == 0.8 else 1e-4)


def test_linear_tracing_stops_when_nobody_is_left():
    model = traced(detection="linear", parameters={"tracing": 3})
    path = model.solve([10, 20, 1000])
    assert path["I"].values.tolist()[1:] == [0, 0]
    assert path["detected"][1] == pytest.approx(path["detected"][2].item())
    assert path["S"][2] == pytest.approx(1000)
    with pytest.raises(EpijaxError, match="not Gaussian"):
        model.linear_noise([20])


@pytest.mark.parametrize(
    "rates", [{}, {"transmission": 0.4, "arrival": 0.004}, {"arrival": 0}, {"tracing": 0}]
)
@pytest.mark.parametrize("detection", ["frequency", "linear"])
def test_linear_forms_against_small_euler_steps(rates, detection):
    model = traced(infection="linear", detection=detection, weight=("exponential", 0.5))
    model, h = model.replace(parameters=rates), 0.004
    s, i, w, detected = 950, 50, 0, 0
    for _ in range(round(30 / h)):
        arrive, depart, infect, lose, screen, trace = h * plain_rates(model, 1, i, w)
        infect = min(infect, s + arrive)
        found = min(screen + trace, i - lose)
        s, i = s + arrive - depart * s - infect, i + infect - lose - found
        w, detected = w * (1 - 0.5 * h) + found, detected + found
    path = model.solve([30]).to_dataarray().values[:, 0]
    np.testing.assert_allclose(path, [s, i, detected], atol=1)


def test_fluctuations_are_smooth_in_the_shape():
    below, whole, above = (
        traced(weight=("gamma", shape, 0.5)).linear_noise([10])["covariance"].values
        for shape in (2.99, 3, 3.01)
    )
    np.testing.assert_allclose((below + above) / 2, whole, rtol=2e-3)
    assert not np.allclose(below, whole, rtol=2e-3)


def test_the_start_alone_and_no_first_case():
    assert traced().solve([0])["I"].item() == pytest.approx(50)
    assert not traced().linear_noise([0])["covariance"].any()
    assert traced(initial={"I": 0}, detection="linear").solve([50])["detected"].item() == 0


def test_the_contrast_curves_as_the_information_says():
    model = traced()
    information = model.fisher_information(20, estimate=["tracing", "transmission"])
    for k, name in enumerate(["tracing", "transmission"]):
        h = 1e-4 * model.parameters[name]
        contrast = model.kullback_contrast({name: model.parameters[name] + h}, 20)
        assert 2 * 1000 * contrast / h**2 == pytest.approx(information.values[k, k], rel=1e-3)
    assert model.kullback_contrast(model, 20) == pytest.approx(0, abs=1e-12)
    assert model.kullback_contrast({"tracing": 0}, 20) == np.inf
    with pytest.raises(EpijaxError, match="not finite at 0"):
        traced(parameters={"tracing": 0}).fisher_information(20)


def test_strict_settings_of_jax_do_not_get_in_the_way():
    model = traced(parameters={"transmission": 0, "tracing": 0, "loss": 0, "screening": 1})
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        variance = model.linear_noise([1])["covariance"].values[0, 1, 1]
    assert variance == pytest.approx(model.initial["I"] * np.exp(-1) * (1 - np.exp(-1)))
