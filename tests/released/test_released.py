"""What users wrote or stored with a release keeps working."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from oracles import assert_same
from released import stored

import jensbf as jb

# A dozen members keep these quick, and their weights do collapse.
pytestmark = pytest.mark.filterwarnings("ignore:The weights collapsed", "ignore:Resampling has left")

RELEASES = sorted((Path(__file__).parent.parent / "data").glob("release-*"))
QUICK = {"ensbf-optimal", "save-function", "inputs"}
# The others have less sampling error than they had, so they go on from the stored state to other numbers.
UNCHANGED = {"ensbf-published", "local-ensbf", "particle", "ensf", "inputs", "local-particle", "iensf"}


def from_stored_state(release, name, like):
    with np.load(release / name / "state.npz") as head:
        parts = jax.tree.map_with_path(lambda path, leaf: head.get(jax.tree_util.keystr(path), leaf), like)
    options = {"filter": jb.ETKF(), "model": stored.MODEL, "ys": stored.YS} | stored.RUNS[name]
    options["ys"] = options["ys"][stored.STORED_CYCLES :]
    options = {each: value for each, value in options.items() if each not in ("ensemble", "keep")}
    return jb.assimilate(ensemble=parts, key=jax.random.key(3), **options)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow]) for name in stored.RUNS]
)
def test_a_released_checkpoint_resumes(name, tmp_path):
    # One test for all releases, so that they share the compiled run.
    holding = [release for release in RELEASES if (release / name).exists()]
    assert holding
    for release in holding:
        resumed = stored.stream(name, stored.ALL_CYCLES, shutil.copytree(release / name, tmp_path / release.name))
        outputs = {field: getattr(resumed, field) for field in jb.Result.__dataclass_fields__}
        by_path = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(outputs)}
        chunks = [dict(np.load(file)) for file in sorted((release / name).glob("outputs-*.npz"))]
        for path in chunks[0]:
            kept = np.concatenate([chunk[path] for chunk in chunks])
            np.testing.assert_array_equal(by_path[path][: stored.STORED_CYCLES], kept)
        if name in UNCHANGED:
            with np.load(release / "unbroken.npz") as unbroken:
                np.testing.assert_allclose(jax.tree.leaves(resumed.mean)[-1], unbroken[name], atol=2e-3)
        else:
            onward = jax.tree.map(lambda leaf: leaf[stored.STORED_CYCLES :], resumed.mean)
            assert_same(onward, from_stored_state(release, name, resumed.state).mean, atol=2e-3)


@pytest.mark.slow
def test_a_released_calibration_resumes(tmp_path):
    holding = [release for release in RELEASES if (release / "calibration").exists()]
    assert holding
    for release in holding:
        found = stored.calibration(shutil.copytree(release / "calibration", tmp_path / release.name))
        np.testing.assert_allclose(found.draws, np.load(release / "calibrated.npy"), atol=1e-6)


def test_a_released_netcdf_file_has_todays_layout():
    new = stored.dataset()
    for release in RELEASES:
        old = xr.load_dataset(release / "result.nc", engine="h5netcdf")
        assert old.attrs.items() <= new.attrs.items()
        xr.testing.assert_identical(old.coords, new[list(old)].coords)
        for name, then in old.items():
            assert (then.dims, then.dtype, then.attrs) == (new[name].dims, new[name].dtype, new[name].attrs)
            np.testing.assert_array_equal(then.isnull(), new[name].isnull())
        # These precede the model's noise, and the rest are within a dozen members' sampling error.
        xr.testing.assert_allclose(old.forecast_mean_bias[0], new.forecast_mean_bias[0])
        xr.testing.assert_allclose(old.log_likelihood, new.log_likelihood, atol=0.5)


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_every_released_name_takes_its_arguments(release):
    today = stored.interface()
    for path, then in json.loads((release / "interface.json").read_text()).items():
        assert path in today
        if then is None:
            continue
        now = today[path]
        by_position = [name for name, kind, _ in then if kind == "POSITIONAL_OR_KEYWORD"]
        assert [name for name, _, _ in now][: len(by_position)] == by_position, path
        for name, kind, default in then:
            assert any(new[:2] == [name, kind] and default in ("required", new[2]) for new in now), (path, name)
        known = {name for name, _, _ in then}
        assert [name for name, _, default in now if name not in known and default == "required"] == [], path


def test_released_modules_can_be_copied_with_other_fields():
    for module in (stored.MODEL.dynamics, stored.MODEL.observation):
        assert dataclasses.replace(module, std=3.0).std == 3
    assert dataclasses.replace(jb.ETKF(), inflation=2.0).inflation == 2
