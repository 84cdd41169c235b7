import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import identity, paper_local_drift
from scipy import special

import jensbf as jb
from jensbf._base.kernels.draws import normal, stream_key
from jensbf.bridge import _softmax

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize(
    ("members", "grid", "radii", "periodic"),
    [
        (6, (9,), (0, 2), (True,)),
        (6, (9,), (2, 3), (False,)),
        pytest.param(53, (7,), (1, 0), (True,), marks=pytest.mark.long),
        pytest.param(9, (5, 6), (1, 2), (True, False), marks=pytest.mark.long),
        pytest.param(4, (3, 4, 3), (1, 1), (False, True, True), marks=pytest.mark.long),
    ],
)
def test_the_filter_equals_the_papers_formulas_step_by_step(members, grid, radii, periodic, key, rng):
    forecast, y, steps = 2 + rng.normal(size=(members, *grid)), 2 + rng.normal(size=grid), 4
    y[rng.uniform(size=grid) < 0.3] = np.nan
    filter = jb.LocalEnSBF(
        steps=steps, likelihood_radius=radii[0], bridge_radius=radii[1], periodic=periodic, temperature=1.5
    )
    posterior = jb.analyze(filter, jb.GaussianObservation(identity, std=0.8), forecast, y, key=key)

    x = np.broadcast_to(forecast.mean(0), forecast.shape).copy()
    for n, noise_key in enumerate(jax.random.split(stream_key(key, b"once"), steps)):
        drift = paper_local_drift(n / steps, x, forecast, ((forecast - y) / 0.8) ** 2, radii, periodic, 1.5)
        x = x + drift / steps + np.asarray(normal(noise_key, x.shape, jnp.float32)) / steps**0.5
    np.testing.assert_allclose(posterior, x, atol=1e-4)


def test_the_accelerator_form_of_the_time_index_is_the_same_number():
    from jensbf.bridge._local import _keep_threads

    exported = {
        name: jax.export.export(jax.jit(_keep_threads), platforms=[name])(3.0).mlir_module() for name in ("cpu", "cuda")
    }
    assert "sort" in exported["cpu"] and "sort" not in exported["cuda"]
    assert [float(_keep_threads(jnp.float32(n))) for n in range(3)] == [0, 1, 2]


@pytest.mark.parametrize("weigh", [_softmax._weigh, _softmax._weigh_on_cpu])
@pytest.mark.parametrize("scale", [0.1, 10, 1e4, 1e30])
def test_both_forms_of_the_softmax_equal_scipys(weigh, scale, rng):
    logits, values = (rng.normal(size=(2, 7, 500)) * [[[scale]], [[1]]]).astype(np.float32)
    logits[0, :100], logits[3, -1] = -np.inf, np.nan
    natural = logits.astype(float) * np.log(2)
    mean = jax.jit(lambda logits, values: _softmax._mean(weigh, list(logits), list(values)))(logits, values)
    np.testing.assert_allclose(mean, (special.softmax(natural, 0) * values).sum(0), atol=2e-5)
    total = jax.jit(lambda logits: _softmax._log_total(weigh, list(logits)))(logits)
    np.testing.assert_allclose(total, special.logsumexp(natural, 0) / np.log(2), rtol=1e-6, atol=1e-5)
