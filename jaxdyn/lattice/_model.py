"""The base class of lattice models."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int32, PRNGKeyArray, PyTree, Shaped

from ..dynamics._parameters import Parametrised


class Model(Parametrised):
    """A stochastic model on a torus. Declare the parameters as fields and define `step`.

    The state is an array of rows and columns, or any pytree of arrays. The other methods are optional.
    """

    def step(self, generation: Int32[Array, ""], state: PyTree, key: PRNGKeyArray) -> PyTree:
        """The state at the end of `generation`, which counts from 1."""
        raise ValueError(f"{type(self).__name__} must define step(generation, state, key).")

    def initial(self, start: PyTree, key: PRNGKeyArray) -> PyTree:
        """The whole state, from what the user passed as `start`. By default that is the state."""
        return start

    def snapshot(self, state: PyTree) -> Shaped[Array, "... rows columns"]:
        """The picture of a state. By default it is the state."""
        if not isinstance(state, Array):
            raise ValueError(f"The state of {type(self).__name__} is not one array, so it must define snapshot(state).")
        return state

    def observe(self, state: PyTree) -> PyTree:
        """What is recorded every generation. By default it is the snapshot's total over the habitats."""
        return jnp.sum(self.snapshot(state), axis=(-2, -1), dtype=float)

    def fixed(self, state: PyTree) -> Bool[ArrayLike, ""]:
        """Whether the type of interest has taken over."""
        raise ValueError(f"{type(self).__name__} must define fixed(state), or else pass event=lambda model, state: ...")

    def lost(self, state: PyTree) -> Bool[ArrayLike, ""]:
        """Whether it is gone for good, so that a search for fixation may stop."""
        return False

    def state_requirements(self, state: PyTree) -> dict[str, Bool[ArrayLike, "..."]]:
        """Conditions that the state must meet in every generation, as in `{"counts must be positive": state > 0}`."""
        return {}
