"""The description of a singular point, which both searches share.

A search gives the `Measures` of a point and its `Verdict`. From those `describe` makes the result, and `measure` gives
the measures again as functions of the parameters, for their derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.status import Status, mask
from ..._jax.tracing import frozen
from ..._solve.implicit import implicit_root
from .._ecology import Ecology
from .._fitness.growth_rate import gradient
from .._resident.attractors import Attractor
from .._scale import Box
from .errors import SIGNIFICANT, Errors
from .invader import invader_fitness
from .results import SingularPoint
from .selection import Evidence, evidence_at, thinnest_layer
from .verdict import DEGENERATE, NONE, Stability, canonical_jacobian

_ACROSS_KINK = 1e-4  # an entry crosses a kink if it holds this fraction of the jump, spread over the layer


class Measures(NamedTuple):
    """What varies smoothly with the parameters: the traits, the residents' attractor, and fitness there."""

    x: Float[Array, "morph axis"]
    y: Float[Array, " n"]
    period: Float[Array, ""]
    evidence: Evidence
    abundance: Float[Array, " morph"]
    invader_fitness: Float[Array, " guild"]


class Verdict(NamedTuple):
    """What has no derivative: the kind and the tests behind it, each guild's best invader, and whether any invades."""

    kind: Int[Array, ""]
    tests: Stability
    kink: Bool[Array, ""]
    invader: Float[Array, "guild axis"]
    invaded: Bool[Array, " guild"]

    def despite(self, errors: Errors, invader_fitness: Float[Array, " guild"]) -> "Verdict":
        """What is left of the verdict, given the standard errors of a long run."""
        evolutionary, convergence, _ = errors.decided
        tests = self.tests._replace(
            evolutionary=self.tests.evolutionary & evolutionary,
            direction=self.tests.direction * evolutionary,
            convergence=self.tests.convergence & convergence,
            strong=self.tests.strong & convergence,
        )
        invaded = self.invaded & (invader_fitness > SIGNIFICANT * errors.invader_fitness)
        return self._replace(
            kind=jnp.where(jnp.all(errors.decided), self.kind, DEGENERATE), tests=tests, invaded=invaded
        )


def describe(
    ecology: Ecology,
    found: Attractor,
    measures: Measures,
    verdict: Verdict,
    errors: Errors | None,
    box: Box,
    covariance: Array,
    code: Int[Array, ""],
    ok: ArrayLike,
) -> SingularPoint:
    """The result for a point, with the status `code`. Unless `ok`, its numbers are NaN and its tests false."""
    layout, held, x = ecology.layout, verdict.tests.held, measures.x
    sharp = mask(_without_layer(measures.evidence, box.width(x), held), ok)
    stderrs = {}
    if errors is not None:
        x, verdict = x + errors.shift * ~held, verdict.despite(errors, measures.invader_fitness)
        stderrs = {
            "stderr": layout.shown(errors.trait),
            "curvature_stderr": layout.shown(errors.curvature, 2),
            "slope_stderr": layout.shown_slope(errors.slope),
            "duration_needed": errors.duration,
        }
    x, measures = mask((x, measures), ok)
    tests = verdict.tests._replace(held=layout.shown(held), direction=layout.shown(verdict.tests.direction))
    splits = jnp.any(verdict.tests.direction != 0)
    return SingularPoint(
        trait=layout.shown(x),
        gradient=layout.shown(sharp.gradient),
        curvature=layout.shown(sharp.curvature, 2),
        slope=layout.shown_slope(sharp.slope),
        invadable=(jnp.any(verdict.invaded) | splits) & ok,
        invader=layout.one_each().shown(mask(verdict.invader, ok)),
        invader_fitness=layout.one_each().shown(measures.invader_fitness, 0),
        status=Status(code),
        _kink=verdict.kink & ok,
        _kind=jnp.where(ok, verdict.kind, NONE),
        _attractor=found.replace(y=measures.y, period=measures.period).with_status(code),
        _community=ecology.to_model(ecology.community(ecology.as_traits(x), measures.y)),
        _tests=jax.tree.map(lambda leaf: leaf & ok if leaf.dtype == bool else mask(leaf, ok), tests),
        _jacobian=layout.without_padding(
            canonical_jacobian(measures.evidence.slope, measures.abundance, covariance, held)
        ),
        _covariance=mask(frozen(covariance), ok),
        _layout=layout,
        **mask(stderrs, ok),
    )


def _without_layer(evidence: Evidence, width: Array, held: Array) -> Evidence:
    """The evidence in the limit of a sharp kink: the gradient is 0, and derivatives across the kink are infinite."""
    jump = frozen(evidence.jump)[:, None]

    def sharpened(values: Array, widths: Array, jump: Array) -> Array:
        across = (jump > 0) & (jnp.abs(values) * widths > _ACROSS_KINK * jump / thinnest_layer(width))
        return values * jnp.where(across, jnp.inf, 1.0)

    return evidence._replace(
        gradient=evidence.gradient * ~((jump > 0) & ~held),
        curvature=sharpened(evidence.curvature, width[:, None] * width[..., None], jump[..., None]),
        slope=sharpened(evidence.slope, width * width[..., None, None], jump[..., None, None]),
    )


def measure(
    ecology: Ecology,
    box: Box,
    x: Float[Array, "morph axis"],
    found: Attractor,
    pinned: Bool[Array, "morph axis"],
    invader: Float[Array, "guild axis"],
) -> Measures:
    """The measures of the singular point at `x`, with implicit derivatives. Traits that are `pinned` follow `x`."""
    known = frozen(x)
    x = implicit_root(_residual, known.ravel(), (ecology, found, pinned, x)).reshape(x.shape)
    traits = ecology.as_traits(x)
    on = found.differentiable(ecology, traits).with_mean_state(ecology, traits)
    # Where there is no other peak, the invader is a resident, whose fitness stays 0.
    is_resident = jnp.any(jnp.all(invader[:, None] == frozen(box).reported(known), axis=2), axis=1)
    height = jnp.where(is_resident, 0.0, invader_fitness(ecology, x, on, box, invader))
    return Measures(x, on.y, on.period, evidence_at(ecology, x, found, box), on.abundance(ecology, traits), height)


def _residual(flat: Float[Array, " n"], args: tuple[Ecology, Attractor, Array, Array]) -> Float[Array, " n"]:
    """The selection gradient of each free trait, and how far each pinned one is from its pin."""
    ecology, found, pinned, pins = args
    x = flat.reshape(pinned.shape)
    traits = ecology.as_traits(x)
    selection = gradient(ecology, traits, traits, found.differentiable(ecology, traits)).reshape(pinned.shape)
    return jnp.where(pinned, x - pins, selection).ravel()
