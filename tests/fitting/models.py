"""Models and data for the tests of fitting. The data come from SciPy or from closed forms."""

import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxdyn as jd

TRUTH = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024}
START = (33.0, 6.0)
EXACT = np.array([*TRUTH.values(), *START])
YEARS = np.arange(21.0)


class LotkaVolterra(jd.Model):
    alpha: float = 1.0
    beta: float = 0.05
    gamma: float = 1.0
    delta: float = 0.05
    state_names = ("hare", "lynx")

    def vector_field(self, t, y):
        hare, lynx = y
        return jnp.array([(self.alpha - self.beta * lynx) * hare, (self.delta * hare - self.gamma) * lynx])


class Logistic(jd.Model):
    r: float = 1.0
    K: float = 50.0
    state_names = ("n",)

    def vector_field(self, t, y):
        return self.r * y * (1 - y / self.K)


def logistic(r, K, n0, ts):
    return K / (1 + (K / n0 - 1) * np.exp(-r * ts))


def orbit(x=EXACT, ts=YEARS):
    def rate(t, y):
        return [(x[0] - x[1] * y[1]) * y[0], (x[3] * y[0] - x[2]) * y[1]]

    return solve_ivp(rate, (ts[0], ts[-1]), x[4:], "DOP853", ts, rtol=1e-12, atol=1e-12).y.T


def frame(values, ts=YEARS):
    return pd.DataFrame({"Year": 1900 + ts, "LYNX": values[:, 1], "Hare": values[:, 0]})


def noisy(seed, sigma=0.2):
    return orbit() * np.exp(sigma * np.random.default_rng(seed).normal(size=(21, 2)))


def real_file(name):
    path = Path(os.environ.get("JAXDYN_DATA", "")) / name
    if not (os.environ.get("JAXDYN_DATA") and path.is_file()):
        pytest.skip(f"set JAXDYN_DATA to a folder that holds {name}")
    return path
