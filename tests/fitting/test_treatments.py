"""Series that differ in their parameters; priors; and what is derived from a fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdyn as jd
from tests.fitting.models import Logistic, real_file

TS = np.arange(8.0)
WARMTH, RATES = {"A": 10.0, "B": 20.0, "C": 30.0}, {"A": 0.2, "B": 0.5, "C": 0.3}


class Warmed(jd.Model):
    """On the scale of logarithms this is a linear regression."""

    r: float = 0.4
    cost: float = 0.002
    warmth: float = 0.0
    state_names = ("n",)

    def vector_field(self, t, n):
        return (self.r - self.cost * self.warmth * t) * n


def tables():
    noise = np.random.default_rng(0).normal(0, 0.05, (3, len(TS)))
    logs = [1 + RATES[name] * TS - 0.003 * WARMTH[name] * TS**2 / 2 for name in RATES] + noise
    return {name: pd.DataFrame({"time": TS, "n": np.exp(row)}) for name, row in zip(RATES, logs, strict=True)}


def regression(penalty=0.0):
    """The coefficients, their covariance, and the sum of squares."""
    cost = np.concatenate([-warmth * TS**2 / 2 for warmth in WARMTH.values()])
    design = np.column_stack([np.kron(np.eye(3), TS[:, None]), cost, np.kron(np.eye(3), np.ones((len(TS), 1)))])
    logs = np.log(pd.concat(tables()).n.values)
    inverse = np.linalg.inv(design.T @ design + np.diag([penalty] * 3 + [0] * 4))
    squares = np.sum((logs - design @ inverse @ design.T @ logs) ** 2)
    return inverse @ design.T @ logs, inverse * squares / (24 - 7), squares


@pytest.fixture(scope="module")
def result():
    return jd.fit(Warmed(), tables(), per_series=("r",), known={"warmth": WARMTH}, progress=False)


def test_own_and_known_parameters_agree_with_a_regression(result):
    coefficients, covariance, _ = regression()
    names = ("r[A]", "r[B]", "r[C]", "cost")
    assert result.names[:5] == (*names, "initial n (A)")
    assert [result.estimates[name] for name in names] == pytest.approx(coefficients[:4], rel=1e-5)
    assert np.asarray(result.covariance[:4, :4]) == pytest.approx(covariance[:4, :4], rel=1e-3)
    assert (result.models["B"].warmth, result.models["B"].r) == (20, result.estimates["r[B]"])
    assert "r[C]" in str(result)


def test_a_derived_quantity_has_the_interval_of_a_linear_combination(result):
    coefficients, covariance, _ = regression()
    weights = np.array([0, 1, 0, -20, 0, 0, 0])
    found = result.derived(lambda model: model.r - model.cost * model.warmth, series="B")
    error = np.sqrt(weights @ covariance @ weights)
    assert (found.value, found.stderr) == pytest.approx((weights @ coefficients, error), rel=1e-3)
    assert found.interval == pytest.approx(stats.t.interval(0.95, 17, weights @ coefficients, error), rel=1e-4)
    assert "95% interval" in str(found)
    with pytest.raises(ValueError, match="choose one, as in series='A'"):
        result.derived(lambda model: model.r)


def test_a_column_gives_a_known_value(result):
    frame = pd.concat([table.assign(tank=name, Temp=WARMTH[name]) for name, table in tables().items()])
    again = jd.fit(Warmed(), jd.read_series(frame, series="tank"), per_series="r", known={"warmth": "Temp"})
    assert again.log_likelihood == pytest.approx(float(result.log_likelihood), abs=1e-8)
    assert jd.compare_fits([result, again]).weight.values == pytest.approx([0.5, 0.5])


def test_residuals_are_drawn(result):
    residuals = np.asarray(result.residuals["n"])
    assert jd.plot.residuals(result).lines[0].get_ydata() == pytest.approx(residuals.ravel())
    first = jd.plot.residuals(result, against="lag").lines[0].get_ydata()[0]
    assert first == pytest.approx(np.sum(residuals[:, 1:] * residuals[:, :-1]) / np.sum(residuals**2))


@pytest.mark.slow
def test_bands_and_states_of_each_series(result):
    coefficients, covariance, _ = regression()
    row = np.array([0, 0, 2.5, -30 * 2.5**2 / 2, 0, 0, 1])
    ends = stats.t.interval(0.95, 17, row @ coefficients, np.sqrt(row @ covariance @ row))
    assert result.predict([2.5]).n.sel(series="C").values[1:, 0] == pytest.approx(np.exp(ends), rel=1e-4)
    fitted = jd.plot.residuals(result, against="fitted").lines[0].get_xdata()
    assert result.states.n.values == pytest.approx(fitted) and result.states.loc["C"].n[0] == fitted[16]


@pytest.mark.slow
def test_a_prior_is_a_ridge_penalty_and_stays_out_of_the_likelihood():
    options = {"per_series": "r", "known": {"warmth": WARMTH}, "sigma": 0.05, "progress": False}
    found = jd.fit(Warmed(), tables(), prior=lambda model: -jnp.sum(model.r**2) / (2 * 0.1**2), **options)
    coefficients, _, squares = regression(penalty=(0.05 / 0.1) ** 2)
    assert list(found.estimates.values())[:4] == pytest.approx(coefficients[:4], rel=1e-4)
    exact = -squares / (2 * 0.05**2) - 12 * np.log(2 * np.pi * 0.05**2) - np.log(pd.concat(tables()).n).sum()
    assert found.log_likelihood == pytest.approx(exact, abs=1e-3)
    best = found.starts.loc[found.starts.log_posterior.idxmax()]
    assert best.log_likelihood == pytest.approx(exact, abs=1e-3)
    assert best.log_posterior == pytest.approx(exact - np.sum(coefficients[:3] ** 2) / (2 * 0.1**2), abs=1e-3)
    assert np.asarray(found.profile("r[B]").interval) == pytest.approx(np.array(found.intervals["r[B]"]), rel=5e-3)


@pytest.mark.slow
def test_each_series_has_its_own_table_of_forcing():
    class Fed(jd.Model):
        food: jd.Forcing
        gain: float = 1.0
        state_names = ("n",)

        def vector_field(self, t, n):
            return self.gain * self.food(t) * n

    food = {"pulse": jd.Forcing([0, 2.4, 2.5, 2.6], [0, 0, 10, 0]), "steady": 0.25}
    eaten = {"pulse": 1.0 * (TS > 2.5), "steady": 0.25 * TS}
    data = {name: pd.DataFrame({"time": TS, "n": 3 * np.exp(0.7 * its)}) for name, its in eaten.items()}
    found = jd.fit(Fed(food["pulse"]), data, known={"food": food}, sigma=0.1, progress=False)
    assert found.model.gain == pytest.approx(0.7, rel=1e-6)


@pytest.mark.slow
def test_a_combination_is_fixed_where_its_parts_are_not():
    with pytest.warns(UserWarning, match="cannot separate cost, warmth"):
        found = jd.fit(Warmed(warmth=5.0), tables()["B"], progress=False)
    assert np.isinf(found.derived(lambda model: model.cost).stderr)
    slope, covariance = np.polyfit(TS, np.log(tables()["B"].n), 2, cov=True)
    product = found.derived(lambda model: model.cost * model.warmth)
    assert (product.value, product.stderr) == pytest.approx((-2 * slope[0], 2 * covariance[0, 0] ** 0.5), rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data")
def test_gause_competition():
    class Competition(jd.Model):
        r: jnp.ndarray = jnp.ones(2)
        a: jnp.ndarray = jnp.full((2, 2), 0.005)
        state_names = ("Volume_Species1", "Volume_Species2")

        def vector_field(self, t, n):
            return n * (self.r - self.a @ n)

    data = jd.read_series(real_file("gause_1934_science_f02_03.csv"), time="Day", series="Treatment")
    found = jd.fit(Competition(), data, noise="normal", sigma="shared", progress=False)
    assert sum(np.isfinite(each).sum() for each in found.residuals.values()) == 86
    assert np.asarray(found.model.r) == pytest.approx([0.97307, 0.84955], rel=1e-4)  # by SciPy's least_squares
    assert found.stderr["r"][0] == pytest.approx(0.1457, rel=1e-3)  # from finite differences of its sum of squares


@pytest.mark.slow
def test_a_batch_of_known_values_under_jit():
    def estimates(scale):
        known, prior = {name: scale * value for name, value in WARMTH.items()}, lambda m: -jnp.sum(m.r**2) / 0.02
        found = jd.fit(Warmed(), tables(), per_series="r", known={"warmth": known}, prior=prior, sigma=0.05, starts=2)
        return jnp.array([found.estimates["r[B]"], found.estimates["cost"]])

    (rate, cost), scales = regression(penalty=0.25)[0][[1, 3]], np.array([1.0, 2.0])
    found, slopes = jax.jit(jax.vmap(lambda scale: jax.jvp(estimates, (scale,), (1.0,))))(scales)
    np.testing.assert_allclose(found, [[rate, cost / scale] for scale in scales], rtol=1e-4)
    np.testing.assert_allclose(slopes, [[0, -cost / scale**2] for scale in scales], rtol=1e-3, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--optimiser adam:0.05 --steps 50", "--process-noise --sigma 0", "--increments n"])
def test_the_command_passes_on_its_options(command, tmp_path, flags):
    logs = np.log(tables()["A"].n.values)
    counts = np.exp(logs) if "increments" not in flags else np.diff(3 * np.exp(0.25 * TS), prepend=np.nan)
    pd.DataFrame({"time": TS, "n": counts}).to_csv(tmp_path / "tank.csv", index=False)
    (tmp_path / "m.py").write_text("from tests.fitting.test_treatments import Warmed")
    extra = "--initial n=2 --sigma 0.1" if "increments" in flags else ""
    code, out, _ = command("fit", "m.py:Warmed", "tank.csv", "--free", "r", *flags.split(), *extra.split())
    exact = {"--optimiser": np.polyfit(TS, logs, 1)[0], "--process-noise": np.diff(logs).mean(), "--increments": 0.25}
    assert code == 0 and float(out.split("\nr ")[1].split()[0]) == pytest.approx(exact[flags.split()[0]], rel=1e-3)


@pytest.mark.slow
def test_the_command(command, tmp_path):
    frame = pd.concat([table.assign(tank=name) for name, table in tables().items()])
    frame.to_csv(tmp_path / "tanks.csv", index=False)
    (tmp_path / "m.py").write_text("from tests.fitting.test_treatments import Warmed")
    flags = "--series tank --per-series r --known warmth=A:10,B:20,C:30 --prior cost=0.001:1e-4 --residuals r.png"
    code, out, _ = command("fit", "m.py:Warmed", "tanks.csv", *flags.split())
    assert code == 0 and "r[B]" in out and (tmp_path / "r.png").exists()
    assert float(out.split("\ncost")[1].split()[0]) == pytest.approx(0.001, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": {"K": {"A": 1, "B": 2}}}, "known has no K for the series 'C'"),
        ({"known": {"K": [1, 2]}}, "2 values of K, but there are 3 series"),
        ({"known": {"k": 3.0}}, "no parameter 'k'"),
        ({"known": {"K": WARMTH}, "free": "K"}, "K is given in known="),
        ({"known": {"K": "n"}}, "Column 'n' of series 'A' changes with time"),
        ({"per_series": "rate"}, "no parameter 'rate'"),
        ({"prior": lambda model: jnp.log(model.r > 5)}, "The prior is -inf"),
        ({"steps": 10}, "give optimiser="),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jd.fit(Logistic(), tables(), **options)
