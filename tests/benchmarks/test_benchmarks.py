import dataclasses

import jax
import numpy as np
import pytest
from oracles import some_slow

import jensbf as jb

pytestmark = pytest.mark.optimised


@pytest.mark.slow
@pytest.mark.parametrize("name", some_slow(jb.benchmarks.names(), "example4_d4", mark=pytest.mark.long))
def test_every_filter_fits_its_set_up(name, key):
    benchmark = jb.benchmarks.get(name)
    twin = benchmark.experiment
    twin = dataclasses.replace(twin, cycles=3, burn_in=0, inputs=None if twin.inputs is None else twin.inputs[:3])
    for members in {tuned.members for tuned in benchmark.filters.values()}:

        def run(members=members):
            _, ys, ensemble = twin.draw(key, members=members)
            chosen = [tuned.filter for tuned in benchmark.filters.values() if tuned.members == members]
            return [jb.assimilate(each, twin.model, ys, ensemble, key=key, inputs=twin.inputs).mean for each in chosen]

        expected = {(twin.cycles, *leaf.shape) for leaf in jax.tree.leaves(twin.x0)}
        assert {mean.shape for mean in jax.tree.leaves(jax.eval_shape(run))} == expected


@pytest.mark.slow
def test_members_from_the_climate_know_nothing_of_the_truth(key):
    model = jb.Model(jb.GaussianDynamics(lambda x: 0.8 * x, std=0.6), jb.GaussianObservation(lambda x: x, std=1))
    twin = jb.Experiment(model, np.full(200, 9.0), cycles=1, members=100, spin_up=50, spacing=3)
    truth, _, members = map(np.asarray, twin.draw(key))
    np.testing.assert_allclose(
        [members.mean(), members.var(), (members[1:] * members[:-1]).mean()], [0, 1, 0.8**3], atol=0.05
    )
    assert abs(truth.var() - 1) < 0.3 and np.abs(members @ truth[0] / 200).max() < 0.3
    with pytest.raises(ValueError, match="`centre=` and `spacing=`"):
        jb.Experiment(model, np.zeros(2), cycles=1, members=5, spacing=3, centre=0.0)


@pytest.mark.slow
def test_a_climate_that_blows_up_is_named(key):
    model = jb.Model(jb.GaussianDynamics(lambda x: 100 * x, std=0), jb.GaussianObservation(lambda x: x, std=1))
    with pytest.raises(jb.DivergenceError, match="non-finite by member 1, with `spacing=12`"):
        jb.Experiment(model, np.ones(2), cycles=1, members=5, spacing=12).draw(key)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("l63", "EnKF"),
        ("l63", "ETKF"),
        ("l63", "ParticleFilter"),
        ("l96_standard", "EnKF"),
        ("l96_standard", "ETKF"),
        ("l96_standard", "LETKF 7"),
    ],
)
def test_baselines_reach_their_reference_scores(name, label, key):
    benchmark = jb.benchmarks.get(name)
    assert np.median(benchmark.run(label, trials=9, key=key)[0].trial_rmse) < 1.1 * benchmark.filters[label].reference


@pytest.mark.long
def test_example5_at_a_small_size(key):
    assert jb.benchmarks.get("example5_l96", size=100).run("LocalEnSBF", trials=3, key=key)[0].rmse < 0.22
