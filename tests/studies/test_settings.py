import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import identity, ring

import jensbf as jb
from jensbf._studies.search import Search
from jensbf._studies.settings import lookup, replace


class InHours(eqx.Module):
    dt: float
    rate: float

    def __init__(self, dt, rate):
        self.dt, self.rate = dt / 24, rate


class Derived(eqx.Module):
    rate: float
    factor: float
    scaled: object
    plain: object

    def __init__(self, rate):
        self.rate, self.factor, self.scaled, self.plain = rate, np.exp(-rate), lambda x: rate * x, lambda x: x


class Both(InHours):
    factor: float

    def __init__(self, dt, rate):
        super().__init__(dt, rate)
        self.factor = np.exp(-rate * self.dt)


def test_a_change_converts_nothing_twice_and_what_is_derived_follows():
    assert vars(replace(InHours(6.0, 2.0), {"rate": 3.0})) == {"dt": 0.25, "rate": 3.0}
    assert vars(replace(InHours(6.0, 2.0), {"dt": 0.5})) == {"dt": 0.5, "rate": 2.0}
    changed = replace(first := Derived(1.0), {"rate": 2.0})
    assert (changed.factor, changed.scaled(1), changed.plain) == (np.exp(-2), 2, first.plain)
    with pytest.raises(TypeError, match="Both.__init__ computes `factor`"):
        replace(Both(6.0, 2.0), {"rate": 3.0})


class Rounded(eqx.Module):
    rate: jax.Array
    factor: float

    def __init__(self, rate, dt=0.5):
        self.rate, self.factor = jnp.asarray(rate), np.exp(-float(rate) * dt)


class Unstored(Rounded):
    def __init__(self, rate, dt):
        super().__init__(rate, dt)


class Plain:
    def __init__(self, rate):
        self.rate, self.twice = rate, 2 * rate


def test_derived_fields_follow_or_are_warned_of():
    assert replace(Rounded(0.3), {"rate": 2.0}).factor == np.exp(-1) and replace(Plain(1), {"rate": 2}).twice == 4
    with pytest.warns(jb.ReliabilityWarning, match="'factor'. will not follow `rate`"):
        replace(Unstored(0.3, 1), {"rate": 2.0})


def test_a_change_is_checked_rebuilds_lists_and_keeps_labels():
    with pytest.raises(ValueError, match="`relaxation`: got 2"):
        replace(jb.ETKF(), {"relaxation": 2.0})
    wider = replace(jb.LookBack(jb.LETKF(ring(20, 1.0))), {"filter.localization.half_width": 3.0})
    assert eqx.tree_equal(jax.tree.leaves(wider), jax.tree.leaves(jb.LookBack(jb.LETKF(ring(20, 3.0)))))
    labelled = jb.GaussianObservation(identity, std=pd.Series([1.0, 2.0], ["b", "a"]))
    assert replace(labelled, {"std": jnp.ones(2)})._labels == labelled._labels != ()


FILTERS = [
    jb.EnKF(relaxation=0.0, gross_error=4),
    jb.ETKF(relaxation=1.0, inflation=0.9),
    jb.LETKF(jb.Localization(np.eye(2), np.eye(2), [1.0, 2.0], max_half_width=[2.0, 4.0])),
    jb.HybridBridge(split=0.5, inflation=1.1),
    jb.EnSBF(sampler="euler", diffusion=1.0, clip=3.0),
    jb.EnSF(),
    jb.IEnSF(ring(4)),
    jb.LocalEnSBF(),
    jb.LocalParticleFilter(ring(4), jitter=0.1),
    jb.ParticleFilter(jitter={"a": 0.1}),
]


@pytest.mark.parametrize("filter", FILTERS, ids=lambda filter: type(filter).__name__)
def test_every_setting_declares_the_range_that_its_constructor_accepts(filter, rng):
    paths = [path for path, leaf in jax.tree.leaves_with_path(filter) if eqx.is_inexact_array(leaf)]
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
    names = [name for name in names if name.endswith(".half_width") or "localization" not in name]
    names = [name for name in names if not name.startswith("_")]
    search = Search({"filter": filter, "model": None}, names, [])
    for _ in range(5):
        offsets = np.clip(rng.uniform(-2, 2, len(search.centre)), *search.limits)
        assert search.at(offsets, search.root) is not None
    unmoved = search.at(search.centre, search.root)["filter"]
    for name in names:
        np.testing.assert_allclose(lookup(unmoved, name), lookup(filter, name), rtol=1e-6)
