"""Small models whose bifurcations are known."""

import jax
import jax.numpy as jnp

import jaxdyn as jd


class RosenzweigMacArthur(jd.Model):
    K: float = 2.0
    m: float = 1.0
    unit: float = 1.0  # of the predator
    state_names = ("prey", "predator")

    def vector_field(self, t, y):
        n, p = y
        eaten = n / (1 + n)
        return jnp.array([n * (1 - n / self.K) - eaten * p / self.unit, p * (2 * eaten - self.m)])


class Flows(jd.Model):
    """Several flows in one, so that they compile once. `which` picks one, and `unit` is that of the last state."""

    which: float = 0.0
    a: float = -0.5
    b: float = 1.0
    c: float = 1.0
    unit: float = 1.0

    def vector_field(self, t, state):
        units = jnp.ones(len(state)).at[-1].set(self.unit)
        rates = [lambda *args, f=f: jnp.array(f(*args)) for f in (PLANAR if len(state) == 2 else SPATIAL)]
        return units * jax.lax.switch(self.which.astype(int), rates, *(state / units), self.a, self.b, self.c)


def bautin(x, y, a, b, c):
    growth = a + b * (x * x + y * y) - c * (x * x + y * y) ** 2
    return growth * x - y, growth * y + x


def bogdanov_takens(x, y, a, b, c):
    return y, a + b * x + x * x - x * y + c - 1


def van_der_pol(x, y, a, b, c):
    return y, a * (1 - x * x) * y - x


def lotka_volterra(x, y, a, b, c):
    return x * (a - y), y * (x - b)


def rosenzweig_macarthur(x, y, a, b, c):
    return x * (1 - x / a) - x * y / (1 + x), y * (2 * x / (1 + x) - b)


def fenced(x, y, a, b, c):
    """Circles of radius √a, in a model that is NaN beyond a radius of 1."""
    growth = jnp.sqrt(1 - x * x - y * y) * (a - x * x - y * y)
    return growth * x - y, growth * y + x


def lorenz(x, y, z, a, b, c):
    return 10 * (y - x), x * (a - z) - y, x * y - 8 / 3 * z


def hastings_powell(x, y, z, a, b, c):
    first, second = 5 * x * y / (1 + a * x), 0.1 * y * z / (1 + 2 * y)
    return x * (1 - x) - first, first - second - 0.4 * y, second - 0.01 * z


def invader(x, y, z, a, b, c):
    """A second predator, which gains from the first one's cycles (Armstrong and McGehee 1980)."""
    prey, predator = rosenzweig_macarthur(x, y, a, 1.0, c)
    return prey - x * z, predator, z * (0.2 * x - b)


PLANAR = (bautin, bogdanov_takens, van_der_pol, lotka_volterra, rosenzweig_macarthur, fenced)
SPATIAL = (lorenz, hastings_powell, invader)


def flow(rates, **parameters):
    return Flows(which=(PLANAR if rates in PLANAR else SPATIAL).index(rates), **parameters)


class Ricker(jd.Model):
    r: float = 1.5
    b: float = 1.0
    discrete = True

    def step(self, t, n):
        return n * jnp.exp(self.r * self.b * (1 - n))


class Budworm(jd.Model):
    r: float = 0.3
    K: float = 10.0
    h: float = 1.0

    def vector_field(self, t, x):
        return self.r * x * (1 - x / self.K) - x**2 / (self.h**2 + x**2)
