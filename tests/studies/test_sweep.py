import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import identity, ring
from scipy import stats

import jensbf as jb


def experiment(h=identity):
    model = jb.Model(jb.GaussianDynamics(jb.models.Lorenz96(), std=0.1), jb.GaussianObservation(h, std=1))
    return jb.Experiment(model, np.full(8, 8.0), cycles=20, burn_in=5, members=10, spin_up=30)


@pytest.mark.long
def test_scores_equal_direct_runs_whatever_the_batches(key):
    twin, grid = experiment(), {"inflation": [1.0, 1.1], "model.observation.std": [1, 2]}
    scores = jb.sweep({"a": jb.ETKF(), "b": (jb.EnSBF(), 30)}, twin, grid=grid, trials=3, batch_size=5, key=key)
    assert [(row.filter, row.members) for row in scores] == [("a", 10)] * 4 + [("b", 30)] * 2
    row = scores.select("a", inflation=1.1, **{"model.observation.std": 2})[0]
    model, direct = eqx.tree_at(lambda own: own.observation.std, twin.model, jnp.array(2.0)), []
    for trial in range(3):
        trial_key = jax.random.fold_in(key, trial)
        truth, ys, ensemble = twin.draw(trial_key)
        np.testing.assert_array_equal(ys, twin.draw(trial_key, members=30)[1])
        result = jb.assimilate(jb.ETKF(inflation=1.1), model, ys, ensemble, key=trial_key)
        direct.append(float(jb.metrics.rmse(result.mean, truth)[5:].mean()))
    np.testing.assert_allclose(row.trial_rmse, direct, rtol=1e-3)
    np.testing.assert_allclose(
        row.rmse + row.interval, stats.t.interval(0.95, 2, np.mean(direct), stats.sem(direct))[1], rtol=1e-2
    )
    assert f"{scores.best().rmse:#.3g} ±" in str(scores)


@pytest.mark.long
def test_one_compilation_serves_a_grid_and_a_rewritten_lambda(key, compilations):
    for values in ([1.0, 1.1], [1.0, 1.1, 1.2, 1.3]):
        compilations.clear()
        jb.sweep(jb.EnKF(), experiment(lambda x: x), grid={"inflation": values}, trials=2, batch_size=2, key=key)
    assert not compilations


@pytest.mark.long
def test_static_and_nested_settings(key):
    scores = jb.sweep(
        jb.LETKF(ring(8)), experiment(), grid={"localization.half_width": [0.4, 2], "members": [6]}, trials=2, key=key
    )
    assert scores[0].members == 6 and scores[0].rmse != scores[1].rmse
    with pytest.raises(ValueError, match="which no filter has"):
        jb.sweep(jb.EnKF(), experiment(), grid={"inflaton": [1]}, key=key)
    with pytest.raises(ValueError, match="`inflation`: got -1"):
        jb.sweep(jb.EnKF(), experiment(), grid={"inflation": [-1]}, key=key)


@pytest.mark.long
def test_diverged_trials_are_counted_and_left_out_of_the_mean(key):
    sane, wild = jb.sweep(jb.EnKF(), experiment(), grid={"inflation": [1.1, 1e6]}, trials=4, key=key)
    assert (sane.diverged, wild.diverged) == (0, 4)
    scores = jb.sweep(jb.EnKF(inflation=1.1), experiment(), trials=4, lost_above=np.median(sane.trial_rmse), key=key)
    assert "2/4" in str(scores)
    np.testing.assert_allclose(scores[0].rmse, np.sort(sane.trial_rmse)[:2].mean(), rtol=1e-3)
