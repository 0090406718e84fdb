"""Published models whose rates jump with the state. The parameters are ours throughout."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, least_squares

import jaxdyn as jd

pytestmark = pytest.mark.slow
TIGHT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14}


def event(function, direction):
    function.terminal, function.direction = True, direction
    return function


def filippov(rate, normal, level, y0, start, end, **options):
    """SciPy's state at `end` under `rate(t, y, on)`, with `on` 1 where `normal @ y > level`, sliding where it must."""
    normal, y, t = np.asarray(normal, float), np.asarray(y0, float), start

    def approach(t, y, on):
        return normal @ rate(t, y, on)

    def sliding(t, y):
        return rate(t, y, approach(t, y, 0) / (approach(t, y, 0) - approach(t, y, 1)))

    mode = "above" if normal @ y > level else "below"
    while t < end:
        if mode == "sliding":
            field = sliding
            events = [event(lambda t, y: approach(t, y, 0), -1), event(lambda t, y: approach(t, y, 1), 1)]
        else:
            on = int(mode == "above")
            field = lambda t, y, on=on: rate(t, y, on)  # noqa: E731
            # The margin keeps a state that leaves at a tangent from meeting the threshold again at once.
            margin = (1 - 2 * on) * 1e-13 * (np.abs(normal) @ np.abs(y))
            events = [event(lambda t, y, margin=margin: normal @ y - level - margin, 1 - 2 * on)]
        run = solve_ivp(field, (t, end), y, events=events, **(TIGHT | options))
        t, y = run.t[-1], run.y[:, -1]
        if mode == "sliding":
            mode = "below" if run.t_events[0].size else "above"
        elif approach(t, y, 0) > 0 > approach(t, y, 1):
            mode = "sliding"
        else:
            mode = "below" if mode == "above" else "above"
    return y


def value_and_slope(function, x):
    return jax.jvp(function, (x,), (1.0,))


def difference(function, x, share=1e-5):
    return (function(x * (1 + share)) - function(x * (1 - share))) / (2 * share * x)


def assert_agree(function, reference, x, rtol=1e-6):
    """The values agree, and so do the derivatives, each beside its entry's value."""
    value, slope = value_and_slope(function, x)
    expected = reference(x)
    assert_allclose(value, expected, rtol=rtol)
    assert_allclose(slope * x / expected, difference(reference, x) * x / expected, rtol=100 * rtol, atol=100 * rtol)


class IdealFreePredator(jd.Model):  # after Křivan (1997)
    attack: float = 1.0

    def vector_field(self, t, y):
        prey, predator = y[:2], y[2]
        attack = jnp.array([self.attack, 0.7])
        gain = 0.5 * attack * prey - jnp.array([0.4, 0.3])
        effort = jax.nn.one_hot(jnp.argmax(gain), 2)
        return jnp.append(prey * (jnp.array([1.0, 0.5]) - attack * effort * predator), effort @ gain * predator)


def test_predators_that_choose_the_better_patch():
    def reference(attack):
        def rate(t, y, on):
            gain = on * (0.5 * attack * y[0] - 0.4) + (1 - on) * (0.35 * y[1] - 0.3)
            return y * [1 - on * attack * y[2], 0.5 - (1 - on) * 0.7 * y[2], gain]

        return filippov(rate, [0.5 * attack, -0.35, 0], 0.1, [3, 0.5, 0.3], 0, 40)

    assert_agree(lambda a: jd.simulate(IdealFreePredator(a), [3, 0.5, 0.3], [0, 40]).final, reference, 1.0)


class Refuge(jd.Model):  # after Gause et al. (1936) and Křivan (2011)
    refuge: float = 0.5

    def vector_field(self, t, y):
        prey, predator = y
        eaten = jnp.where(prey > self.refuge, prey / (1 + 0.1 * prey), 0.0)
        return jnp.array([prey - eaten * predator, (0.5 * eaten - 0.6) * predator])


def test_the_cycle_that_slides_along_a_refuge():
    def period(refuge):
        def rate(t, y):
            eaten = y[0] / (1 + 0.1 * y[0])
            return [y[0] - eaten * y[1], (0.5 * eaten - 0.6) * y[1]]

        release = 1 + 0.1 * refuge
        back = event(lambda t, y: y[0] - refuge + 1e-13, -1)
        run = solve_ivp(rate, (0, 100), [refuge, release], events=back, **TIGHT)
        # On the refuge's edge the predators eat just what the prey produce.
        rest = 0.5 * refuge / 0.6
        return run.t[-1] + np.log((run.y[1, -1] - rest) / (release - rest)) / 0.6

    found = jd.cycle(Refuge(), [1.0, 1.0])
    assert_allclose(found.period, period(0.5), rtol=1e-7)
    assert np.abs(found.multipliers).min() < 1e-9  # the slide forgets where it began


class ProtectedPredator(jd.Model):  # after Dercole et al. (2003)
    limit: float = 1.0

    def vector_field(self, t, y):
        prey, predator = y
        eaten = prey / (0.3 + prey)
        fishing = jnp.where(predator > self.limit, 0.4, 0.0)
        return jnp.array([prey * (1 - prey) - eaten * predator, (eaten - 0.3 - fishing) * predator])


def test_a_sweep_over_the_limit_of_a_fishery():
    def rate(t, y, on):
        return y * [1 - y[0] - y[1] / (0.3 + y[0]), y[0] / (0.3 + y[0]) - 0.3 - 0.4 * on]

    limits = np.linspace(0.1, 0.8, 15)
    result = jd.sweep(
        lambda model: {"end": jd.simulate(model, [0.8, 0.05], [0, 100]).final}, ProtectedPredator(), {"limit": limits}
    )
    assert_allclose(result.end, [filippov(rate, [0, 1], limit, [0.8, 0.05], 0, 100) for limit in limits], rtol=1e-5)


class TriggeredControl(jd.Model):  # after Xiao, Xu and Tang (2012), in people and days
    trigger: float = 2e5

    def vector_field(self, t, y):
        cases = 0.5 * (1 - 0.8 * (y["I"] > self.trigger)) * y["S"] * y["I"] / 6e7
        return {"S": 2400 - cases - 4e-5 * y["S"], "I": cases - 0.2 * y["I"]}


def test_an_epidemic_that_is_held_at_its_trigger():
    def reference(trigger):
        def rate(t, y, on):
            cases = 0.5 * (1 - 0.8 * on) * y[0] * y[1] / 6e7
            return np.array([2400 - cases - 4e-5 * y[0], cases - 0.2 * y[1]])

        return filippov(rate, [0, 1], trigger, [6e7, 10], 0, 1200)

    def end(trigger):
        final = jd.simulate(TriggeredControl(trigger), {"S": 6e7, "I": 10.0}, [0, 1200]).final
        return jnp.array([final["S"], final["I"]])

    assert_agree(end, reference, 2e5)


class EnergyBudget(jd.Model):  # after Kooijman (2010), in joules, cubic metres and seconds
    kappa: float = 0.8

    def rates(self, y, feeding, adult):
        reserve, volume, maturity = y[0], y[1], y[2]
        conductance, upkeep, cost = 2.3e-9, 208.0, 2.8e9
        mobilised = reserve * (cost * conductance * volume ** (2 / 3) + upkeep * volume)
        mobilised = mobilised / (self.kappa * reserve + cost * volume)
        surplus = (1 - self.kappa) * mobilised - 2.3e-8 * maturity
        intake = feeding * 2.6 * volume ** (2 / 3)
        return [
            intake - mobilised,
            (self.kappa * mobilised - upkeep * volume) / cost,
            ~adult * surplus,
            adult * surplus,
        ]

    def vector_field(self, t, y):
        return jnp.array(self.rates(y, y[2] >= 0.275, y[2] >= 166.0))


def test_an_egg_hatches_matures_and_breeds():
    egg, end = [3.0, 1e-15, 0.0, 0.0], 1e8

    def reference(kappa):
        model, t, y = EnergyBudget(kappa), 0, egg
        for feeding, adult, last in [(0, np.False_, 0.275), (1, np.False_, 166), (1, np.True_, np.inf)]:
            run = solve_ivp(
                lambda t, y, feeding=feeding, adult=adult: model.rates(y, feeding, adult),
                (t, end),
                y,
                events=event(lambda t, y, last=last: y[2] - last, 1),
                **(TIGHT | {"atol": [1e-14, 1e-28, 1e-18, 1e-12]}),
            )
            t, y = run.t[-1], run.y[:, -1]
        assert y[3] > 0
        return y

    assert_agree(lambda kappa: jd.simulate(EnergyBudget(kappa), egg, [0, end]).final, reference, 0.8)


class GuidedTherapy(jd.Model):  # after Nowak and Bangham (1996), with a drug that is given while target cells are few
    count: float = 500.0

    def rates(self, y, untreated):
        cells, infected, virus = y
        infection = 2.4e-5 * (0.1 + 0.9 * untreated) * cells * virus
        return [10 - 0.01 * cells - infection, infection - 0.7 * infected, 2e6 * infected - 2e4 * virus]

    def vector_field(self, t, y):
        return jnp.array(self.rates(y, y[0] > self.count))


def test_a_stiff_infection_under_guided_therapy():
    model, y0, end = GuidedTherapy(), [1000, 0, 1e-3], 300
    run = jd.simulate(model, y0, [0, end])
    expected = filippov(
        lambda t, y, on: np.array(model.rates(y, on)),
        [1, 0, 0],
        500,
        y0,
        0,
        end,
        method="LSODA",
        rtol=1e-11,
        atol=1e-20,
    )
    assert run.stiff
    assert_allclose(run.final, expected, rtol=1e-5)


class BirthPulse(jd.Model):  # after Tang and Chen (2002), with fishing above a limit and deaths that follow the seasons
    limit: float = 1.2
    period = 1.0

    def vector_field(self, t, n):
        return -n * (0.4 + 0.3 * jnp.sin(2 * jnp.pi * t) + jnp.where(n > self.limit, 1.5, 0.0))

    @jd.pulse(at=(0.25,))
    def breed(self, t, n):
        return n + 3 * n * jnp.exp(-n)


def test_yearly_births_lift_a_stock_over_its_limit():
    def reference(limit):
        def rate(t, n, on):
            return -n * (0.4 + 0.3 * np.sin(2 * np.pi * t) + 1.5 * on)

        def gap(n):
            n_before = filippov(rate, [1], limit, [n], 0, 0.25)
            return filippov(rate, [1], limit, n_before + 3 * n_before * np.exp(-n_before), 0.25, 1)[0] - n

        return brentq(gap, 0.5, 3, xtol=1e-13)

    assert_agree(lambda limit: jd.cycle(BirthPulse(limit), 0.5).ys[0], reference, 1.2)


class Caricature(jd.Model):  # after McKean (1970)
    grid: jd.Grid
    threshold: float = 0.25

    def vector_field(self, t, u):
        return self.grid.diffusion(u) - u + (u > self.threshold)


def test_the_speed_of_a_front_with_a_sharp_allee_threshold():
    grid = jd.Grid(0, 20, 100)
    start = 1 / (1 + np.exp(np.asarray(grid.x) - 3))

    def reference(threshold):
        t, u, totals, occupied = 0, start, [], np.sum(start > threshold)

        def rate(t, u):
            return np.diff(np.r_[u[0], u, u[-1]], 2) / grid.spacing**2 - u + (np.arange(100) < occupied)

        for end in (5, 10):
            while t < end:
                run = solve_ivp(rate, (t, end), u, events=event(lambda t, u, i=occupied: u[i] - threshold, 1), **TIGHT)
                t, u, occupied = run.t[-1], run.y[:, -1], occupied + run.status
            totals.append(u.sum() * grid.spacing)
        return (totals[1] - totals[0]) / 5

    def speed(threshold):
        totals = grid.total(jd.simulate(Caricature(grid, threshold), start, [0, 5, 10]).ys)
        return (totals[2] - totals[1]) / 5

    assert_agree(speed, reference, 0.25, rtol=1e-4)


class CulledInvader(jd.Model):  # Fisher (1937), with the threshold policy of Meza et al. (2005) in each cell
    grid: jd.Grid

    def vector_field(self, t, n):
        return self.grid.diffusion(n) + n * (1 - n) - jnp.where(n > 0.4, 2.0, 0.0) * n


@pytest.mark.filterwarnings("ignore::jaxdyn.GridWarning")  # the invader is meant to fill the line
@pytest.mark.parametrize("cells", [50])
def test_an_invader_that_is_culled_wherever_it_passes_a_limit(cells):
    grid = jd.Grid(0, 30, cells)
    start = 0.3 * np.exp(-(np.asarray(grid.x) ** 2) / 20)
    run = jd.simulate(CulledInvader(grid), start, [0, 8, 25])

    # The cull is strong enough to hold each cell at the limit, so Euler's steps need only be capped there.
    n, dt = start, 2e-4
    for _ in range(40_000):
        n = np.minimum(n + dt * (np.diff(np.r_[n[0], n, n[-1]], 2) / grid.spacing**2 + n * (1 - n)), 0.4)
    assert_allclose(run.ys[1], n, atol=5e-4)
    assert_allclose(run.final, 0.4, rtol=1e-4)


class Autorepressor(jd.Model):  # after Rosenfeld, Elowitz and Alon (2002), in moles a litre and seconds
    affinity: float = 1e-11

    def vector_field(self, t, y):
        made = 1e-13 * (y[0] < self.affinity)
        return jnp.array([made - 4e-4 * y[0], 3 * made - 1e-3 * y[1]])


def test_a_repressor_holds_itself_at_picomolar_levels():
    def reference(affinity):
        rise = -np.log1p(-4e-4 * affinity / 1e-13) / 4e-4
        reporter, rest = 3e-10 * -np.expm1(-1e-3 * rise), 3 * 4e-4 * affinity / 1e-3
        return np.array([affinity, rest + (reporter - rest) * np.exp(-1e-3 * (2000 - rise))])

    assert_agree(lambda k: jd.simulate(Autorepressor(k), [0, 0], [0, 2000]).final, reference, 1e-11)


class Diauxie(jd.Model):  # after Monod (1949): the second sugar is used only once the first is scarce
    switch: float = 0.3
    second: float = 0.4
    state_names = ("cells", "glucose", "lactose")

    def rates(self, y, repressed):
        cells, glucose, lactose = y
        first = 0.9 * glucose / (0.2 + glucose) * cells
        second = (1 - repressed) * self.second * lactose / (0.3 + lactose) * cells
        return [0.5 * (first + second), -first, -second]

    def vector_field(self, t, y):
        return jnp.array(self.rates(y, y[1] > self.switch))


def test_a_fit_of_diauxic_growth_reaches_scipys_optimum():
    ts, y0 = np.linspace(0, 16, 17), [0.05, 1.0, 2.0]

    def curve(values):
        model, ys = Diauxie(*values), [y0]
        for span in zip(ts, ts[1:], strict=False):
            ys.append(filippov(lambda t, y, on: np.array(model.rates(y, on)), [0, 1, 0], values[0], ys[-1], *span))
        return np.array(ys)[:, 0]

    cells = curve([0.3, 0.4]) + np.random.default_rng(0).normal(0, 0.01, 17)
    best = least_squares(lambda values: curve(values) - cells, [0.3, 0.4], diff_step=1e-6)
    data = pd.DataFrame({"time": ts, "cells": cells})
    found = jd.fit(Diauxie(0.5, 0.6), data, free=("switch", "second"), noise="normal", initial=y0, free_initial=False)
    assert_allclose([found.estimates["switch"], found.estimates["second"]], best.x, rtol=1e-4)


class Snowpack(jd.Model):  # a degree-day model, after Hock (2003), in millimetres and days
    mean: float = 3.0

    def vector_field(self, t, y):
        warmth = self.mean - 10 * jnp.cos(2 * jnp.pi * t / 365)
        melt = jnp.where((y[0] > 0) & (warmth > 0), 4 * warmth, 0.0)
        snowfall = jnp.where(warmth < 1, 3.0, 0.0)
        return jnp.array([snowfall - melt, 3 - snowfall + melt - 0.02 * y[1]])


def test_snow_melts_until_none_is_left():
    def reference(mean):
        def warmth(t):
            return mean - 10 * np.cos(2 * np.pi * t / 365)

        def rate(t, y, on):
            melt, snowfall = on * 4 * max(warmth(t), 0), 3.0 * (warmth(t) < 1)
            return [snowfall - melt, 3 - snowfall + melt - 0.02 * y[1]]

        thaw, rain, balance = (np.arccos((mean - level) / 10) * 365 / (2 * np.pi) for level in (0, 1, 0.75))
        y = [0, 100]
        for span in [(0, thaw), (thaw, rain)]:
            y = solve_ivp(rate, span, y, args=(1,), **TIGHT).y[:, -1]
        run = solve_ivp(rate, (rain, 365), y, args=(1,), events=event(lambda t, y, on: y[0], -1), **TIGHT)
        # Snow that falls before the day of balance melts at once, and so runs off as rain does.
        y = [0, 150 + (run.y[1, -1] - 150) * np.exp(-0.02 * (365 - balance - run.t[-1]))]
        for span in [(365 - balance, 365 - thaw), (365 - thaw, 365)]:
            y = solve_ivp(rate, span, y, args=(1,), **TIGHT).y[:, -1]
        return y

    assert_agree(lambda mean: jd.simulate(Snowpack(mean), [0, 100], [0, 365]).final, reference, 3.0)


class ConstantRemoval(jd.Model):  # after Wang and Ruan (2004)
    capacity: float = 2.0

    def vector_field(self, t, y):
        susceptible, infected = y
        cases = 0.004 * susceptible * infected
        return jnp.array([1 - 0.005 * susceptible - cases, cases - 0.2 * infected - self.capacity * jnp.sign(infected)])


def test_treatment_at_full_capacity_ends_an_outbreak():
    def reference(capacity):
        def rate(t, y):
            return [1 - 0.005 * y[0] - 0.004 * y[0] * y[1], (0.004 * y[0] - 0.2) * y[1] - capacity]

        run = solve_ivp(rate, (0, 200), [200, 10], events=event(lambda t, y: y[1], -1), **TIGHT)
        return 200 + (run.y[0, -1] - 200) * np.exp(-0.005 * (200 - run.t[-1]))

    assert_agree(lambda c: jd.simulate(ConstantRemoval(c), [200, 10], [0, 200]).final.sum(), reference, 2.0)
