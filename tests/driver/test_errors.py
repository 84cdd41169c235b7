import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import identity, ring

import jensbf as jb

# A dozen members keep these quick, and their weights do collapse.
pytestmark = pytest.mark.filterwarnings("ignore:The weights collapsed", "ignore:Resampling has left")


def run(filter=None, step=identity, observation=None, ys=None, ensemble=None, std=1.0, **options):
    model = jb.Model(jb.GaussianDynamics(step, std=std), observation or jb.GaussianObservation(identity, std=1))
    ys = np.zeros((5, 6)) if ys is None else ys
    ensemble = np.arange(48.0).reshape(8, 6) / 48 if ensemble is None else ensemble
    return jb.assimilate(filter or jb.EnSBF(), model, ys, ensemble, **{"key": jax.random.key(0)} | options)


LIKELIHOOD = jb.Likelihood(lambda y, x: -((y - x) ** 2).sum())
CORRELATED = jb.GaussianObservation(identity, cov=np.eye(6) + 0.5)
SPARSE = jb.GaussianObservation(lambda x: x[::2], std=1)
BAD_CALLS = {
    r"got shape \(6, 5\), expected \(cycles, 6\).*transposed": lambda: run(ys=np.zeros((6, 5))),
    r"expected \(cycles, 8\).*leading axis": lambda: run(ensemble=np.zeros((6, 8))),
    r"`step` returned the wrong shape: got \(5,\), expected .*\(6,\)": lambda: run(step=lambda x: x[1:]),
    r"`step` failed.*": lambda: run(step=lambda x: jnp.eye(3) @ x),
    r"`log_prob` returned the wrong shape": lambda: run(observation=jb.Likelihood(lambda y, x: x)),
    r"at least 2 members": lambda: run(ensemble=np.zeros((1, 6))),
    r"`ensemble`: got NaN": lambda: run(ensemble=np.full((3, 6), np.nan)),
    r"`std`: got -1, expected .*non-negative": lambda: run(std=-1),
    r"`std`: got shape \(2,\), expected": lambda: run(std=[1, 2]),
    r"`std`: got 0, expected .*positive": lambda: jb.GaussianObservation(identity, std=0),
    r"smallest eigenvalue -1, expected a positive definite": lambda: jb.GaussianDynamics(
        identity, cov=[[1, 2], [2, 1]]
    ),
    r"asymmetric": lambda: jb.GaussianObservation(identity, cov=[[1, 0.5], [0, 1]]),
    r"Got both": lambda: jb.GaussianObservation(identity, std=1, cov=np.eye(1)),
    r"infinite value at index \[0, 0\]": lambda: run(ys=np.full((5, 6), np.inf)),
    r"rectangular array of real numbers": lambda: run(ys=["a", "b"]),
    r"at least one cycle": lambda: run(ys=np.zeros((0, 6))),
    r"EnKF needs .* got Likelihood": lambda: run(jb.EnKF(), observation=LIKELIHOOD),
    r"HybridBridge needs .* got Likelihood": lambda: run(jb.HybridBridge(), observation=LIKELIHOOD),
    r"LETKF needs noise that is independent": lambda: run(jb.LETKF(ring(6)), observation=CORRELATED),
    r"got 3, expected 6. HybridBridge and LETKF": lambda: run(jb.LocalEnSBF(), observation=SPARSE, ys=np.zeros((5, 3))),
    r"`bridge_radius` is wider than the grid": lambda: run(jb.LocalEnSBF(bridge_radius=3)),
    r"`likelihood_radius`: got -1": lambda: jb.LocalEnSBF(likelihood_radius=-1),
    r"`state_coords`: got 7 positions, expected 6": lambda: run(jb.LETKF(ring(7))),
    r"`obs_coords`: got 3 positions, expected 6": lambda: run(jb.HybridBridge(ring(6, stride=2))),
    r"`half_width`: got -2": lambda: ring(6, -2),
    r"`temperature` changes .* sampler=\"euler\"": lambda: jb.EnSBF(temperature=2),
    r"`temperature` changes": lambda: jax.vmap(lambda value: jb.EnSBF(temperature=value))(jnp.ones(2)),
    r"`clip` changes": lambda: jb.EnSBF(clip=5),
    r"`sampler`: got 'rk4'": lambda: jb.EnSBF(sampler="rk4"),
    r"expected at least the 8 members": lambda: run(jb.EnSBF(samples=4)),
    r"needs the dynamics": lambda: jb.analyze(
        jb.EnSBF(proposal="optimal"), SPARSE, np.eye(4), [0, 0], key=jax.random.key(0)
    ),
    r"the class EnKF itself": lambda: run(jb.EnKF),
    r"`key`: got 0": lambda: run(key=0),
    r"leading axis of 5 cycles": lambda: run(inputs=np.zeros(4)),
    r"With `inputs=`, every user function": lambda: run(inputs=np.zeros(5)),
    r"`step` cannot be traced.*jensbf.external": lambda: run(step=lambda x: np.sin(x)),
    r"`save`: got 'members'": lambda: run(save="members"),
    r"do not belong to this EnSBF": lambda: run(ensemble=run(jb.ParticleFilter()).state),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD_CALLS[message]()


def poisoned(stage, inputs, **options):
    def part(name):
        return lambda x, u: x + u if name == stage else x

    observation = jb.GaussianObservation(part("observation"), std=1)
    return run(jb.EnKF(), part("forecast"), observation, inputs=inputs, constrain=part("constraint"), **options)


POISON = jnp.array([0, 0, jnp.nan, 0, 0])


@pytest.mark.parametrize("stage", ["forecast", "observation", "constraint"])
def test_divergence_names_cycle_and_stage_and_keeps_the_past(stage):
    with pytest.raises(jb.DivergenceError, match=f"cycle 2, in the {stage} stage.*throw=False"):
        poisoned(stage, POISON)
    failed, good = poisoned(stage, POISON, throw=False), poisoned(stage, jnp.zeros(5))
    assert (failed.status.stage, failed.status.cycle, failed.state.cycle) == (stage, 2, 2)
    np.testing.assert_array_equal(failed.mean[:2], good.mean[:2])
    assert np.isnan(failed.mean[2:]).all()
    np.testing.assert_allclose(failed.state.ensemble.mean(0), good.mean[1], atol=1e-6)


@pytest.mark.slow
def test_divergence_under_transformations():
    inputs = jnp.stack([POISON, jnp.zeros(5)])
    batch = jax.vmap(lambda u: poisoned("forecast", u, throw=False))(inputs)
    assert batch.status.ok.tolist() == [False, True] and np.isfinite(batch.mean[1]).all()
    with pytest.raises(Exception, match="cycle 2, in the forecast stage"):
        jax.jit(jax.vmap(lambda u: poisoned("forecast", u).mean))(inputs).block_until_ready()


@pytest.mark.slow
def test_a_traced_setting_out_of_range_fails_the_run():
    stages = jax.vmap(lambda value: run(jb.ETKF(inflation=value), throw=False).status)(jnp.array([1.0, -1.0])).stage
    assert stages.tolist() == ["ok", "analysis"]


def test_an_impossible_observation_is_reported():
    with pytest.raises(jb.DivergenceError, match="cycle 0, in the observation stage"):
        run(observation=jb.Likelihood(lambda y, x: -jnp.inf * jnp.ones(())))


def test_simulate_reports_a_blow_up(key):
    model = jb.Model(jb.GaussianDynamics(lambda x: x * 1e10, std=0), jb.GaussianObservation(identity, std=1))
    with pytest.raises(jb.DivergenceError, match="cycle 3, in the forecast"):
        jb.simulate(model, 1.0, cycles=9, key=key)
