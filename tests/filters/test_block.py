import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import identity
from quantities import towns
from scipy import stats

import jensbf as jb

STILL = jb.GaussianDynamics(identity, std=0)


@pytest.mark.long
@pytest.mark.optimised
def test_thirty_towns_have_the_forward_algorithms_answers(key, rng):
    case = towns(rng)
    past = jb.smooth(jb.BlockParticleFilter(), case.model, case.ys, case.members(rng, 2000), key=key)
    assert abs(past.filtered.log_likelihood.sum() - case.judge.log_likelihood) < 3
    assert past.filtered.state.ensemble.dtype == np.int32
    for found, exact in ((past.filtered, case.judge.present), (past, case.judge.past)):
        assert max(exact.misses(np.asarray(found.mean), np.asarray(found.std))) < 0.6


def test_each_block_has_its_own_weights_and_keeps_its_members_whole(key, rng):
    members = {"a": rng.normal(size=(500, 3)), "b": rng.normal(size=(500, 2))}
    filter = jb.BlockParticleFilter({"a": ["x", "y", "x"], "b": ["y", "x"]}, ["y", "x", "x"])
    observation = jb.GaussianObservation(lambda s: jnp.stack([s["a"][1], s["a"][0], s["b"][1]]), std=[1, 2, 1])
    result = jb.assimilate(filter, jb.Model(STILL, observation), [[0.5, 1, np.nan]], members, key=key)
    of_y, of_x = stats.norm.pdf(0.5, members["a"][:, 1], 1), stats.norm.pdf(1, members["a"][:, 0], 2)
    assert result.log_likelihood[0] == pytest.approx(np.log(of_x.mean() * of_y.mean()), abs=1e-4)
    expected = [weights @ members["b"][:, i] / weights.sum() for i, weights in enumerate((of_y, of_x))]
    np.testing.assert_allclose(result.mean["b"][0], expected, atol=1e-5)
    before, after = (
        {*zip(*np.float32([s["a"][:, 2], s["b"][:, 1]]), strict=True)} for s in (members, result.state.ensemble)
    )
    assert after < before


@pytest.mark.slow
def test_blocks_that_are_tightly_coupled_are_doubted(key):
    shared = jb.Dynamics(lambda x, key: jnp.full(4, jax.random.normal(key)))
    model = jb.Model(shared, jb.GaussianObservation(identity, std=1))
    with pytest.warns(jb.ReliabilityWarning, match="join those blocks"):
        jb.assimilate(jb.BlockParticleFilter(), model, np.full((2, 4), 1.5), np.zeros((500, 4)), key=key)


@pytest.mark.parametrize(
    ("labels", "observation", "message"),
    [
        ((), jb.Likelihood(lambda y, x: -((y - x) ** 2).sum()), "per_component=True"),
        ((), jb.GaussianObservation(identity, cov=np.eye(3) + 1), "independent per component"),
        ((pd.Series(list("xyz"), list("cba")),), jb.GaussianObservation(identity, std=1), "not matched by label"),
        (([0, 1],), jb.GaussianObservation(identity, std=1), "expected 2 entries on its first axis"),
        (([0, 1, 1], [0, 1, 2]), jb.GaussianObservation(identity, std=1), "would move nothing"),
    ],
)
def test_what_has_no_blocks_is_refused(labels, observation, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        jb.assimilate(
            jb.BlockParticleFilter(*labels), jb.Model(STILL, observation), np.ones((1, 3)), np.eye(3), key=key
        )


@pytest.mark.long
def test_infer_finds_what_the_towns_share(key, rng):
    ys, draws = 0.7 + 2**0.5 * rng.normal(size=(6, 12)), rng.normal(size=300)

    def build(level, key):
        dynamics = jb.Dynamics(lambda x, key: level + jax.random.normal(key, (12,)))
        return jb.Model(dynamics, jb.GaussianObservation(identity, std=1)), np.zeros((300, 12))

    found = jb.infer(jb.BlockParticleFilter(), build, ys, draws, log_prior=lambda level: -(level**2) / 2, key=key).draws
    precision = 1 + ys.size / 2
    assert abs(found.mean() - ys.sum() / 2 / precision) < 0.06 and found.std() == pytest.approx(
        precision**-0.5, rel=0.25
    )
