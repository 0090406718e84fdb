"""The papers' models, calibrated to values that were computed apart from this library."""

import jax.numpy as jnp
import pytest
from matplotlib.figure import Figure

import jaxdyn as jd
from experiments import _calibrations
from jaxdyn.models import crypsis
from tests.helpers import central_difference

pytestmark = pytest.mark.slow


def specialist(model):
    return jd.singular_point(model, 0.35, cycles=False).trait


def test_the_mortality_behind_a_crypsis_specialist():
    result = jd.calibrate(lambda model: jnp.square(specialist(model) - 0.389175734), crypsis.NoChoice(m=0.06), "m")
    assert result.model.m == pytest.approx(0.1, rel=1e-6)


def test_the_sensitivity_of_a_singular_point():
    model = crypsis.NoChoice()
    result = jd.sensitivity(specialist, model)
    print(result)
    assert len(result.derivative) == 10
    for name, derivative in result.derivative.items():
        slope = central_difference(lambda x, name=name: specialist(model.replace(**{name: x})), getattr(model, name))
        assert derivative == pytest.approx(slope, rel=1e-4, abs=1e-6), name


@pytest.mark.parametrize("example", [_calibrations.gradient_from_range, _calibrations.switching_cost_from_trajectory])
def test_the_examples_find_the_hidden_value(example):
    claim = example(Figure().subplots())
    assert claim.holds, claim
