"""The gradient of a singular point in a network's 1,021 weights, against the point itself."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

import jaxdyn as jd

from ._harness import Row, peak_megabytes, print_rows, timed

REPEATS = 30


class _Forager(jd.EvolutionaryModel):
    """A consumer whose attack rate evolves, at a cost in mortality that a network shapes."""

    net: eqx.nn.MLP
    trait_bounds = (0.2, 3.0)

    def initial(self, traits: Array) -> jd.Community:
        return jd.Community(traits, jnp.full(len(traits), 0.1), jnp.ones(1))

    def mortality(self, trait: Array) -> Array:
        return 0.3 + 0.3 * trait**2 * jnp.exp(self.net(trait))

    def growth(self, trait: Array, env: jd.Community) -> Array:
        return trait * env.others[0] - self.mortality(trait)

    def others_rate(self, community: jd.Community, env: jd.Community) -> Array:
        return community.others * (1 - community.others / 2 - community.traits @ community.densities)


def _exact_gradient(model: _Forager, trait: Array) -> _Forager:
    """Evolution minimises the resource level, so the implicit function theorem applies to that level's slope."""

    def slope(model: _Forager, trait: Array) -> Array:
        return jax.grad(lambda x: model.mortality(x) / x)(trait)

    bend = jax.grad(slope, 1)(model, trait)
    return jax.tree.map(lambda leaf: -leaf / bend, eqx.filter_grad(slope)(model, trait))


def _compare(task: str, point: Callable[[_Forager], Float[Array, ""]], wrap: Callable, model: _Forager) -> Row:
    plain, differentiated = wrap(point), wrap(eqx.filter_grad(point))
    value, gradient = timed(lambda: plain(model), REPEATS), timed(lambda: differentiated(model), REPEATS)
    pairs = zip(*map(jax.tree.leaves, (gradient.value, _exact_gradient(model, value.value))), strict=True)
    error = max(float(jnp.max(jnp.abs(ours - exact))) for ours, exact in pairs)
    accuracy = f"costs {gradient.seconds / value.seconds:.1f} values; off by {error:.0e}"
    return Row(task, "its value", gradient.seconds, value.seconds, accuracy, gradient.compile_seconds, peak_megabytes())


def run() -> list[Row]:
    """A gradient must cost under 5 values."""
    model = _Forager(eqx.nn.MLP("scalar", "scalar", 30, 2, jnp.tanh, key=jax.random.key(0)))

    def one(model: _Forager) -> Array:
        return jd.singular_point(model, 1.2, cycles=False).trait

    def first(model: _Forager) -> Array:
        return jd.singular_points(model, cycles=False)[0].trait

    task = "gradient of singular_point{} in 1,021 weights"
    return [
        _compare(task.format(""), one, lambda same: same, model),
        _compare(task.format("") + ", under jit", one, eqx.filter_jit, model),
        _compare(task.format("s"), first, lambda same: same, model),
    ]


if __name__ == "__main__":
    print_rows(run())
