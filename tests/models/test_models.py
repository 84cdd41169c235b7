import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import jensbf as jb


def lorenz96(t, x):
    return np.array([(x[(i + 1) % len(x)] - x[i - 2]) * x[i - 1] - x[i] + 6 for i in range(len(x))])


def lorenz63(t, x):
    return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]


@pytest.mark.parametrize(
    ("model", "tendency", "size"),
    [
        (jb.models.Lorenz96(forcing=6, dt=0.01, steps=30), lorenz96, 7),
        (jb.models.Lorenz63(steps=30), lorenz63, 3),
        (jb.models.DoubleWell(dt=0.01, steps=30, method="rk4"), lambda t, x: 4 * x - 4 * x**3, 1),
    ],
)
def test_against_scipy(model, tendency, size, rng):
    x = 2 * rng.normal(size=size)
    np.testing.assert_allclose(model(x), solve_ivp(tendency, (0, 0.3), x, rtol=1e-10, atol=1e-10).y[:, -1], atol=3e-4)


def test_euler_and_euler_maruyama(key, rng):
    x = rng.normal(size=5)
    model = jb.models.Lorenz96(forcing=6, dt=0.04, method="euler")
    np.testing.assert_allclose(model(x), x + 0.04 * lorenz96(0, x), atol=1e-6)
    members = jb.forecast(jb.Dynamics(jb.models.EulerMaruyama(model, diffusion=0.5)), np.tile(x, (4000, 1)), key=key)
    np.testing.assert_allclose([members.mean(0), members.std(0)], [model(x), np.full(5, 0.1)], atol=0.006)


@pytest.mark.parametrize(("double", "tolerance"), [(False, 1e-4), (True, 1e-6)])
def test_kuramoto_sivashinsky_against_an_implicit_float64_solution(double, tolerance):
    length, size = 22.0, 48
    x = length * np.arange(size) / size
    start = np.cos(2 * np.pi * x / length) + 0.5 * np.sin(4 * np.pi * x / length + 1)
    k = 2j * np.pi * np.fft.fftfreq(size, length / size)

    def tendency(t, u):
        first, second, fourth = (np.fft.ifft(k**order * np.fft.fft(u)).real for order in (1, 2, 4))
        return -second - fourth - u * first

    expected = solve_ivp(tendency, (0, 5), start, method="Radau", rtol=1e-9, atol=1e-10).y[:, -1]
    with jax.enable_x64(double):
        model = jb.models.KuramotoSivashinsky(size=size, length=length, dt=0.025, steps=200)
        np.testing.assert_allclose(model(start), expected, atol=tolerance)


def test_an_ode_over_a_pytree_with_inputs_and_uneven_steps():
    step = jb.models.ODE(lambda x, u: {"q": x["p"], "p": -u["k"] * x["q"]}, dt=lambda u: u["gap"] / 20, steps=20)
    end = step({"q": 1, "p": 0}, {"k": 4.0, "gap": 0.7})
    np.testing.assert_allclose([end["q"], end["p"]], [np.cos(1.4), -2 * np.sin(1.4)], atol=1e-5)
    with pytest.raises(ValueError, match="`rhs` returned the wrong shape"):
        jb.models.ODE(lambda x: x[:2], dt=0.1)(np.ones(3))


@pytest.mark.optimised
@pytest.mark.slow
def test_binomial_draws_have_their_law(key):
    n = np.array([0, 1, 7, 40, 762, 762, 300, 10**5, 9, 10**9, 3 * 10**8, 900])
    p = np.array([0.3, 0.5, 0.9, 0.5, 1e-3, 0.2, 1.0, 0.1, 0.0, 1e-6, 1e-7, 0.5])
    draws = np.asarray(jax.jit(jax.vmap(lambda own: jb.models.binomial(own, n, p)))(jax.random.split(key, 20_000)))
    for column, law in zip(draws.T, map(stats.binom, n, p), strict=True):
        values, counts = np.unique(column, return_counts=True)
        assert np.abs(counts.cumsum() / 20_000 - law.cdf(values)).max() < 0.014 and law.pmf(values).min() > 1e-9
    assert np.isnan(jb.models.binomial(key, [-1, 5], [0.5, 1.5])).all()


@pytest.mark.optimised
@pytest.mark.parametrize("method", ["euler", "rk4"])
def test_an_ode_keeps_increments_below_the_states_rounding(method):
    day = jb.models.ODE(lambda x: 2e-7 + 0 * x, dt=60.0, steps=1440, method=method)
    assert abs(float(jax.jit(lambda x: day(x))(290.0)) - 290 - 2e-7 * 86400) < 4e-5
