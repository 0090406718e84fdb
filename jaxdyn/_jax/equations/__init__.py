"""Reading from a model's traced equations where they switch, in time or with the state."""

from collections.abc import Callable

from jaxtyping import Array, Float

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]
Field = Callable[[Scalar, Vector], Vector]
