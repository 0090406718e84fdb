"""Fit a predator-prey model to FILE, a table with columns hare and lynx, if one is given. Otherwise make up data from
known parameters, find those again, and check the intervals; and, without --quick, calibrate three evolutionary models.
"""

import argparse
import functools
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float
from matplotlib import pyplot
from rich.progress import track
from scipy import stats

import jaxdyn as jd

from . import _calibrations, _coverage
from ._script import Claim, run_script, save

TRUTH = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024}
_INITIAL, _SIGMA = (33.0, 6.0), 0.25
_REPLICATES = 400


class LotkaVolterra(jd.Model):
    """Hares, and the lynx that eat them."""

    alpha: float = 1.0
    beta: float = 0.05
    gamma: float = 1.0
    delta: float = 0.05
    state_names = ("hare", "lynx")

    def vector_field(self, t: Float[Array, ""], y: Float[Array, "2"]) -> Float[Array, "2"]:
        hare, lynx = y
        return jnp.array([(self.alpha - self.beta * lynx) * hare, (self.delta * hare - self.gamma) * lynx])


def made_up_series(seed: int) -> xr.Dataset:
    """21 yearly values from known parameters, with lognormal noise."""
    ts = np.arange(21.0)
    exact = np.asarray(jd.simulate(LotkaVolterra(**TRUTH), _INITIAL, ts).ys)
    hare, lynx = (exact * np.random.default_rng(seed).lognormal(0, _SIGMA, exact.shape)).T
    return xr.Dataset({"hare": ("time", hare), "lynx": ("time", lynx)}, {"time": ts})


def run(out: Path, quick: bool, file: Path | None = None) -> list[Claim]:
    """Fit `file`, or data from `TRUTH`, which then stands in the column for the paper's values."""
    result = jd.fit(LotkaVolterra(), made_up_series(0) if file is None else file)
    print(f"{result}\n", flush=True)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), width_ratios=(3, 2), layout="constrained")
    jd.plot.fit(result, left)
    profile = result.profile("alpha")
    jd.plot.profile_likelihood(profile, right)
    save(figure, out, "fit", "The data with the fitted model, and the profile likelihood of alpha.")
    wald, profiled = np.array(result.intervals["alpha"]), np.asarray(profile.interval)
    shown = f"{wald[0]:.3f}-{wald[1]:.3f}, {profiled[0]:.3f}-{profiled[1]:.3f}"
    agree = bool(np.all(np.abs(wald - profiled) < 0.1 * np.ptp(wald)))
    claims = [
        Claim("The Hessian and the profile give alpha one interval", "-", shown, "within 10% of its width", agree)
    ]
    if file is not None:
        return claims
    for name, truth in TRUTH.items():
        value, error = float(result.estimates[name]), float(result.stderr[name])
        shown, near = f"{value:.4g} ± {error:.2g}", abs(value - truth) < 3 * error
        claims.append(Claim(f"{name} is found again", f"{truth:g}", shown, "within 3 errors", near))
    if quick:
        return claims
    claims += [*_replicated(result), *_coverage.claims(_REPLICATES), _calibrations.mortality_from_trait()]
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    claims += [_calibrations.gradient_from_range(left), _calibrations.switching_cost_from_trajectory(right)]
    save(figure, out, "calibrations", "A gradient from a range profile, and a switching cost from a trajectory.")
    return claims


def _worst_miss(result: jd.Fit) -> float:
    return max(float(abs(result.estimates[name] - truth) / result.stderr[name]) for name, truth in TRUTH.items())


def _replicated(first: jd.Fit) -> list[Claim]:
    """Whether intervals cover the truth, and whether a miss as wide as the `first` fit's is as rare as it should be."""
    covered, misses = [], []
    for seed in track(range(1, _REPLICATES + 1), "Replicates"):
        result = jd.fit(LotkaVolterra(), made_up_series(seed), starts=4, progress=False)
        covered.append([result.intervals[name][0] < truth < result.intervals[name][1] for name, truth in TRUTH.items()])
        misses.append(_worst_miss(result))
    shares, wider = np.mean(covered, axis=0), int(np.sum(np.array(misses) >= _worst_miss(first)))
    shown, holds = ", ".join(f"{share:.1%}" for share in shares), bool(np.all((shares >= 0.92) & (shares <= 0.98)))
    # With 42 values and 6 unknowns, each of the four errors should follow Student's t with 36 degrees of freedom.
    most = stats.binom.ppf(0.99, _REPLICATES, min(len(TRUTH) * 2 * stats.t.sf(_worst_miss(first), 36), 1))
    rare = f"A miss of {_worst_miss(first):.1f} errors, the widest above, is chance"
    return [
        Claim(f"95% intervals cover the truth ({_REPLICATES} replicates)", "95%", shown, "92% to 98%", holds),
        Claim(rare, "-", f"in {wider} of {_REPLICATES} replicates", f"at most {most:.0f}", bool(wider <= most)),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--out")
    path = parser.parse_known_args()[0].file
    sys.argv = [word for word in sys.argv if path is None or Path(word) != path]
    try:
        run_script("fitting", __doc__, functools.partial(run, file=path))
    except (ValueError, OSError, jd.SolverError) as failure:
        sys.exit(f"Error: {failure}")
