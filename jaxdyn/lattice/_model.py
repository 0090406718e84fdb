"""The base class of lattice models."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int32, PRNGKeyArray, PyTree, Shaped

from ..dynamics._parameters import Parametrised


class Model(Parametrised):
    """A stochastic model on a torus. Declare the parameters as fields and define `step`.

    The state is an array of rows and columns, or any pytree of arrays. The other methods are optional.
    """

    def step(self, generation: Int32[Array, ""], state: PyTree, key: PRNGKeyArray) -> PyTree:
        """Advance by one generation.

        Args:
            generation: The generation's number, which counts from 1.
            state: The state before it.
            key: The generation's own random key.

        Returns:
            The state after it.

        Raises:
            ValueError: If a subclass does not define it.
        """
        raise ValueError(f"{type(self).__name__} must define step(generation, state, key).")

    def initial(self, start: PyTree, key: PRNGKeyArray) -> PyTree:
        """Make the first state.

        Args:
            start: What the user passed as `start`.
            key: A random key.

        Returns:
            The whole state; by default `start` itself.
        """
        return start

    def snapshot(self, state: PyTree) -> Shaped[Array, "... rows columns"]:
        """The picture of a state.

        Args:
            state: A state.

        Returns:
            A lattice, or a stack or a dict of them; by default the state itself.

        Raises:
            ValueError: If the state is not one array, and a subclass does not define this.
        """
        if not isinstance(state, Array):
            raise ValueError(f"The state of {type(self).__name__} is not one array, so it must define snapshot(state).")
        return state

    def observe(self, state: PyTree) -> PyTree:
        """What is recorded every generation.

        Args:
            state: A state.

        Returns:
            Any pytree of numbers; by default the snapshot's total over the habitats.
        """
        return jnp.sum(self.snapshot(state), axis=(-2, -1), dtype=float)

    def fixed(self, state: PyTree) -> Bool[ArrayLike, ""]:
        """Recognise fixation.

        Args:
            state: A state.

        Returns:
            Whether the type of interest has taken over.

        Raises:
            ValueError: If a subclass does not define it.
        """
        raise ValueError(f"{type(self).__name__} must define fixed(state), or else pass event=lambda model, state: ...")

    def lost(self, state: PyTree) -> Bool[ArrayLike, ""]:
        """Recognise loss, so that a search for fixation may stop.

        Args:
            state: A state.

        Returns:
            Whether the type of interest is gone for good; by default False.
        """
        return False

    def state_requirements(self, state: PyTree) -> dict[str, Bool[ArrayLike, "..."]]:
        """Conditions that the state must meet in every generation.

        Args:
            state: A state.

        Returns:
            Whether each holds, by its sentence, as in `{"counts must be positive": state > 0}`.
        """
        return {}
