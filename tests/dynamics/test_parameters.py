import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd


class Logistic(jd.Model):
    r: float = jd.parameter(1.0, above=0)
    K: float = jd.parameter(10.0, above=0, length=2)
    weights: list = [1, 2]
    patches: int = 3
    name: str = "logistic"

    def requirements(self):
        return {"r must be below 100 K": self.r < 100 * self.K}

    def vector_field(self, t, y):
        return self.r * y * (1 - y / self.K)


def test_new_values_never_recompile():
    traces = []

    @eqx.filter_jit
    def rate(model):
        traces.append(1)
        return model.r

    for value in (2, 2.0, np.float32(2), np.array(2), jnp.array(2.0)):
        assert rate(Logistic(r=value)) == 2
        assert rate(Logistic().replace(r=value)) == 2
    assert len(traces) == 1


def test_lists_become_arrays_and_counts_stay_counts():
    model = Logistic(K=[1, 2])
    assert model.K.dtype == model.weights.dtype == jnp.float64
    assert type(model.patches) is int
    assert repr(model) == "Logistic(r=1, K=[1, 2], weights=[1, 2], patches=3, name='logistic')"


@pytest.mark.parametrize("build", [Logistic, Logistic().replace])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"k": 1}, "no parameter 'k'. Did you mean 'K'"),
        ({"r": -1}, "r must be above 0, not -1"),
        ({"r": np.nan}, "r must be finite"),
        ({"r": "fast"}, "r must be a real number"),
        ({"r": None}, "r must be a real number"),
        ({"r": [1, 2]}, "r must be a single number"),
        ({"K": [1, 2, 3]}, "K must be a single number or 2 numbers"),
        ({"weights": [1, np.nan]}, "weights must be a number"),
        ({"r": 5000}, "r must be below 100 K"),
    ],
)
def test_bad_parameters_are_named(build, values, message):
    with pytest.raises(ValueError, match=message):
        build(**values)


def test_a_traced_bad_parameter_spoils_only_its_own_element():
    result = jax.vmap(lambda r: jd.equilibrium(Logistic().replace(r=r), 8.0))(jnp.array([1.0, -1.0]))
    np.testing.assert_allclose(result.state, [10, np.nan])
    assert list(result.status.name) == ["ok", "invalid_parameters"]


def test_replace_recomputes_derived_fields():
    class Derived(jd.Model):
        sigma: float
        variance: float

        def __init__(self, sigma=1.0):
            self.sigma, self.variance = sigma, sigma**2

    assert Derived().replace(sigma=3).variance == 9


def test_a_users_own_check_runs_on_plain_values_and_lets_traced_ones_pass():
    class Checked(jd.Model):
        a: float = 1.0

        def __check_init__(self):
            if self.a < 0:
                raise ValueError("a is negative")

    with pytest.raises(ValueError, match="a is negative"):
        Checked().replace(a=-1)
    assert jax.jit(lambda a: Checked().replace(a=a).a)(2.0) == 2
