"""A table of conditions must cover the times of a fit."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxdyn as jd

DAYS = np.arange(6.0)
NOISE = {"noise": "normal", "sigma": 1.0}


class Pond(jd.Model):
    rain: jd.Forcing
    catchment: float = 1.0
    state_names = ("water",)

    def vector_field(self, t, water):
        return self.catchment * self.rain(t) + 0 * water


def table(rain, water=DAYS**2 / 2):
    return pd.DataFrame({"day": DAYS, "water": water, "rain": rain})


def likelihood(model, data, **options):
    return jd.log_likelihood(model, data, [0.0], columns=["water"], **NOISE, **options)


def test_a_column_that_ends_early_or_begins_late_is_refused():
    model, known = Pond(jd.Forcing([0], [0])), {"rain": "rain"}
    whole, gappy = table(DAYS), table(np.where(DAYS % 5, np.nan, DAYS))
    assert likelihood(model, [whole, gappy], known=known) == pytest.approx(12 * norm.logpdf(0))
    for rain in (np.where(DAYS < 4, DAYS, np.nan), np.where(DAYS > 1, DAYS, np.nan)):
        with pytest.raises(ValueError, match="rain has values from time . to ., but .* series 'short'"):
            likelihood(model, {"whole": whole, "short": table(rain)}, known=known)


def test_a_column_is_held_in_steps_if_the_models_table_is():
    data = table([1, np.nan, 3, np.nan, np.nan, np.nan], [0, 1, 2, 5, 8, 11])
    found = likelihood(Pond(jd.Forcing([0], [0], "step")), data, known={"rain": "rain"})
    assert found == pytest.approx(6 * norm.logpdf(0))


def test_the_models_own_table_must_cover_the_times_at_which_it_is_read():
    class Repeating(Pond):
        def vector_field(self, t, water):
            return self.rain(t % 2) + 0 * water

    short = jd.Forcing([0, 2], [0, 2])
    with pytest.raises(ValueError, match="rain has values from time 0 to 2"):
        likelihood(Pond(short), table(0))
    assert np.isnan(jax.jit(lambda catchment: likelihood(Pond(short, catchment), table(0)))(1.0))
    assert likelihood(Repeating(short), table(0, [0, 0.5, 2, 2.5, 4, 4.5])) == pytest.approx(6 * norm.logpdf(0))
    event = jd.Forcing([0, 1, 2], [0, 2, 0])
    assert likelihood(Pond(event), table(0, [0, 1, 2, 2, 2, 2])) == pytest.approx(6 * norm.logpdf(0))


def test_a_prediction_beyond_the_table_is_refused():
    model, data = Pond(jd.Forcing([0, 8], [0, 8]), 1.2), table(0)[["day", "water"]]
    result = jd.fit(model, data, free="catchment", initial=[0.0], free_initial=False, starts=1, **NOISE)
    assert result.predict([8]).water.sel(band="fit").item() == pytest.approx(32)
    with pytest.raises(ValueError, match="rain has values from time 0 to 8"):
        result.predict([10])
