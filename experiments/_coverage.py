"""How often the 95% intervals of `jd.fit` cover the truth, on simulated data with each kind of noise."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from rich.progress import track

import jaxdyn as jd

from ._script import Claim

_TRUTH = {"r": 0.6, "K": 200.0}
_TIMES, _YEARS = np.arange(30.0) / 2, np.arange(100.0)
_PROCESS_SIGMA, _SUBSTEPS = 0.2, 200


class Logistic(jd.Model):
    """Growth to a carrying capacity."""

    r: float = 0.5
    K: float = 150.0
    state_names = ("n",)

    def vector_field(self, t: Float[Array, ""], y: Float[Array, "1"]) -> Float[Array, "1"]:
        return self.r * y * (1 - y / self.K)


class Ricker(Logistic):
    """Its counterpart in discrete time."""

    discrete = True

    def step(self, t: Float[Array, ""], y: Float[Array, "1"]) -> Float[Array, "1"]:
        return y * jnp.exp(self.r * (1 - y / self.K))


def buffeted(rng: np.random.Generator, length: int = len(_YEARS), substeps: int = 1) -> np.ndarray:
    """Yearly densities with process noise: the Ricker map, or with many substeps the logistic equation."""
    logs = [np.log(20.0)]
    for shock in rng.normal(0, _PROCESS_SIGMA / substeps**0.5, (length - 1) * substeps):
        logs.append(logs[-1] + _TRUTH["r"] * (1 - np.exp(logs[-1]) / _TRUTH["K"]) / substeps + shock)
    return np.exp(logs[::substeps])


def _with_error(rng: np.random.Generator) -> np.ndarray:
    return buffeted(rng) * rng.lognormal(0, 0.15, len(_YEARS))


class _Trial(NamedTuple):
    model: jd.Model
    draw: Callable[[np.random.Generator], np.ndarray]
    options: dict[str, Any]
    profiled: bool = False


_CURVE = _TRUTH["K"] / (1 + (_TRUTH["K"] / 10 - 1) * np.exp(-_TRUTH["r"] * _TIMES))
_TRIALS = {
    "lognormal noise": _Trial(Logistic(), lambda rng: _CURVE * rng.lognormal(0, 0.2, 30), {}),
    "normal noise": _Trial(Logistic(), lambda rng: rng.normal(_CURVE, 8), {"noise": "normal"}),
    "Poisson counts": _Trial(Logistic(), lambda rng: rng.poisson(_CURVE), {"noise": "poisson"}),
    "negative binomial counts": _Trial(
        Logistic(), lambda rng: rng.negative_binomial(10, 10 / (10 + _CURVE)), {"noise": "negative_binomial"}
    ),
    "process noise alone": _Trial(Ricker(), buffeted, {"process_noise": True, "sigma": 0}),
    "process noise and observation error": _Trial(Ricker(), _with_error, {"process_noise": True}),
    "both, by profile likelihood": _Trial(Ricker(), _with_error, {"process_noise": True}, profiled=True),
    "both, in a series four times as long": _Trial(
        Ricker(), lambda rng: buffeted(rng, 400) * rng.lognormal(0, 0.15, 400), {"process_noise": True}
    ),
    "process noise and Poisson counts": _Trial(
        Ricker(), lambda rng: rng.poisson(buffeted(rng)), {"process_noise": True, "noise": "poisson"}
    ),
    "process noise in continuous time": _Trial(
        Logistic(), functools.partial(buffeted, substeps=_SUBSTEPS), {"process_noise": True, "sigma": 0}
    ),
}


def claims(replicates: int) -> Iterator[Claim]:
    """A fit that fails counts as a miss. A profile that does not fall far enough leaves that end open."""
    for name, (model, draw, options, profiled) in _TRIALS.items():
        covered = []
        for seed in track(range(replicates), f"Coverage with {name}"):
            values = draw(np.random.default_rng(seed))
            data = {"time": range(len(values)) if "process_noise" in options else _TIMES, "n": values}
            with warnings.catch_warnings(action="ignore"):
                result = jd.fit(model, data, starts=2, progress=False, throw=False, **options)
                ends = result.intervals
                if profiled and result.status.ok:
                    ends = {unknown: result.profile(unknown, progress=False).interval for unknown in _TRUTH}
                    ends = {unknown: np.where(np.isnan(its), (0, np.inf), its) for unknown, its in ends.items()}
            covered.append([ends[unknown][0] < truth < ends[unknown][1] for unknown, truth in _TRUTH.items()])
        shares = np.mean(covered, axis=0)
        shown = ", ".join(f"{unknown} {share:.1%}" for unknown, share in zip(_TRUTH, shares, strict=True))
        holds = bool(np.all((shares >= 0.92) & (shares <= 0.98)))
        yield Claim(
            f"Intervals cover the truth with {name} ({replicates} replicates)", "95%", shown, "92% to 98%", holds
        )
