"""Walls, habitats, coefficients, kernels and summaries, against closed forms and loops over cells."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxdyn as jd
from jaxdyn.sweeps._layout import _plain

KINDS = st.sampled_from(["no_flux", "periodic", "absorbing"])
FIELDS = arrays(float, (4, 3), elements=st.floats(-3, 3))
MASKS = st.none() | arrays(bool, (4, 3)).filter(np.any)
PLANE = jd.Grid((0, 0), (2, 3), (4, 3))


def literal_diffusion(grid, kinds, n, D):
    inside, rate = np.ones(grid.shape, bool) if grid.habitat is None else grid.habitat, np.zeros(grid.shape)
    for cell, axis, step in itertools.product(np.ndindex(grid.shape), (0, 1), (-1, 1)):
        other = list(cell)
        other[axis] += step
        within = kinds[axis] == "periodic" or 0 <= other[axis] < grid.shape[axis]
        other = tuple(np.mod(other, grid.shape))
        if inside[cell] and within and inside[other]:
            rate[cell] += 2 / (1 / D[cell] + 1 / D[other]) * (n[other] - n[cell]) / grid.spacing[axis] ** 2
        elif inside[cell] and kinds[axis] == "absorbing":
            rate[cell] -= 2 * D[cell] * n[cell] / grid.spacing[axis] ** 2
    return rate


@given(FIELDS, FIELDS, FIELDS, KINDS, KINDS, MASKS)
def test_movement_is_that_of_a_loop_over_faces(u, z, log_D, across, up, habitat):
    grid, n, D = jd.Grid((0, 0), (2, 3), (4, 3), boundary=(across, up), habitat=habitat), np.exp(u), np.exp(log_D)
    expected, of_traits = (literal_diffusion(grid, (across, up), field, D) for field in (n, n * z))
    np.testing.assert_allclose(grid.diffusion(n, D), expected, atol=1e-9)
    np.testing.assert_allclose(n * grid.log_diffusion(u, D), expected, atol=1e-9)
    np.testing.assert_allclose(n * grid.gene_flow(z, u, D) + z * expected, of_traits, atol=1e-9)


@given(FIELDS, FIELDS, KINDS, MASKS, st.sampled_from(["centred", "limited", "upwind"]))
def test_only_an_absorbing_edge_changes_the_total(n, v, kind, habitat, scheme):
    grid, n = jd.Grid((0, 0), (2, 3), (4, 3), boundary=("periodic", kind), habitat=habitat), np.abs(n)
    moved = grid.convolve(n, lambda r: jnp.exp(-r)) - n
    for change in map(grid.total, (grid.advection(n, (v, v[::-1]), scheme=scheme), grid.diffusion(n), moved)):
        assert change < 1e-12 and (kind == "absorbing" or change > -1e-12)


def test_errors_fall_at_second_order():
    def errors(cells):
        grid = jd.Grid((0, 0), (np.pi, 2 * np.pi), (cells, cells), boundary=("absorbing", "periodic"))
        x, y = np.asarray(grid.x), np.asarray(grid.y)

        def misses():
            n, D = np.sin(x) * np.cos(y), 2 + np.sin(y)
            spread = -2 * D * n - np.sin(x) * np.cos(y) * np.sin(y)
            carried = -np.sin(2 * x) * np.cos(y) + 3 * np.sin(x) * np.sin(y)
            return grid.diffusion(n, D) - spread, (grid.advection(n, (np.sin(x), 3)) - carried)[1:-1]

        return np.array([np.abs(miss).max() for miss in jax.jit(misses)()])

    np.testing.assert_allclose(errors(32) / errors(64), 4, rtol=0.03)


def test_held_walls_and_layers_give_straight_lines():
    line = jd.Grid(0, 2, 4)
    D, n = np.array([1, 1, 3, 3.0]), 1 - np.array([0.25, 0.75, 1 + 0.25 / 3, 1 + 0.75 / 3])
    np.testing.assert_allclose(line.diffusion(n, D, walls=(1.0, -1 / 3)), 0, atol=1e-13)
    np.testing.assert_allclose(line.diffusion(np.zeros(4), walls=(1.0, None)), [8, 0, 0, 0])
    x, y = PLANE.x, PLANE.y
    np.testing.assert_allclose(PLANE.diffusion(x * y, walls=((0, 2 * y), (0, 3 * x[:, 0]))), 0, atol=1e-13)


@pytest.mark.parametrize(("kind", "image"), [("no_flux", 1), ("absorbing", 0), ("periodic", 0)])
def test_a_kernel_adds_its_variance_and_leaves_no_noise(kind, image):
    grid = jd.Grid((-1, -20), (39, 20), (160, 120), boundary=kind)
    x, y = np.asarray(grid.x), np.asarray(grid.y)

    def normal(centre, variance):
        return np.exp(-((x - centre) ** 2 + y**2) / (2 * variance)) / (2 * np.pi * variance)

    centre, spread = (1 if image else 10), jax.jit(lambda n: grid.convolve(n, lambda r: jnp.exp(-(r**2) / 2)))
    found = spread(normal(centre, 1) + image * normal(-3, 1))
    np.testing.assert_allclose(found, normal(centre, 2) + image * normal(-3, 2), atol=1e-8)
    assert found.min() == 0 and np.all(found[120:130] == 0)


def test_summaries_of_a_drifting_gaussian():
    grid, ts = jd.Grid((-10, -15), (10, 15), (201, 150)), np.array([0, 1, 2.0])
    logs = -(np.asarray(grid.x) ** 2) / 2 - (np.asarray(grid.y) - 0.1 - 0.4 * ts[:, None, None]) ** 2 / 8

    @jax.jit
    def summaries(u):
        fronts = [grid.front(u[0], side=side, log=True) for side in ("left", "right", "bottom", "top")]
        shape = grid.centre(u, log=True)[0], grid.width(jnp.exp(u))[0]
        return jnp.hstack([grid.total(u[0], log=True), *shape, *fronts, grid.speed(ts, u, side="top", log=True)])

    reach = np.sqrt(2 * np.log(100))
    expected = [4 * np.pi, 0, 0.1, 1, 2, -reach, reach, 0.1 - 2 * reach, 0.1 + 2 * reach, 0.4]
    np.testing.assert_allclose(summaries(logs), expected, atol=1e-3)


def test_grids_are_values_and_a_line_is_recorded_as_it_was_released():
    one, same = (jd.Grid((0, 0), (2, 3), (4, 3), habitat=mask) for mask in (lambda x, y: x < 1, PLANE.x < 1))
    assert one == same == pickle.loads(pickle.dumps(one)) and hash(one) == hash(same) and one != PLANE
    assert repr(one) == "Grid((0, 0), (2, 3), cells=(4, 3), habitat=<6 cells>)" and one.total(np.ones((4, 3))) == 3
    assert _plain(jd.Grid(0, 1, 5)) == {"class": "Grid", "lower": 0, "upper": 1, "cells": 5, "boundary": "no_flux"}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jd.Grid((0, 0), 1, (4, 4)), "both pairs"),
        (lambda: jd.Grid((0, 0), (1, 1), (10**5, 10**5)), "at most"),
        (lambda: jd.Grid(0, 1, 4, boundary=("absorbing", "no_flux")), "each axis"),
        (lambda: jd.Grid((0, 0), (1, 1), (4, 3), habitat=np.ones((3, 4), bool)), r"of shape \(4, 3\)"),
        (lambda: jd.Grid(0, 1, 4, habitat=np.ones(4)), "Boolean"),
        (lambda: jd.Grid(0, 1, 4, habitat=np.zeros(4, bool)), "no cell"),
        (lambda: PLANE.diffusion(np.ones((3, 4))), "last two axes"),
        (lambda: PLANE.diffusion(PLANE.x), "broadcast_to"),
        (lambda: PLANE.diffusion(np.ones((4, 3)), np.ones(3)), "coefficient must have"),
        (lambda: PLANE.diffusion(np.ones((4, 3)), PLANE.x - 1), "not negative"),
        (lambda: PLANE.diffusion(np.ones((4, 3)), walls=(1, 2, 3)), "bottom, top"),
        (lambda: PLANE.diffusion(np.ones((4, 3)), walls=((np.ones(4), 0), None)), "along it"),
        (lambda: jd.Grid(0, 1, 3, boundary="periodic").diffusion(np.ones(3), walls=1), "periodic"),
        (lambda: PLANE.advection(np.ones((4, 3)), 1.0), "pair"),
        (lambda: PLANE.convolve(np.ones((4, 3)), np.ones(3)), "function of distance"),
        (lambda: PLANE.convolve(np.ones((4, 3)), lambda r: 1 / r**2), "finite"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
