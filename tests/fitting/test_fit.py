"""Most tests share one shape of problem, two columns at 21 times, and so one compiled search."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import optimize, stats

import jaxdyn as jd
from tests.fitting.models import EXACT, TRUTH, YEARS, Logistic, LotkaVolterra, frame, noisy, orbit, real_file

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = noisy(1)


def estimates(result):
    return np.array(list(result.estimates.values()))


def least_squares(residuals, start=EXACT):
    return optimize.least_squares(lambda z: residuals(np.exp(z)), np.log(start), xtol=1e-11, ftol=1e-13, diff_step=1e-7)


@pytest.fixture(scope="module")
def shared():
    return jd.fit(LotkaVolterra(), frame(VALUES), free=tuple(TRUTH), sigma="shared")


def test_agrees_with_least_squares_on_logs(shared):
    reference = least_squares(lambda x: np.log(orbit(x) / VALUES).ravel())
    np.testing.assert_allclose(estimates(shared), np.exp(reference.x), rtol=1e-4)
    assert shared.model.beta == shared.estimates["beta"]
    np.testing.assert_array_equal(shared.initial, estimates(shared)[4:])
    sigma = np.sqrt(np.mean(reference.fun**2))
    np.testing.assert_allclose(list(shared.sigma.values()), sigma, rtol=1e-6)
    density = stats.lognorm.logpdf(VALUES, sigma, scale=orbit(np.exp(reference.x))).sum()
    np.testing.assert_allclose([shared.log_likelihood, shared.aic], [density, 14 - 2 * density], atol=1e-4)
    np.testing.assert_allclose(shared.residuals["LYNX"], -reference.fun[1::2] / sigma, atol=1e-3)


def test_errors_come_from_the_exact_hessian(shared):
    x = estimates(shared)
    variance = np.sum(np.log(orbit(x) / VALUES) ** 2) / (42 - 6)
    hessian, steps = np.zeros((6, 6)), np.diag(2e-4 * x)
    for i, j in itertools.combinations_with_replacement(range(6), 2):
        for a, b in itertools.product((1, -1), repeat=2):
            squares = np.sum(np.log(orbit(x + a * steps[i] + b * steps[j]) / VALUES) ** 2)
            hessian[i, j] += a * b * squares / (8 * variance * steps[i, i] * steps[j, j])
        hessian[j, i] = hessian[i, j]
    covariance = np.linalg.inv(hessian)
    np.testing.assert_allclose(list(shared.stderr.values()), np.sqrt(np.diag(covariance)), rtol=5e-4)
    np.testing.assert_allclose(shared.covariance[0], covariance[0], rtol=5e-3)
    reach = stats.t.ppf(0.9, 36) * np.sqrt(covariance[0, 0]) / x[0]
    np.testing.assert_allclose(shared.interval(0.8)["alpha"], x[0] * np.exp([-reach, reach]), rtol=1e-4)


def test_prints_a_table(shared):
    text = repr(shared)
    for part in ("converged", "AIC", "std. error", "95% interval", "initial lynx", "LYNX", f"{shared.model.alpha:.5g}"):
        assert part in text
    assert len(shared.starts) == 17 and shared.starts.log_likelihood.max() == pytest.approx(
        float(shared.log_likelihood), 1e-4
    )


def test_profile_matches_a_constrained_least_squares(shared):
    profile = shared.profile("gamma")
    best = np.sum(np.log(orbit(estimates(shared)) / VALUES) ** 2)
    for end in np.asarray(profile.interval):
        held = least_squares(lambda x, g=end: np.log(orbit(np.insert(x, 2, g)) / VALUES).ravel(), np.delete(EXACT, 2))
        assert (2 * held.cost / best - 1) * 36 == pytest.approx(stats.f.ppf(0.95, 1, 36), rel=0.01)
    assert "95% interval" in repr(profile)
    assert np.isnan(shared.profile("gamma", [shared.model.gamma * 1.01]).interval).all()
    assert jd.plot.profile_likelihood(profile).get_xlabel() == "gamma"
    with pytest.raises(ValueError, match="Did you mean 'gamma'"):
        shared.profile("gama")


def test_plot_shows_data_fit_and_band(shared):
    ax = jd.plot.fit(shared)
    curve, points = ax.lines[:2]
    np.testing.assert_array_equal(points.get_ydata(), VALUES[:, 0])
    ts = curve.get_xdata()
    np.testing.assert_allclose(curve.get_ydata(), orbit(estimates(shared), ts - 1900)[:, 0], rtol=1e-6)
    band = shared.predict(ts)["Hare"].sel(band=["lower", "upper"])[:, 0]
    np.testing.assert_allclose(band, shared.intervals["initial hare"], rtol=1e-9)
    assert ax.get_xlabel() == "Year" and [text.get_text() for text in ax.get_legend().texts] == ["Hare", "LYNX"]
    pyplot.close("all")


@pytest.mark.parametrize("noise", ["lognormal", "normal"])
def test_exact_data_give_back_the_truth(noise):
    np.testing.assert_allclose(estimates(jd.fit(LotkaVolterra(), frame(orbit()), noise=noise)), EXACT, rtol=1e-6)


def test_poisson_counts_with_gaps_and_zeros():
    counts = np.random.default_rng(3).poisson(orbit() / 6).astype(float)
    counts[[0, 7], 0] = counts[12] = np.nan
    assert (counts == 0).any()
    result = jd.fit(LotkaVolterra(beta=0.2, delta=0.2), frame(counts), noise="poisson")

    def deviances(x):
        mean = orbit(x)
        gap = stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, mean)
        return (np.sign(counts - mean) * np.sqrt(2 * gap))[~np.isnan(counts)]

    reference = np.exp(least_squares(deviances, EXACT * [1, 6, 1, 6, 1 / 6, 1 / 6]).x)
    np.testing.assert_allclose(estimates(result), reference, rtol=1e-3)
    assert result.log_likelihood == pytest.approx(np.nansum(stats.poisson.logpmf(counts, orbit(reference))), abs=1e-5)


def test_counts_that_vary_too_much_are_flagged():
    with pytest.warns(UserWarning, match="as much as Poisson"):
        jd.fit(LotkaVolterra(beta=0.001, delta=0.001), frame(np.round(30 * VALUES)), noise="poisson")


def test_noise_and_sigma_by_column():
    values = np.column_stack([VALUES[:, 0], orbit()[:, 1] + np.random.default_rng(0).normal(size=21)])
    result = jd.fit(LotkaVolterra(), frame(values), noise={"hare": "lognormal", "lynx": "normal"}, sigma={"Lynx": 1.5})
    fitted = orbit(estimates(result))
    sigma = np.sqrt(np.mean(np.log(fitted / values)[:, 0] ** 2))
    expected = (
        stats.lognorm.logpdf(values[:, 0], sigma, scale=fitted[:, 0]) + stats.norm.logpdf(values, fitted, 1.5)[:, 1]
    )
    assert result.log_likelihood == pytest.approx(expected.sum(), abs=1e-4)
    assert result.sigma["LYNX"] == 1.5


def test_every_form_of_data_gives_the_same_fit(shared, tmp_path):
    table = frame(VALUES)
    table.to_csv(tmp_path / "data.csv", index=False)
    dataset = xr.Dataset(
        {"hare (1000s)": ("time", VALUES[::-1, 0]), "lynx": ("time", VALUES[::-1, 1])}, {"time": YEARS[::-1]}
    )
    renamed = table.rename(columns={"Hare": "prey"})
    dated = table.drop(columns="Year").set_index(pd.date_range("2020-02-20", periods=21))
    cases = [(tmp_path / "data.csv", None), (dataset, None), (table.set_index("Year"), None), (dated, None)]
    for data, columns in [*cases, (renamed, {"hare": "prey"}), (renamed, {"prey": "hare"})]:
        result = jd.fit(LotkaVolterra(), data, sigma="shared", columns=columns)
        np.testing.assert_allclose(estimates(result), estimates(shared), rtol=1e-4)
    with pytest.warns(UserWarning, match="'rain' matches nothing"):
        jd.fit(LotkaVolterra(), table.assign(rain=1.0))


def test_a_bound_that_holds_is_reported():
    with pytest.warns(UserWarning, match="alpha ran to the end of the range"):
        result = jd.fit(LotkaVolterra(), frame(VALUES), sigma="shared", bounds={"alpha": (0.1, 0.45)})
    held = least_squares(lambda x: np.log(orbit([0.45, *x]) / VALUES).ravel(), EXACT[1:])
    np.testing.assert_allclose(estimates(result), [0.45, *np.exp(held.x)], rtol=1e-4)
    assert np.isnan(result.stderr["alpha"]) and np.isfinite(result.stderr["beta"])


def test_a_fit_that_does_not_converge_says_so():
    with pytest.raises(jd.SolverError, match="did not converge"):
        jd.fit(LotkaVolterra(), frame(VALUES), max_steps=0, windows=0)
    result = jd.fit(LotkaVolterra(), frame(VALUES), max_steps=0, windows=0, throw=False)
    assert result.status == "search_not_converged" and "did not converge" in repr(result)
    assert np.isnan([result.model.alpha, result.stderr["beta"], result.log_likelihood, *result.initial]).all()
    assert np.isfinite(result.starts.log_likelihood).any()


def test_a_start_that_blows_up_is_named():
    bounds = {"beta": (-2, -1), "delta": (1, 2)}
    with pytest.raises(jd.SolverError, match=r"The start fails at time 1900.*blew up"):
        jd.fit(LotkaVolterra(), frame(VALUES), bounds=bounds)


def test_a_start_that_blows_up_later_is_rescued(shared):
    starts = {"beta": np.full(16, -0.002)}
    with pytest.warns(UserWarning, match="The start fails at time 190.*recovered"):
        result = jd.fit(LotkaVolterra(beta=-0.002), frame(VALUES), sigma="shared", starts=starts)
    np.testing.assert_allclose(estimates(result), estimates(shared), rtol=1e-4)


def test_lynx_and_hare_from_starts_three_times_off():
    data = jd.read_series(real_file("hudson-bay-lynx-hare.csv"))
    published = np.array([0.5402, 0.02717, 0.7964, 0.02369, 34.60, 5.845])
    for factors in list(itertools.product((1 / 3, 3), repeat=4))[::3]:
        result = jd.fit(LotkaVolterra(*(published[:4] * factors)), data, free=tuple(TRUTH))
        np.testing.assert_allclose(estimates(result), published, rtol=0.02)


def test_the_command(command, tmp_path, shared, monkeypatch):
    from jaxdyn.cli._commands import fit as _fit

    monkeypatch.setattr(_fit, "load_model", lambda *_: LotkaVolterra())  # the same class, so nothing compiles again
    frame(VALUES).rename(columns={"Hare": "prey"}).to_csv(tmp_path / "data.csv", sep=";", decimal=",", index=False)
    words = ("fit", "model.py", "data.csv", "--free", "alpha,beta,gamma,delta", "--sigma", "shared")
    code, out, _ = command(*words, "--columns", "hare=prey", "--columns", "lynx", "--profile", "beta")
    assert code == 0 and f"{shared.model.alpha:.5g}" in out and "Profile of beta" in out
    assert (tmp_path / "LotkaVolterra_fit.png").stat().st_size > 10_000
    code, _, err = command(*words)
    assert code == 1 and "'prey' matches nothing" in err and "--columns 'hare=prey'" in err and err.count("\n") == 1


def with_value(value):
    values = VALUES.copy()
    values[4, 1] = value
    return frame(values)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (with_value(0), {}, "'LYNX' has a zero at time 1904; lognormal"),
        (with_value(-1), {}, "negative value at time 1904"),
        (frame(VALUES), {"noise": "poisson"}, "not a count"),
        (frame(VALUES), {"noise": "gaussian"}, "no noise 'gaussian'"),
        (frame(VALUES), {"noise": {"hare": "normal"}}, "must also name 'LYNX'"),
        (frame(VALUES).rename(columns={"LYNX": "lnyx"}), {}, "'lnyx' matches nothing.*Did you mean 'lynx'"),
        (frame(VALUES).assign(LYNX=np.nan), {}, "'LYNX' has no values"),
        (frame(VALUES).assign(LYNX="many"), {}, "'LYNX' holds text"),
        (frame(VALUES)[:4], {}, "Too few points: 8 values"),
        (frame(VALUES), {"free": ("alfa",)}, "Did you mean 'alpha'"),
        (frame(VALUES), {"free": (), "free_initial": False}, "0 unknowns"),
        (frame(VALUES), {"free": "alpha", "bounds": {"beta": (0, 1)}}, "'beta', which is not free"),
        (frame(VALUES), {"bounds": {"beta": (1, 0)}}, "lower bound of beta"),
        (frame(VALUES), {"initial": [1, 2, 3]}, "must have 2 entries"),
        (frame(VALUES), {"initial": {"wolf": 1}}, "'wolf', which is not a state"),
        (frame(VALUES)[["Year", "Hare"]], {"free_initial": False}, "initial lynx is neither"),
        (frame(VALUES), {"sigma": -1}, "sigma must be one positive"),
        (frame(VALUES), {"starts": 0}, "starts must be"),
        (frame(VALUES), {"observe": lambda model, t, y: y}, "must return a dict"),
        (VALUES, {}, "data must be"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        jd.fit(LotkaVolterra(), data, **options)


def test_the_class_is_not_a_model():
    with pytest.raises(ValueError, match="call it"):
        jd.fit(Logistic, frame(VALUES))


def test_a_result_holds_only_arrays(shared):
    assert all(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(shared))


@pytest.mark.slow
def test_intervals_cover_the_truth():
    covered = []
    for seed in range(200):
        intervals = np.array(list(jd.fit(LotkaVolterra(), frame(noisy(seed, 0.25)), starts=1).intervals.values()))
        covered.append((intervals[:, 0] < EXACT) & (intervals[:, 1] > EXACT))
    coverage = np.mean(covered, axis=0)
    print(coverage)
    assert np.all((coverage >= 0.90) & (coverage <= 0.99)), coverage
