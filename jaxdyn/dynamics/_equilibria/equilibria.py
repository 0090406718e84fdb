"""All the equilibria in a box, from many starts."""

import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.codes import INVALID_INPUT, INVALID_PARAMETERS, NON_FINITE, NOT_ISOLATED, OK, TOO_MANY_EQUILIBRIA
from ..._core.options import whole_number
from ..._core.padding import is_countable, length_of, row_of, trimmed
from ..._core.status import Status, first_failure, report
from ..._core.text import table
from ..._jax.compiling import compiled
from ..._jax.memory import check_fits, float_bytes
from ..._jax.tracing import frozen, is_concrete, tolerance
from ..._solve.linear import is_singular
from ..._solve.newton import patient_newton, rounding_errors
from ..._solve.undefined import sum_of_floats, undefined_unless
from ..._warning import IncompleteWarning
from .._model import Model, System, drift
from .._parameters import admissible
from .._totals import conserved_totals
from .equilibrium import Equilibrium, autonomous_system, describe, held_drift, is_equilibrium

_MOST_STATES = 200
_MOST_SINGULAR = 8  # distinct equilibria with a singular Jacobian: any more are taken to lie on a continuum
_BATCH = 128
_STEPS = 64  # a batch takes as long as its slowest start


class Equilibria(eqx.Module):
    """Equilibria in order of their first entry: a sequence of `Equilibrium`, with their fields also as arrays.

    Under `jit` and `vmap` those from `count` on are NaN.
    """

    count: Int[Array, ""]
    status: Status
    _rows: Equilibrium
    _hits: Int[Array, " equilibrium"]
    _inputs: Float[Array, ""]

    @property
    def states(self) -> PyTree:
        """The states. Every array in them has the equilibria along its first axis."""
        return trimmed(self._rows.state, self.count)

    @property
    def stable(self) -> Bool[Array, " equilibrium"]:
        """Whether each is stable."""
        return trimmed(self._rows.stable, self.count)

    @property
    def hits(self) -> Int[Array, " equilibrium"]:
        """How many starts led to each. Where some have very few, others may have had none."""
        return trimmed(self._hits, self.count)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return list(self)[index]
        row, filled = row_of(self._rows, index, self.count, self._hits.shape[-1], "equilibrium")
        if is_concrete(self._inputs):
            return row
        zero = undefined_unless(filled & row.status.ok, self._inputs)
        return jax.tree.map(lambda leaf: (leaf.T + zero.T).T if eqx.is_inexact_array(leaf) else leaf, row)

    def __len__(self) -> int:
        return length_of(self.count)

    def __iter__(self) -> Iterator[Equilibrium]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        if not (is_concrete(self) and is_countable(self.count)):
            return eqx.tree_pformat(self)
        remark = "" if self.status.ok else f"\n{self.status}"
        if len(self) == 0:
            return "No equilibria." + remark
        names = self._rows._names[:8]
        rows = [
            (*np.asarray(row._vector)[: len(names)], row.stable if row.status.ok else "unknown", row.leading_eigenvalue)
            for row in self
        ]
        return table((*names, "stable", "leading eigenvalue"), rows) + remark


def equilibria(
    model: Model,
    lower: Any,
    upper: Any,
    *,
    totals: Any = None,
    starts: int = 1024,
    max_equilibria: int = 64,
    throw: bool = True,
) -> Equilibria:
    """The distinct equilibria with every entry between `lower` and `upper`, stable or not.

    Newton's method runs from many points: spread through the box, crowded towards `lower`, and with entries of 0, for
    absent species. No such search can prove that it found them all; it warns if an equilibrium was reached from only
    one start. Derivatives are implicit, as for `jd.equilibrium`.

    Args:
        model: A `jd.Model` or a `jd.EvolutionaryModel` that is not forced, with a state of at most 200 entries.
        lower: A state, or one number for all its entries.
        upper: Likewise. Both may be numbers only if `state_names` or `totals` gives the size of the state.
        totals: Where the equations conserve weighted sums of the state, any state with the sums that are wanted.
        starts: How many points the search starts from.
        max_equilibria: The most that are kept.
        throw: Whether a failure outside `jit` and `vmap` raises.

    Returns:
        The `Equilibria`, which may be none.

    Raises:
        ValueError: If the model is forced, the bounds are not finite and in order, or `totals` is not a state.
        SolverError: If the equilibria are not isolated, or there are too many.

    Example:
        >>> class Allee(jd.Model):
        ...     def vector_field(self, t, n): return n * (n - 0.25) * (1 - n)
        >>> found = jd.equilibria(Allee(), 0.0, 2.0)
        >>> found.states.round(6).tolist(), found.stable.tolist()
        ([0.0, 0.25, 1.0], [True, False, True])
    """
    starts = whole_number(starts, "starts", 1, 10**7)
    max_equilibria = whole_number(max_equilibria, "max_equilibria", 1, 10**6)
    single = [isinstance(bound, int | float) or getattr(bound, "shape", None) == () for bound in (lower, upper)]
    names = getattr(model, "state_names", None) or ()
    like = jnp.full(len(names), upper) if all(single) and len(names) > 1 else lower if single[1] else upper
    system = autonomous_system(model, like if totals is None else getattr(totals, "state", totals), _MOST_STATES)
    low, high = (
        jnp.full_like(system.start, bound) if alone else System.of(model, bound).start
        for bound, alone in zip((lower, upper), single, strict=True)
    )
    if totals is not None and system.start.size != max(low.size, high.size):
        raise ValueError(f"totals must be a state that has the totals wanted, with {max(low.size, high.size)} entries.")
    if low.shape != high.shape:
        raise ValueError(f"lower has {low.size} entries and upper has {high.size}; they must be alike.")
    if is_concrete((low, high)) and not np.all(np.isfinite(width := np.subtract(high, low)) & (width >= 0)):
        raise ValueError("lower and upper must be finite, and no entry of lower may exceed that of upper.")
    # The starts are a constant of the program, of which tracing and compiling make many copies.
    check_fits(float_bytes(16 * starts * low.size), f"{starts:,} starts", "use fewer")
    result = _search(system, low, high, starts, max_equilibria, totals is not None)
    report(result.status, throw)
    if throw and is_countable(result.count) and starts > 1 and np.any(np.asarray(result._hits) == 1):
        message = "An equilibrium was reached from only one start, so others may be missing; raise starts."
        warnings.warn(message, IncompleteWarning, stacklevel=2)
    return result


def _unit_starts(count: int, size: int) -> Float[np.ndarray, "count size"]:
    """A Latin hypercube. A quarter of it is crowded towards 0, and in another quarter some entries are exactly 0."""
    random = np.random.default_rng(0)
    points = (random.permuted(np.tile(np.arange(count)[:, None], size), axis=0) + random.random((count, size))) / count
    points[1::4] = 10 ** (-6 * points[1::4] ** 2)
    points[3::4] *= random.random(points[3::4].shape) < random.random((len(points[3::4]), 1))
    return points


@compiled()
def _search(system: System, low: Array, high: Array, starts: int, most: int, hold: bool) -> Equilibria:
    totals = conserved_totals(system) if hold else None
    fixed, held, low, high = frozen((system, totals, low, high))
    model, width = fixed.model, high - low
    shares = jnp.asarray(_unit_starts(starts, len(low)), low.dtype)
    guesses = jnp.where(shares == 0, jnp.clip(0.0, low, high), low + width * shares)

    def search(guess: Array) -> tuple[Array, Array, Array]:
        root, code = patient_newton(held_drift, guess, (fixed, held), max_steps=_STEPS)
        root = root if held is None else held.cleaned(root)
        return root, code, is_equilibrium(fixed, held, root, width) & model._accepts(fixed.state(root))

    roots, codes, right = jax.lax.map(search, guesses, batch_size=_BATCH)
    slack = tolerance(1e-12) * (width + jnp.abs(roots))
    found = (codes == OK) & right & jnp.all((roots >= low - slack) & (roots <= high + slack), axis=1)
    roots, hits, left_over = _merge(fixed, roots, found, width, most)

    jacobians = jax.vmap(jax.jacfwd(held_drift), (0, None))(roots, (fixed, held))
    smooth = jnp.all(jnp.isfinite(jacobians), axis=(1, 2))
    singular = jax.vmap(is_singular)(jacobians) & smooth & (hits > 0)
    code = first_failure(
        (~admissible(model), INVALID_PARAMETERS),
        (~jnp.all(jnp.isfinite(width) & (width >= 0)), INVALID_INPUT),
        (jnp.all(codes == NON_FINITE), NON_FINITE),
        (jnp.sum(singular & (hits <= 2)) > min(_MOST_SINGULAR, most - 1), NOT_ISOLATED),
        (left_over, TOO_MANY_EQUILIBRIA),
    )
    present = (hits > 0) & ((code == OK) | (code == TOO_MANY_EQUILIBRIA))
    # Rounding the keys lets the next entry decide between equilibria that share the first.
    keys = jnp.round((roots - low) / jnp.where(width > 0, width, 1.0) / tolerance(1e-9))
    order = jnp.lexsort((*keys.T[::-1], ~present))
    present = present[order]

    def describe_one(root: Array, present: Array, moves: Array) -> Equilibrium:
        # A NaN derivative of one row would reach the gradients of all the others.
        own = jax.tree.map(
            lambda a, b: jnp.where(moves, a, b) if eqx.is_inexact_array(a) else a, (system, totals), (fixed, held)
        )
        return describe(
            own[0], own[1], root, Status(jnp.where(present, OK, jnp.where(code == OK, INVALID_INPUT, code)))
        )

    rows = jax.vmap(describe_one)(roots[order], present, present & smooth[order])
    return Equilibria(jnp.sum(present), Status(code), rows, jnp.where(present, hits[order], 0), sum_of_floats(system))


def _merge(
    system: System, roots: Array, found: Array, width: Array, most: int
) -> tuple[Float[Array, "most n"], Int[Array, " most"], Bool[Array, ""]]:
    """Distinct roots, how often each was found, and whether any are left over."""

    def take(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        left, kept, hits, count = carry
        root = roots[jnp.argmax(left)]
        apart = jnp.abs(roots - root)
        same = jnp.all(apart <= tolerance(1e-8) * jnp.abs(root) + tolerance(1e-14) * width, axis=1)
        # A multiple root is found to only a few digits. Unlike two close roots, it has no hump between its copies.
        close = jnp.all(apart <= tolerance(1e-3) * jnp.abs(root) + tolerance(1e-8) * width, axis=1)
        humps = jnp.abs(jax.vmap(system.drift)((roots + root) / 2))
        flat = jnp.all(humps <= 8 * rounding_errors(drift, root, system), axis=1)
        same = left & (same | (close & flat))
        return left & ~same, kept.at[count].set(root), hits.at[count].set(jnp.sum(same)), count + 1

    carry = (found, jnp.zeros((most, roots.shape[1])), jnp.zeros(most, int), jnp.array(0))
    left, kept, hits, _ = jax.lax.while_loop(lambda c: jnp.any(c[0]) & (c[3] < most), take, carry)
    return kept, hits, jnp.any(left)
