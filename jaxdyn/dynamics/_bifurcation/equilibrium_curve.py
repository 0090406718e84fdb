"""The equilibria of a model, as a curve in one of its parameters."""

import re
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from ..._jax.compiling import compiled
from ..._jax.tracing import frozen, tolerance
from ..._solve.curves.curve import COMMON_KINDS, FOLD, Curve, Scalar
from ..._solve.implicit import implicit_root
from .._model import System
from .._parameters import Parametrised, check_names, parameter_values
from .._totals import conserved_totals, sizes

_KINDS = (*COMMON_KINDS, "hopf", "flip")


class Dial(eqx.Module):
    """One number among a model's parameters: "M", or an entry such as "K[0]"."""

    field: str = eqx.field(static=True)
    index: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Parametrised, name: str) -> "Dial":
        """Check a name as a user gave it."""
        if not isinstance(model, Parametrised):
            given = f"the class {model.__name__}; call it" if isinstance(model, type) else f"a {type(model).__name__}"
            raise ValueError(f"Expected a model, not {given}.")
        if not isinstance(name, str):
            raise ValueError(f"Give the parameter by its name, as a string, not {name!r}.")
        entry = re.fullmatch(r"(\w+)\[(\d+(?:, *\d+)*)\]", name)
        field, index = (entry[1], tuple(map(int, entry[2].split(",")))) if entry else (name, ())
        values = parameter_values(model)
        if field not in values and field in type(model).__dataclass_fields__:
            raise ValueError(f"{field} cannot vary continuously; declare it as a float.")
        check_names(type(model), [field], values)
        shape = values[field].shape
        if len(index) != len(shape) or any(i >= size for i, size in zip(index, shape, strict=True)):
            example = f"{field}{[0] * len(shape) or ''}"
            raise ValueError(f"{field} has shape {shape}; name one number, as in {example!r}, not {name!r}.")
        return cls(field, index)

    @property
    def name(self) -> str:
        """The name as it is shown."""
        return f"{self.field}{list(self.index) or ''}"

    def read(self, model: Parametrised) -> Scalar:
        """The model's value."""
        with jax.ensure_compile_time_eval():
            return getattr(model, self.field)[self.index] if self.index else getattr(model, self.field)

    def turn(self, model: Any, value: Float[ArrayLike, ""]) -> Any:
        """The model with another value."""
        if self.index:
            value = getattr(model, self.field).at[self.index].set(value)
        return model.replace(**{self.field: value})


class EquilibriumCurve(Curve):
    """The tests are the growth rates of the eigenvalues, in order, so that each crossing changes one sign.

    `restoring` pulls conserved totals back to those of `system.like`: see `Totals`.
    """

    system: System
    dial: Dial
    restoring: Float[Array, "n n"]
    kinds: ClassVar[tuple[str, ...]] = _KINDS

    def residual(self, y: Float[Array, " n"], p: Scalar) -> Float[Array, " n"]:
        return _drift(self.system, self.dial, y, p) + self.restoring @ (self.system.start - y)

    def tests(self, y: Float[Array, " n"], p: Scalar, jacobian: Float[Array, "n n"]) -> tuple[Array, Array]:
        values = jnp.linalg.eigvals(jacobian)
        return -jnp.sort(-self._growth(values)), tolerance(1e-12) * jnp.max(jnp.abs(values))

    def classify(
        self, y: Float[Array, " n"], p: Scalar, jacobian: Float[Array, "n n"], test: Int[Array, ""]
    ) -> tuple[Array, Array, Array]:
        values = jnp.linalg.eigvals(jacobian)
        value = values[jnp.argsort(-self._growth(values))[test]]
        resolution = tolerance(1e-10) * jnp.max(jnp.abs(values))
        simple = jnp.sum(jnp.abs(values - value) <= resolution + tolerance(1e-7) * jnp.abs(value)) == 1
        real, frequency = FOLD, jnp.abs(value.imag)
        if self.system.model.discrete:
            real, frequency = jnp.where(value.real < -1, _KINDS.index("flip"), FOLD), jnp.abs(jnp.angle(1 + value))
        return jnp.where(jnp.abs(value.imag) > resolution, _KINDS.index("hopf"), real), frequency, simple

    def condition(self, y: Float[Array, " n"], p: Scalar, test: Int[Array, ""]) -> Scalar:
        return self.growth_of(jax.jacfwd(self.residual)(y, p), test)

    def growth_of(self, jacobian: Float[Array, "n n"], test: Int[Array, ""]) -> Scalar:
        """One of the tests of a Jacobian, with derivatives."""
        return self._growth(eigenpair(jacobian, lambda values: jnp.argsort(-self._growth(values))[test])[0])

    def accepts(self, y: Float[Array, " n"], p: Scalar) -> Bool[Array, ""]:
        return self.dial.turn(self.system.model, p)._accepts(self.system.state(y)) & ~self.leaks(y, p)

    def leaks(self, y: Float[Array, " n"], p: Scalar) -> Bool[Array, ""]:
        """Whether the pull on a total is at work, so that `y` is no equilibrium of the model itself."""
        terms = jnp.abs(jax.jacfwd(_drift, 2)(self.system, self.dial, y, p)) @ jnp.abs(y)
        rounding = tolerance(1e-11) * jnp.abs(self.restoring) @ (jnp.abs(y) + sizes(self.system))
        return jnp.any(jnp.abs(self.restoring @ (self.system.start - y)) > tolerance(1e-6) * terms + rounding)

    def state(self, y: Float[Array, " n"], p: Scalar) -> PyTree:
        return self.system.state(y)

    def names(self, size: int) -> tuple[str, ...]:
        return self.system.model._names(self.system.like)

    def _growth(self, values: Complex[Array, "*n"]) -> Float[Array, "*n"]:
        """From eigenvalues of the drift. For a map that is (|multiplier|² - 1) / 2, written without cancellation."""
        return values.real + (values.real**2 + values.imag**2) / 2 if self.system.model.discrete else values.real


@compiled("none")
def equilibrium_curve(system: System, dial: Dial, span: Float[Array, "2"]) -> EquilibriumCurve:
    """The curve on which every conserved sum of states keeps the value that it has in `system.like`."""
    p, span = frozen((dial.read(system.model), span))

    def varied(share: Scalar) -> System:
        return System(dial.turn(system.model, p + jnp.abs(share) * (jnp.where(share < 0, *span) - p)), system.like)

    return EquilibriumCurve(system, dial, conserved_totals(system, varied).restoring)


def _drift(system: System, dial: Dial, y: Array, p: Array) -> Array:
    return System(dial.turn(system.model, p), system.like).drift(y)


def eigenpair(matrix: Float[Array, "n n"], choose: Callable[[Array], Array]) -> tuple[Array, Complex[Array, " n"]]:
    """The simple eigenvalue whose index `choose` picks, and its vector, with derivatives of any order."""
    values, vectors = jnp.linalg.eig(frozen(matrix))
    which = choose(values)
    pair = jnp.append(vectors[:, which], values[which])
    pair = _as_complex(implicit_root(_eigenpair_equations, _as_real(pair), (matrix, vectors[:, which].conj())))
    return pair[-1], pair[:-1]


def _eigenpair_equations(pair: Array, args: tuple[Array, Array]) -> Array:
    matrix, gauge = args
    vector, value = _as_complex(pair)[:-1], _as_complex(pair)[-1]
    return _as_real(jnp.append(matrix @ vector - value * vector, gauge @ vector - 1))


def _as_real(vector: Complex[Array, " n"]) -> Float[Array, " 2*n"]:
    return jnp.concatenate([vector.real, vector.imag])


def _as_complex(vector: Float[Array, " 2*n"]) -> Complex[Array, " n"]:
    return jax.lax.complex(*jnp.split(vector, 2))
