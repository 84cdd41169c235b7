import numpy as np
import pytest
from oracles import identity
from scipy.special import softmax

import jensbf as jb


def transcription(members, y, std, steps, paired, rng):
    z = rng.normal(size=members.shape)
    z = (z - z.mean()) / z.std(ddof=1)
    for t in 1 - np.arange(steps) / steps:
        alpha, variance = 1 - 0.5 * t, 0.025 + 0.975 * t
        f = -0.5 / alpha
        g2 = 0.975 - 2 * f * variance
        target = members if paired else softmax(-((z[:, None] - alpha * members) ** 2) / (2 * variance), 1) @ members
        score = -(z - alpha * target) / variance + (1 - t) * (y - z) / std**2
        z = z - (f * z - g2 * score) / steps + np.sqrt(g2 / steps) * rng.normal(size=z.shape)
    return z


@pytest.mark.parametrize("batch_size", [1, None])
@pytest.mark.long
def test_ensf_has_the_law_of_its_transcription(batch_size, key, rng):
    members = 1 + rng.normal(size=1500)
    expected = transcription(members, 2.5, 0.7, 40, batch_size == 1, rng)
    posterior = jb.analyze(
        jb.EnSF(steps=40, batch_size=batch_size), jb.GaussianObservation(identity, std=0.7), members, 2.5, key=key
    )
    np.testing.assert_allclose([posterior.mean(), posterior.std()], [expected.mean(), expected.std()], atol=0.05)


@pytest.mark.slow
def test_a_mini_batch_lies_between_one_member_and_all(key, rng):
    members, observation = rng.normal(size=600), jb.GaussianObservation(identity, std=1)
    means = [jb.analyze(jb.EnSF(batch_size=size), observation, members, 2.0, key=key).mean() for size in (1, 3, 600)]
    assert means[0] + 0.1 < means[1] < means[2] - 0.1
