"""What users wrote or stored with a release keeps working."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from released import stored

import jensbf as jb

# A dozen members keep these quick, and their weights do collapse.
pytestmark = pytest.mark.filterwarnings("ignore:The weights collapsed", "ignore:Resampling has left")

RELEASES = sorted((Path(__file__).parent.parent / "data").glob("release-*"))
QUICK = {"ensbf-optimal", "save-function", "inputs"}
# Up to 0.2.0 the automatic diffusion blurred each coordinate apart, so these go on otherwise than they did then.
CORRECTED = {"ensbf", "ensbf-optimal", "ensbf-proposal"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow]) for name in stored.RUNS]
)
def test_a_released_checkpoint_resumes(name, tmp_path):
    # One test for all releases, so that they share the compiled run.
    holding = [release for release in RELEASES if (release / name).exists()]
    assert holding
    for release in holding:
        resumed = stored.stream(name, stored.ALL_CYCLES, shutil.copytree(release / name, tmp_path / release.name))
        outputs = {field: getattr(resumed, field) for field in jb.Result.__dataclass_fields__ if field[0] != "_"}
        by_path = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(outputs)}
        for chunk in range(2):
            with np.load(release / name / f"outputs-0000000{chunk}.npz") as kept:
                for path, values in kept.items():
                    np.testing.assert_array_equal(by_path[path][2 * chunk : 2 * chunk + 2], values)
        if name in CORRECTED:
            with np.load(release / name / "state.npz") as head:
                state = jb.State(head[".ensemble"], None, None, head[".cycle"])
            filter, ys = stored.RUNS[name]["filter"], stored.YS[stored.STORED_CYCLES :]
            onward = jb.assimilate(filter, stored.MODEL, ys, state, key=jax.random.key(3))
            np.testing.assert_allclose(resumed.mean[stored.STORED_CYCLES :], onward.mean, atol=2e-3)
            continue
        with np.load(release / "unbroken.npz") as unbroken:
            np.testing.assert_allclose(jax.tree.leaves(resumed.mean)[-1], unbroken[name], atol=2e-3)


def test_a_released_netcdf_file_has_todays_layout():
    new = stored.dataset()
    for release in RELEASES:
        old = xr.load_dataset(release / "result.nc", engine="h5netcdf")
        assert old.attrs.items() <= new.attrs.items()
        xr.testing.assert_allclose(old, new[list(old)], atol=5e-3)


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
