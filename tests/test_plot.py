import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from oracles import identity, nile_model

import jensbf as jb

plt.switch_backend("agg")


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_tracks_draw_the_mean_and_two_deviations(ax, key):
    result = jb.assimilate(jb.EnKF(), nile_model(), [1000, np.nan, 900], [900, 1000, 1100], key=key)
    assert jb.plot.tracks(result, observations=[1000, np.nan, 900], truth=[1, 2, 3], label="EnKF", ax=ax) is ax
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), result.mean)
    np.testing.assert_allclose(
        ax.collections[0].get_paths()[0].vertices[:, 1].max(), (result.mean + 2 * result.std).max()
    )
    assert ax.set_ylabel("flow (m$^3$)").get_parse_math()
    with pytest.raises(ValueError, match="`coordinate`: got 3"):
        jb.plot.tracks(result, coordinate=3, ax=ax)


@pytest.mark.long
def test_a_filter_keeps_its_colour_and_divergence_shows(ax, key):
    twin = jb.Experiment(nile_model(), [1000.0], cycles=5, members=8)
    scores = jb.sweep(jb.EnKF(), twin, grid={"inflation": [1, 1e30]}, trials=2, key=key)
    jb.plot.rmse(scores, window=1, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), scores[0].rmse_series.mean(0), rtol=1e-5)
    assert "2 diverged" in ax.lines[1].get_label()
    curves = jb.plot.sweep(scores, "inflation")
    assert curves.lines[0].get_ydata()[0] == scores[0].rmse and list(curves.lines[-1].get_xdata()) == [1e30]
    (low, high), interval = curves.collections[0].get_segments()[0][:, 1], scores[0].interval
    np.testing.assert_allclose([low, high], [max(scores[0].rmse - interval, 0), scores[0].rmse + interval], rtol=1e-5)
    bars = jb.plot.rank_histogram([1, 3], label="EnKF")
    assert [bar.get_height() for bar in bars.patches] == [0.25, 0.75]
    colours = {ax.lines[0].get_color(), curves.lines[0].get_color(), to_hex(bars.patches[0].get_facecolor())}
    assert colours == {jb.plot.colour(jb.EnKF())} != {jb.plot.colour("ETKF")}


def test_clouds_paths_and_maps_show_their_data(ax, rng):
    values = rng.normal(size=(7, 5, 2))
    np.testing.assert_allclose(
        jb.plot.cloud(values[0], log_density=lambda x: -(x**2).sum(1), ax=ax).collections[0].get_offsets(), values[0]
    )
    np.testing.assert_allclose(jb.plot.paths(values, coordinate=1).lines[2].get_ydata(), values[:, 2, 1])
    np.testing.assert_allclose(jb.plot.space_time(values[..., 0]).images[0].get_array(), values[..., 0])


@pytest.mark.slow
def test_past_analysis_and_forecast_with_bands_names_and_dates(ax, key, rng):
    model = jb.Model(jb.GaussianDynamics(identity, std=0.1), jb.GaussianObservation(lambda x: x["log"], std=1))
    ys = pd.Series([0.0, 1.0, 0.5], pd.date_range("2024-01-31", periods=3, freq="ME", name="month"), name="count")
    levels = (0.05, 0.5, 0.95)
    past = jb.smooth(jb.EnKF(), model, ys, {"a": np.zeros(30), "log": rng.normal(size=30)}, key=key, quantiles=levels)
    ahead = jb.predict(model, past.filtered.state, 2, key=key, quantiles=levels)
    jb.plot.tracks(past, leaf="log", transform=np.exp, observations=np.exp(ys), ax=ax)
    jb.plot.tracks(past.filtered, leaf="log", transform=np.exp, ax=ax)
    jb.plot.tracks(ahead, leaf="log", transform=np.exp, after=past, ax=ax)
    assert [line.get_label() for line in ax.lines[1:]] == [
        f"{kind}, 90% band" for kind in ("past", "analysis", "forecast")
    ]
    assert len({line.get_color() for line in ax.lines}) == 4 and (ax.get_xlabel(), ax.get_ylabel()) == (
        "month",
        "count",
    )
    assert list(ax.lines[-1].get_xdata()) == list(pd.to_datetime(["2024-04-30", "2024-05-31"]))
    np.testing.assert_allclose(
        ax.collections[0].get_paths()[0].vertices[:, 1].min(), np.exp(past.quantiles["log"].min()), rtol=1e-5
    )


def test_pairs_show_each_pair_of_parameters(ax, rng):
    draws = {"a": rng.normal(size=40), "b": rng.normal(size=(40, 2))}
    grid = jb.plot.pairs(draws, truth={"a": 0.0, "b": [1, 2]})
    np.testing.assert_allclose(grid[2, 0].collections[0].get_offsets(), np.stack([draws["a"], draws["b"][:, 1]], 1))
    assert (grid[2, 0].get_xlabel(), grid[2, 0].get_ylabel()) == ("a", "b[1]")


def test_a_station_is_drawn_by_name_with_its_own_readings_and_truth(ax, key, rng):
    ys, members = (pd.DataFrame(rng.normal(size=(rows, 2)), columns=["north", "south"]) for rows in (4, 20))
    model = jb.Model(jb.GaussianDynamics(identity, std=1.0), jb.GaussianObservation(identity, std=1.0))
    result = jb.assimilate(jb.ETKF(), model, ys, members, key=key)
    jb.plot.tracks(result, coordinate="south", observations=ys, truth=2 * ys.iloc[:, ::-1], ax=ax)
    drawn = [line.get_ydata() for line in ax.lines]
    np.testing.assert_allclose(drawn, [ys["south"], 2 * ys["south"], result.mean[:, 1]])
    assert ax.get_ylabel() == "south"
    with pytest.raises(ValueError, match="`coordinate`: got 'west'.*north, south"):
        jb.plot.tracks(result, coordinate="west")


@pytest.mark.slow
def test_smoothed_observations_are_drawn_as_the_past(key):
    model = jb.Model(jb.GaussianDynamics(lambda x: x, std=1.0), jb.GaussianObservation(lambda x: x, std=1.0))
    past = jb.smooth(jb.ETKF(), model, [0.0, None, 1.0], np.linspace(-1, 1, 9), key=key)
    assert [line.get_label() for line in jb.plot.tracks(past.observations).lines] == ["past"]
