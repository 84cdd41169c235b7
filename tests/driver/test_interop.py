"""Simulators that are not JAX, and pandas and xarray data."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_same, identity

import jensbf as jb


def model_of(step, h=identity):
    return jb.Model(jb.GaussianDynamics(step, std=0.3), jb.GaussianObservation(h, std=1))


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.long
def test_numpy_functions_match_their_jax_twins(batched, key, rng):
    ys, ensemble, inputs = rng.normal(size=(4, 1)), rng.normal(size=(6, 2)), rng.normal(size=(4, 2))
    step = jb.external(lambda x, u: np.sin(x) + u, batched=batched)
    h = jb.external(lambda x, u: x[..., :1] ** 2, shape=1, batched=batched)

    def run(model):
        return jax.vmap(lambda key: jb.assimilate(jb.EnKF(), model, ys, ensemble, key=key, inputs=inputs).mean)(
            jax.random.split(key)
        )

    assert_same(run(model_of(step, h)), run(model_of(lambda x, u: jnp.sin(x) + u, lambda x, u: x[:1] ** 2)), atol=1e-4)


def test_a_random_simulator_gets_a_seeded_generator(key):
    dynamics = jb.Dynamics(jb.external(lambda x, generator: {"n": x["n"] + generator.poisson(4.0)}))
    first, second = (jb.forecast(dynamics, {"n": np.zeros(1000)}, key=key)["n"] for _ in range(2))
    assert_same(first, second)
    np.testing.assert_allclose([first.mean(), first.var()], 4, atol=0.5)


@pytest.mark.slow
def test_a_subprocess_in_a_plain_loop_and_in_the_adapter(key):
    def halve(members):
        code = "import sys; print(*(float(word) / 2 for word in sys.argv[1:]))"
        return np.array(subprocess.check_output([sys.executable, "-c", code, *map(str, members)]).split(), float)

    model = jb.Model(
        jb.GaussianDynamics(jb.external(halve, batched=True), std=0), jb.GaussianObservation(identity, std=1)
    )
    members = start = np.arange(5.0)
    for y in (1.0, 2.0):
        members = jb.analyze(jb.ETKF(), model.observation, halve(members), y, key=key)
    assert_same(jb.assimilate(jb.ETKF(), model, [1.0, 2.0], start, key=key).state.ensemble, members, atol=1e-5)


def test_a_wrong_shape_from_outside_is_named(key):
    with pytest.raises(Exception, match=r"wrong shape: got \(1,\), expected \(2,\)"):
        jb.forecast(jb.GaussianDynamics(jb.external(lambda x: x[:1]), std=0), np.eye(2), key=key)


DAYS = pd.date_range("2020-01-01", periods=3, name="day")


@pytest.mark.parametrize("kind", ["pandas", "xarray", "zoned", "periods"])
@pytest.mark.long
def test_labels_survive_netcdf(kind, key, rng, tmp_path):
    frame = pd.DataFrame([[1, np.nan], [2, 3], [0, 1]], index=DAYS, columns=["north", "south"])
    ys = {
        "pandas": frame,
        "xarray": xr.DataArray(frame),
        "zoned": frame.tz_localize("UTC"),
        "periods": frame.to_period(),
    }[kind]
    ensemble = {"level": rng.normal(size=(9, 2)), "bias": rng.normal(size=9)}
    model = model_of(identity, station_readings)
    result = jb.assimilate(jb.HybridBridge(), model, ys, ensemble, key=key, save="ensemble")
    dataset = result.to_xarray(dims={"level": "site"})
    assert len(result.time) == 3 and (dataset["day"].values == DAYS.values).all()
    assert dataset["mean_level"].dims == ("day", "site") and dataset["saved_ensemble_level"].dims == (
        "day",
        "member",
        "site",
    )
    assert np.isnan(dataset["innovation"].sel(obs="south")[0]) and "bridge_share" in dataset
    np.testing.assert_array_equal(dataset["std_bias"], result.std["bias"])
    dataset.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "run.nc"), dataset)


def station_readings(x):
    return x["level"] + x["bias"]
