"""The spread of a conspicuous, defended prey through a lattice of habitats (Lee and Speed 2010)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray

from .. import lattice
from .._core.text import suggest
from .._jax.tracing import frozen
from ..dynamics._parameters import parameter
from ..lattice._samplers import MOST_SCATTERED, is_count
from ..lattice._streams import streams
from ._foraging import LONGEST_BOUT, Bout, forage

__all__ = ["Aposematism", "Predators", "Season", "State"]

_Counts = Int32[Array, "rows columns"]
_BLACKBIRDS = (125, 49, 114, 3, 15, 10, 3, 10, 14, 6, 3, 24, 6)  # Marples et al. (1998), the paper's Table 2
_MOVEMENTS = ("resident", "shared", "shuffled")


class Predators(eqx.Module):
    """Each habitat's predator: the wary rejections that it has left, its kills of each morph, and its age."""

    wary: _Counts
    L_a: _Counts
    L_c: _Counts
    age: _Counts
    present: Bool[Array, "rows columns"]


class Season(eqx.Module):
    """The survivors of a season, the prey that were detected, and the predators with what they have learned."""

    n_a: _Counts
    n_c: _Counts
    detections: _Counts
    predators: Predators


class State(eqx.Module):
    """The aposematic prey in each habitat, those that last left and entered it, and its predator.

    `emptied` counts the seasons in which a habitat lost all its prey. It was then refilled from those that began.
    """

    n_a: _Counts
    emigrants: _Counts
    immigrants: _Counts
    emptied: _Counts
    predators: Predators


class Aposematism(lattice.Model):
    """Aposematic and cryptic prey under wary predators that learn, on a torus of habitats.

    `start` holds the aposematic count of each habitat, and their total is observed. The defaults are those of Fig. 1.
    """

    alpha_a: float = parameter(0.17, at_least=0, at_most=1e6)
    alpha_c: float = parameter(0.04, at_least=0, at_most=1e6)
    c_a: float = parameter(0.02, at_least=0, at_most=1)
    c_c: float = parameter(0.01, at_least=0, at_most=1)
    T: float = parameter(100, at_least=0, at_most=LONGEST_BOUT)
    N: float = parameter(400, at_least=1, at_most=1_000_000)
    n_mig: float = parameter(10, at_least=0)
    mig_gen: float = parameter(2, at_least=0)
    pred_gen: float = parameter(1, at_least=1, at_most=1_000_000)
    mutation_rate: float = parameter(1e-5, at_least=0, at_most=1)
    dc_pool: Any = parameter(_BLACKBIRDS, at_least=0, at_most=10_000_000)
    predators: str = "resident"
    presence: float = parameter(1, at_least=0, at_most=1)

    def __check_init__(self) -> None:
        if self.predators not in _MOVEMENTS:
            raise ValueError(
                f"Aposematism: predators is {self.predators!r}. {suggest(str(self.predators), _MOVEMENTS)}"
            )
        if self.dc_pool.ndim > 1 or self.dc_pool.size == 0:
            raise ValueError("Aposematism: dc_pool must be a number or a list of at least one; 0 is no wariness.")

    def requirements(self) -> dict[str, Bool[ArrayLike, "..."]]:
        counts = ("N", "n_mig", "mig_gen", "pred_gen", "dc_pool")
        return {f"{name} must be a whole number": getattr(self, name) % 1 == 0 for name in counts} | {
            "8 * n_mig must be at most N, as n_mig prey leave for each of 8 neighbours": 8 * self.n_mig <= self.N,
            "pred_gen * T must be at most 5e8, to keep kill counts in 32 bits": self.pred_gen * self.T <= 5e8,
        }

    def state_requirements(self, state: State) -> dict[str, Bool[ArrayLike, "..."]]:
        return {
            "the aposematic counts must be whole numbers from 0 to N": (state.n_a >= 0) & (state.n_a <= _int(self.N)),
            "mutation_rate * N * habitats must be below 2**30": self._mutants(state.n_a) < MOST_SCATTERED,
        }

    def initial(self, start: Any, key: PRNGKeyArray) -> State:
        if isinstance(start, State):
            return start
        if not eqx.is_array(start) or start.ndim != 2:
            raise ValueError("Aposematism: start must be a 2-D array with the aposematic count of each habitat.")
        n_a, none = _int(jnp.where(is_count(start, self.N), _int(start), -1)), jnp.zeros(start.shape, jnp.int32)
        for_predators, for_ages = jax.random.split(key)
        ages = _int(streams(for_ages, start.size).bits() % jnp.uint32(self.pred_gen)).reshape(start.shape)
        predators = eqx.tree_at(lambda p: p.age, self.new_predators(for_predators, start.shape), ages)
        return State(n_a, none, none, none, predators)

    def step(self, generation: Int32[Array, ""], state: State, key: PRNGKeyArray) -> State:
        keys, shape, N = jax.random.split(key, 7), state.n_a.shape, _int(self.N)

        expected, u = self._mutants(state.n_a), streams(keys[0], 1).bits()[0].astype(float) * 2.0**-32
        mutants = jnp.where(expected > 0, jnp.floor(expected + u), 0)  # in 32-bit, u can round up to 1
        n_a = jnp.minimum(state.n_a + lattice.scatter(keys[1], mutants, shape), N)

        season = self.season(n_a, state.predators, keys[2])
        alive = season.n_a + season.n_c
        share = _share(jnp.where(alive > 0, season.n_a, n_a), jnp.where(alive > 0, alive, N))

        # Offspring are independent draws, so the eight groups of migrants and those that stay are independent too.
        n_mig = _int(jnp.where(generation >= self.mig_gen, self.n_mig, 0))
        staying = lattice.binomial(keys[3], N - 8 * n_mig, share)
        groups = lattice.binomial(keys[4], n_mig, share, (8, *shape))
        emigrants, immigrants = sum(groups[1:], groups[0]), lattice.arrivals(groups)

        older = eqx.tree_at(lambda p: p.age, season.predators, season.predators.age + 1)
        dead, recruits = older.age >= _int(self.pred_gen), self.new_predators(keys[5], shape)
        predators = jax.tree.map(lambda new, old: jnp.where(dead, new, old), recruits, older)
        if self.predators == "shuffled":
            predators = lattice.shuffle(keys[6], predators)
        return State(staying + immigrants, emigrants, immigrants, state.emptied + (alive == 0), predators)

    def new_predators(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Predators:
        """Naive predators, with wariness from `dc_pool`. Each is present with probability `presence`.

        Args:
            key: A random key.
            shape: The rows and columns of the lattice.

        Returns:
            A predator for each habitat.
        """
        (for_wariness, for_presence), none = jax.random.split(key), jnp.zeros(shape, jnp.int32)
        wary = lattice.choice(for_wariness, _int(self.dc_pool).ravel(), shape)
        return Predators(wary, none, none, none, lattice.uniform(for_presence, shape) < self.presence)

    def season(self, n_a: ArrayLike, predators: Predators, key: PRNGKeyArray) -> Season:
        """One season of predation.

        Args:
            n_a: The aposematic prey in each habitat. The other `N - n_a` are cryptic.
            predators: Each habitat's predator.
            key: A random key.

        Returns:
            The survivors, the detections, and the predators with what they have learned.
        """
        n_a = _int(jnp.broadcast_to(n_a, predators.wary.shape))
        before = Season(n_a, _int(self.N) - n_a, jnp.zeros_like(n_a), predators)
        return self._shared_season(before, key) if self.predators == "shared" else self._bout(before, self.T, key)

    def snapshot(self, state: State) -> _Counts:
        return state.n_a

    def fixed(self, state: State) -> Bool[Array, ""]:
        return jnp.all(state.n_a == _int(self.N))

    def lost(self, state: State) -> Bool[Array, ""]:
        return (self.mutation_rate == 0) & jnp.all(state.n_a == 0)

    def _mutants(self, n_a: _Counts) -> Float[Array, ""]:
        return jnp.asarray(self.mutation_rate * self.N * n_a.size)

    def _bout(self, now: Season, duration: ArrayLike, key: PRNGKeyArray) -> Season:
        """Each habitat's predator forages for `duration`."""
        p, shape = now.predators, now.n_a.shape
        inputs = (now.n_a, now.n_c, p.wary, p.L_a, p.L_c, self.c_a, self.c_c, self.alpha_a, self.alpha_c)
        values = [jnp.asarray(x, jnp.float32) for x in frozen((*inputs, jnp.where(p.present, duration, 0)))]
        bouts = Bout(*(jnp.broadcast_to(x, shape).ravel() if x.ndim else x for x in values))
        unspared_a, kills_c, detections = (x.reshape(shape) for x in forage(bouts, streams(key, now.n_a.size)))
        kills_a = jnp.maximum(unspared_a - p.wary, 0)
        wiser = Predators(p.wary - (unspared_a - kills_a), p.L_a + kills_a, p.L_c + kills_c, p.age, p.present)
        return Season(now.n_a - kills_a, now.n_c - kills_c, now.detections + detections, wiser)

    def _shared_season(self, before: Season, key: PRNGKeyArray) -> Season:
        """The residents forage for T/4, and then in each habitat so do three neighbours of its own random choice.

        The predators make their visits one direction at a time, in a random order, so each is in one place at a time.
        """
        for_order, for_guests, for_bouts = jax.random.split(key, 3)
        offsets = jnp.concatenate([jnp.zeros((1, 2), int), jax.random.permutation(for_order, jnp.array(lattice.MOORE))])
        trios = jnp.array([1 | trio << 1 for trio in range(256) if trio.bit_count() == 3], jnp.int32)
        welcome = lattice.choice(for_guests, trios, before.n_a.shape)  # bit k: the predator at offsets[k] comes

        def visit(now: Season, turn: Any) -> tuple[Season, None]:
            k, offset, key = turn
            now = Season(now.n_a, now.n_c, now.detections, lattice.shift(now.predators, offset))
            now = self._bout(now, jnp.where(welcome >> k & 1, self.T / 4, 0), key)
            return Season(now.n_a, now.n_c, now.detections, lattice.shift(now.predators, -offset)), None

        return jax.lax.scan(visit, before, (jnp.arange(9, dtype=jnp.int32), offsets, jax.random.split(for_bouts, 9)))[0]


def _int(value: ArrayLike) -> Int32[Array, "..."]:
    return jnp.asarray(value).astype(jnp.int32)


def _share(part: _Counts, whole: _Counts) -> Float[Array, "rows columns"]:
    """`part / whole`, which is exactly 1 if they are equal also on a device whose division is approximate."""
    return jnp.where(part == whole, 1, part.astype(jnp.float32) / whole.astype(jnp.float32))
