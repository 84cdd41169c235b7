"""Rearrange the labelled arguments of a call: the result is the same, or a message names the argument."""

import dataclasses
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_same

import jensbf as jb

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=11, name="time")
SITES, SENSORS, DRIVERS = ["a", "b", "c"], ["north", "east", "south", "west"], ["rain", "sun"]
SEEN = jnp.asarray(RNG.normal(size=(4, 3)), jnp.float32)
CLEAN = {
    "ys": xr.DataArray(RNG.normal(size=(8, 4)), {"time": DAYS[:8], "sensor": SENSORS}),
    "ensemble": xr.DataArray(RNG.normal(size=(12, 3)), {"site": SITES}, ("member", "site"), attrs={"units": "m"}),
    "inputs": xr.DataArray(RNG.normal(size=(11, 2)) / 5, {"time": DAYS, "driver": DRIVERS}),
    "noise": xr.DataArray([0.3, 0.5, 0.8], {"site": SITES}),
    "std": xr.DataArray([1.0, 1.5, 2, 3], {"sensor": SENSORS}),
}


def model_of(noise=CLEAN["noise"], std=CLEAN["std"]):
    return jb.Model(
        jb.GaussianDynamics(lambda x, u: 0.8 * x + u[0] - 2 * u[1], std=noise),
        jb.GaussianObservation(lambda x, u: SEEN @ x, std=std),
    )


def rearranged(array, rng, fixed=()):
    """Shuffled or flipped along each labelled dimension, and transposed or made a pandas object."""
    for dim in set(array.indexes) - set(fixed):
        size = array.sizes[dim]
        array = array.isel({dim: rng.permutation(size) if rng.random() < 0.7 else slice(None, None, -1)})
    return array.to_pandas() if rng.random() < 0.5 else array.transpose(*rng.permutation(array.dims))


def run(ys=CLEAN["ys"], start=CLEAN["ensemble"], model=None, inputs=CLEAN["inputs"], call=jb.assimilate, **options):
    return call(jb.ETKF(), model or model_of(), ys, start, key=KEY, inputs=inputs, **options)


def streamed(*arguments, **options):
    return jb.stream(*arguments, chunk=3, progress=False, **options)


@pytest.fixture
def whole():
    plain = {name: each.to_numpy() for name, each in CLEAN.items()}
    model = model_of(plain["noise"], plain["std"])
    result = run(plain["ys"], plain["ensemble"], model, plain["inputs"][:8])
    return result, jb.predict(model, result.state, 3, key=KEY, inputs=plain["inputs"][8:])


@pytest.mark.parametrize("seed", range(6))
def test_a_run_in_rearranged_batches_is_the_plain_run(seed, whole):
    rng, (expected, future) = np.random.default_rng(seed), whole

    def model():
        return model_of(rearranged(CLEAN["noise"], rng), rearranged(CLEAN["std"], rng))

    # The first batch says in which order the functions take the sensors, the state and the inputs' columns.
    state, means, cuts = rearranged(CLEAN["ensemble"], rng, ["site"]), [], [0, *np.sort(rng.permutation(7)[:3]) + 1, 8]
    for start, stop in zip(cuts, cuts[1:], strict=False):
        ys = rearranged(CLEAN["ys"][start:stop], rng, ["time"] + ["sensor"] * (not start))
        inputs = rearranged(CLEAN["inputs"], rng, ["driver"] * (not start))
        result = run(ys, state, model(), inputs, call=(jb.assimilate, streamed)[rng.integers(2)])
        state, means = result.state, [*means, result.mean]
        assert list(result.components) == SENSORS and result.time.equals(DAYS[start:stop])
    ahead = jb.predict(model(), state, 3, key=KEY, inputs=rearranged(CLEAN["inputs"], rng))
    assert_same(np.vstack(means), expected.mean, atol=1e-5)
    assert_same((ahead.mean, ahead.observations.std), (future.mean, future.observations.std), atol=1e-5)
    assert ahead.time.equals(DAYS[8:]) and list(ahead.observations.components) == SENSORS


@pytest.mark.parametrize("name", CLEAN)
def test_other_labels_are_named_with_their_argument(name):
    first, given = run(CLEAN["ys"][:4]), CLEAN | {"ys": CLEAN["ys"][4:]}
    dim, given["std"] = given[name].dims[-1], 1.0 if name == "ys" else given["std"]
    given[name] = given[name].assign_coords({dim: ["odd", *given[name][dim].values[1:]]})
    start = dataclasses.replace(first.state, ensemble=given["ensemble"]) if name == "ensemble" else first.state
    with pytest.warns(jb.ReliabilityWarning, match=f"`{name.replace('noise', 'std')}`.* lacks .* odd"):
        run(given["ys"], start, model_of(given["noise"], given["std"]), given["inputs"])


STATIONS = {
    "numbers, and the same as text": lambda ys: (
        ys.assign_coords(sensor=[0, 5, 9, 101]).to_pandas().rename_axis(columns=None)
    ),
    "coordinates beside a bare dimension": lambda ys: ys.drop_vars("sensor").assign_coords(
        country=("sensor", list("ppqq")), lat=("sensor", np.arange(4.0)), name=("sensor", SENSORS)
    ),
}


@pytest.mark.parametrize("form", STATIONS)
def test_stations_are_known_however_a_file_names_them(form, whole):
    ys, model = STATIONS[form](CLEAN["ys"]), model_of(std=CLEAN["std"].values)
    later = ys[4:].iloc[:, ::-1].rename(columns=str) if hasattr(ys, "iloc") else ys[4:, ::-1]
    assert_same(run(later, run(ys[:4], model=model).state, model).mean, whole[0].mean[4:], atol=1e-5)


def test_hours_from_zero_are_times_and_not_row_numbers(whole):
    ys, inputs = (CLEAN[name].to_pandas().set_axis(6 * np.arange(len(CLEAN[name]))) for name in ("ys", "inputs"))
    assert_same(run(ys, inputs=inputs[::-1]).mean, whole[0].mean, atol=1e-5)


def test_a_sensor_that_is_gone_and_dates_that_inputs_lack_are_named():
    first, plain = run(CLEAN["ys"][:4]), model_of(std=1.0)
    with pytest.raises(ValueError, match="`ys`.* lacks west"):
        run(CLEAN["ys"][4:, :3], first.state, plain)
    with pytest.raises(ValueError, match="`inputs`.* lacks 2024-01-08"):
        run(inputs=CLEAN["inputs"][:7])


def test_readings_named_like_the_state_in_another_order_are_queried():
    model = jb.Model(jb.GaussianDynamics(lambda x: x, std=1.0), jb.GaussianObservation(lambda x: x, std=1.0))
    with pytest.warns(jb.ReliabilityWarning, match="`ys` has the labels of the state in another order"):
        run(pd.DataFrame(0.0, DAYS[:2], SITES[::-1]), model=model, inputs=None)


def test_single_steps_and_twins_match_their_labels(rng):
    plain, inputs = model_of(CLEAN["noise"].values, CLEAN["std"].values), CLEAN["inputs"].values
    model, members = model_of(CLEAN["noise"][::-1]), CLEAN["ensemble"]
    for call in (
        lambda model, members: jb.forecast(model.dynamics, members, key=KEY, inputs=inputs[0]),
        lambda model, members: jb.simulate(model, members[0], 11, key=KEY, inputs=inputs),
    ):
        assert_same(call(model, members), call(plain, members.values))
    twin = jb.Experiment(model, members[0], spread=CLEAN["noise"][::-1], cycles=11, members=4, inputs=inputs)
    assert_same([twin.model.dynamics.std, twin.spread], [plain.dynamics.std] * 2)


def test_leaves_are_matched_by_name_and_by_member():
    levels = pd.DataFrame(0.0, list("pqr"), ["high", "low"])
    members = {"level": levels, "rate": pd.Series([3.0, 2, 1], list("rqp"))}
    dynamics = jb.GaussianDynamics(lambda x: x, std={"level": pd.Series({"low": 1.0, "high": 0}), "rate": 0})
    moved = jb.forecast(dynamics, members, key=KEY)
    assert moved["rate"].tolist() == [1, 2, 3] and (moved["level"].std(0) > 0).tolist() == [False, True]
    by_name = jb.GaussianDynamics(lambda x: x, std=pd.Series({"b": 1.0, "a": 0}))
    moved = jb.forecast(by_name, {"a": np.zeros(3), "b": np.zeros(3)}, key=KEY)
    assert moved["a"].std() == 0 < moved["b"].std()


def test_a_state_passes_through_transformations_and_a_new_date_compiles_nothing(compilations, whole):
    model, ys, inputs = model_of(CLEAN["noise"][::-1]), CLEAN["ys"].values, CLEAN["inputs"].values

    def step(state, row):
        return run(row[0][None], state, model, row[1][None], throw=False).state, None

    states, jitted = [run(CLEAN["ys"][:stop]).state for stop in (1, 4)], jax.jit(step)
    jitted(states[0], (ys[1], inputs[1]))
    compilations.clear()
    jitted(states[1], (ys[4], inputs[4]))
    run(CLEAN["ys"][4:], states[1])
    assert not compilations
    end = jax.lax.scan(step, states[1], (ys[4:], inputs[4:8]))[0]
    assert_same(end.ensemble, whole[0].state.ensemble, atol=1e-5)
    assert jb.predict(model, end, 3, key=KEY, inputs=CLEAN["inputs"]).time.equals(DAYS[8:])
    batch = jax.tree.map(lambda *each: jnp.stack(each), *states)
    assert jax.vmap(lambda state: state.cycle, (jb.State(0, None, 0, 0),))(batch).tolist() == [1, 4]
    with pytest.raises(ValueError, match="`start`: got a batch"):
        jb.predict(model, batch, 3, key=KEY, inputs=inputs[8:])


def test_a_checkpoint_keeps_the_order_and_the_dates(tmp_path, whole, rng):
    run(CLEAN["ys"][:5], call=streamed, checkpoint=tmp_path)
    ys, members = CLEAN["ys"][:, ::-1], CLEAN["ensemble"][:, ::-1]
    with pytest.raises(jb.CheckpointError, match="its last time is 2024-01-05"):
        later = {"time": DAYS + pd.Timedelta(days=1)}
        inputs = CLEAN["inputs"].assign_coords(later)
        run(ys.assign_coords(time=later["time"][:8]), inputs=inputs, call=streamed, checkpoint=tmp_path)
    resumed = run(ys, members, inputs=CLEAN["inputs"][:, ::-1], call=streamed, checkpoint=tmp_path)
    assert_same(resumed.mean, whole[0].mean, atol=1e-5)
    assert list(resumed.components) == SENSORS


def test_an_iterator_may_refill_its_buffer_and_date_its_rows(whole):
    def refilled(rows):
        buffer = np.empty(rows.shape[1])
        for row in rows:
            buffer[:] = row
            yield buffer

    ys, inputs = CLEAN["ys"].values, CLEAN["inputs"].values
    assert_same(run(refilled(ys), inputs=refilled(inputs), call=streamed).mean, whole[0].mean, atol=1e-5)
    for rows in (iter(CLEAN["ys"]), (row for _, row in CLEAN["ys"].to_pandas().iterrows())):
        assert run(rows, call=streamed).time.equals(DAYS[:8])
    with pytest.warns(jb.ReliabilityWarning, match="`inputs`.* lacks 2024-01-0"):
        run(iter(CLEAN["ys"]), inputs=CLEAN["inputs"][1:], call=streamed)
    with pytest.warns(jb.ReliabilityWarning, match="`inputs`.* lacks 2024-01-0"):
        run(inputs=iter(CLEAN["inputs"][1:]), call=streamed)


def test_the_export_has_the_states_dimensions_and_results_print_numbers(tmp_path):
    members = CLEAN["ensemble"].assign_coords(height=("site", [1.0, 2, 3]))
    result = run(start=members)
    dataset = result.to_xarray()
    assert dataset["mean"].sel(site="b").height == 2 and dataset["std"].units == "m"
    assert dataset["innovation"].sel(obs="east")[0] == result.innovation[0, 1]
    dataset.to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "run.nc"), dataset)
    for each in (result, result.state):
        assert all(part in str(each) for part in ("2024-01-08", "| b ", f"± {result.std[-1, 1]:.2g}"))
    assert f"{result.log_likelihood.sum():.2f}" in str(result)
    assert "a batch of 2 runs" in str(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), result))
    assert "(8, 3)" in str(jax.eval_shape(lambda: result))


def test_what_an_earlier_release_pickled_goes_on(whole):
    result = pickle.loads(pickle.dumps(run(CLEAN["ys"][:4])))
    labels, state = vars(result._labels), vars(result.state)
    axes = (labels["time"], *labels["sensors"].axes)
    labels.clear()
    labels["axes"] = axes
    del state["_carried"], state["_history"]
    old = pickle.loads(pickle.dumps(result))
    assert list(old.to_xarray()["obs"]) == SENSORS and old.time.equals(DAYS[:4])
    with warnings.catch_warnings(action="error"):
        assert_same(run(CLEAN["ys"][4:], old.state).mean, whole[0].mean[4:], atol=1e-5)
