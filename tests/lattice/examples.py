"""Small lattice models whose behaviour is known exactly."""

import jax
import jax.numpy as jnp

import jaxdyn as jd


class WrightFisher(jd.lattice.Model):
    """Selection and drift in N haploids a habitat, whose offspring come from the habitat and its neighbours alike."""

    s: float = jd.parameter(0.0, above=-1)
    N: float = jd.parameter(10, at_least=1)

    def step(self, generation, state, key):
        share = (state + jd.lattice.neighbours(state).sum(0)) / (9 * self.N)
        return jd.lattice.binomial(key, self.N, share * (1 + self.s) / (share * (1 + self.s) + (1 - share)))

    def fixed(self, state):
        return jnp.all(state == self.N)

    def lost(self, state):
        return jnp.all(state == 0)

    def state_requirements(self, state):
        return {"counts must be at most N": state <= self.N}


class Coin(jd.lattice.Model):
    """Fixes in the first generation with a probability that is logistic in x, and is otherwise lost."""

    x: float = jd.parameter(0.0, at_least=-10)
    centre: float = 0.3
    slope: float = 20.0

    def step(self, generation, state, key):
        heads = jd.lattice.uniform(key, state.shape) < jax.nn.sigmoid(self.slope * (self.x - self.centre))
        return jnp.where(heads, 1, -1)

    def fixed(self, state):
        return jnp.all(state == 1)

    def lost(self, state):
        return jnp.all(state == -1)
