"""From an observed trait, range or trajectory back to its cause. Each example hides a value and finds it again."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes

import jaxdyn as jd
from jaxdyn.models import crypsis, search_image, species_range

from ._script import Claim
from ._style import BLUE, GREY, ORANGE


def specialist(model: crypsis.NoChoice) -> Float[Array, ""]:
    """The trait of the crypsis specialist on habitat 1."""
    return jd.singular_point(model, 0.35, cycles=False).trait


def mortality_from_trait() -> Claim:
    """Which predator mortality puts the specialist at an observed trait?"""
    observed = 0.389175734  # where m = 0.1 puts it
    result = jd.calibrate(lambda model: (specialist(model) - observed) ** 2, crypsis.NoChoice(m=0.06), "m")
    print(f"{result}\n\n{jd.sensitivity(specialist, result.model)}\n", flush=True)
    return _recovered(f"m from the specialist's trait {observed:.4f}", 0.1, float(result.model.m), 1e-5)


def gradient_from_range(ax: Axes) -> Claim:
    """Which gradient B gives an observed profile of density, measured with an error of 5%?"""
    grid = jd.Grid(-8, 8, cells=200)
    x = np.asarray(grid.x)
    start, inside = species_range.RangeState(jnp.asarray(-1 - x**2 / 4), jnp.asarray(0.4 * x)), np.abs(x) < 4

    def log_density(model: species_range.SpeciesRange) -> Float[Array, " cell"]:
        return jd.simulate(model, start, np.array([0.0, 40.0]), solver="implicit", rtol=1e-6).final.log_prey[inside]

    guess = species_range.SpeciesRange(grid, B=1.5, theta=1.0)
    observed = log_density(guess.replace(B=1.2)) + np.random.default_rng(0).normal(0, 0.05, inside.sum())
    result = jd.calibrate(lambda model: jnp.mean((log_density(model) - observed) ** 2), guess, "B")
    print(f"{result}\n", flush=True)
    ax.plot(x[inside], np.exp(observed), "o", color=BLUE, markersize=2, label="observed")
    ax.plot(x[inside], np.exp(log_density(result.model)), color=BLUE, label=f"B = {result.model.B:.3f}")
    ax.plot(x[inside], np.exp(log_density(guess)), "--", color=GREY, label=f"start, B = {guess.B:g}")
    ax.set(xlabel="position X", ylabel="density N", title="The gradient from a range")
    ax.legend(frameon=False)
    return _recovered("B from a noisy range profile", 1.2, float(result.model.B), 0.02)


def switching_cost_from_trajectory(ax: Axes) -> Claim:
    """Which cost of switching prey, ΔT = T12 + T21 - T11 - T22, gives an observed trajectory of the search image?"""
    ts = np.linspace(0, 2, 11)

    def trajectory(model: search_image.SearchImage) -> Float[Array, "time 2"]:
        return jd.evolve(model, [0.6, 0.85], ts, cycles=False).traits[:, 0]

    guess = search_image.SearchImage(T11=0.2, T22=0.15, T12=0.15, T21=0.2)
    observed = trajectory(guess.replace(T12=0.45, T21=0.45)) + np.random.default_rng(0).normal(0, 0.002, (len(ts), 2))
    # T12 and T21 act only through their sum, so one of them is enough.
    result = jd.calibrate(lambda model: jnp.mean((trajectory(model) - observed) ** 2), guess, "T12")
    print(f"{result}\n", flush=True)
    best = result.model
    cost = float(best.T12 + best.T21 - best.T11 - best.T22)
    for i, colour in enumerate((BLUE, ORANGE)):
        ax.plot(ts, observed[:, i], "os"[i], color=colour, markersize=4, label=f"observed θ{i + 1}")
        ax.plot(ts, trajectory(best)[:, i], color=colour, label=f"ΔT = {cost:.3f}")
    ax.plot(ts, trajectory(guess), "--", color=GREY, label=["start, ΔT = 0", "_"])
    ax.set(xlabel="evolutionary time", ylabel="search image θ", title="ΔT from a trajectory")
    ax.legend(frameon=False)
    return _recovered("ΔT from a noisy search-image trajectory", 0.55, cost, 0.03)


def _recovered(statement: str, truth: float, found: float, share: float) -> Claim:
    return Claim(statement, f"{truth:g}", f"{found:.6g}", f"within {100 * share:g}%", abs(found / truth - 1) < share)
