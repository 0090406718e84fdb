"""A 101×101 invasibility plot in a random environment, against NumPy vectorised over all the pairs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdyn as jd

from ._harness import Row, peak_megabytes, print_rows, timed

_BLOCKS, _LENGTH = 40, 512


class Germination(jd.EvolutionaryModel):
    """Seeds yield a lognormal amount, and only those that germinate compete."""

    discrete, trait_bounds = True, (0.05, 0.95)

    def draw(self, key: Any) -> Any:
        return 3 * jnp.exp(1.5 * jax.random.normal(key))

    def environment(self, t: Any, community: Any, crop: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return crop / (1 + community.traits @ community.densities)

    def growth(self, trait: Any, env: Any) -> Any:
        return trait * env + 0.8 * (1 - trait)


def _by_numpy() -> tuple[np.ndarray, np.ndarray]:
    """The fitness and its standard error, with the same transient and blocks."""
    g, n = np.linspace(0.05, 0.95, 101), np.full(101, 0.5)
    crops = 3 * np.exp(1.5 * np.random.default_rng(0).normal(size=(_BLOCKS + _BLOCKS // 4, _LENGTH)))
    blocks, dormant, work = np.zeros((len(crops), 101, 101)), 0.8 * (1 - g), np.empty((101, 101))
    for index, (total, block) in enumerate(zip(blocks, crops, strict=True)):
        for crop in block:
            share = crop / (1 + g * n)
            n = n * (g * share + dormant)
            if index >= _BLOCKS // 4:
                np.multiply(g[:, None], share, out=work)
                work += dormant[:, None]
                total += np.log(work, out=work)
    rates = blocks[-_BLOCKS:] / _LENGTH
    return rates.mean(axis=0), rates.std(axis=0, ddof=1) / np.sqrt(_BLOCKS)


def run() -> list[Row]:
    """One row. Its note says how much memory a run ten times as long adds."""
    key = jax.random.key(0)
    ours = timed(lambda: jd.pip(Germination(), 101, key=key, duration=_BLOCKS * _LENGTH))
    peak = peak_megabytes()
    jax.block_until_ready(jd.pip(Germination(), 101, key=key, duration=10 * _BLOCKS * _LENGTH))
    added, theirs = peak_megabytes() - peak, timed(_by_numpy, 1)
    apart = np.abs(ours.value.fitness - theirs.value[0]) / np.hypot(np.asarray(ours.value.stderr), theirs.value[1])
    note = f"within {np.nanmax(apart):.1f} errors; ten times the duration adds {added:.0f} MB"
    return [
        Row(
            "Random invasibility plot, 101×101", "NumPy", ours.seconds, theirs.seconds, note, ours.compile_seconds, peak
        )
    ]


if __name__ == "__main__":
    print_rows(run())
