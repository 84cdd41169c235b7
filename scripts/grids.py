"""The time and memory that a Grid takes to build, up to its first `h`. Each size runs in a process of its own."""

import argparse
import json
import resource
import subprocess
import sys
import time

import numpy as np
import xarray as xr

import jensbf as jb

KINDS, SIZES, SENSORS = ("curvilinear", "scattered", "scattered globe", "listed lattice"), (10**5, 10**6), 1000
MOST_RATIO, MOST_GB = 15, 2


def smooth(lat, lon):
    return np.sin(np.radians(lat)) + np.cos(np.radians(lat)) * np.sin(np.radians(lon))


def field_of(kind, cells, rng):
    if kind == "curvilinear":
        side = round(cells**0.5)
        u, v = np.meshgrid(*2 * [np.linspace(-1, 1, side)])
        dims, lat, lon = ("y", "x"), 40 + 20 * v + 3 * np.sin(2 * u), 180 + 30 * u + 8 * v
    elif kind == "listed lattice":
        side = round(cells**0.5)
        dims, (lat, lon) = "cell", np.mgrid[20 : 60 : side * 1j, 150 : 210 : side * 1j].reshape(2, -1)
    elif kind == "scattered":
        dims, lat, lon = "cell", rng.uniform(20, 60, cells), rng.uniform(150, 210, cells)
    else:
        dims, lat, lon = "cell", np.degrees(np.arcsin(rng.uniform(-1, 1, cells))), rng.uniform(0, 360, cells)
    return xr.DataArray(smooth(lat, lon), {"lat": (dims, lat), "lon": (dims, (lon + 180) % 360 - 180)}, dims)


def measure(kind, cells):
    rng = np.random.default_rng(0)
    points = rng.uniform((30, 165), (50, 195), (SENSORS, 2))
    jb.Grid(field_of(kind, 2000, rng)).h([[40, 180]])  # The imports are not timed.
    field, seconds = field_of(kind, cells, rng), []
    for _ in range(3 if cells < max(SIZES) else 1):
        start = time.perf_counter()
        h = jb.Grid(field).h(points)
        seconds.append(time.perf_counter() - start)
    np.testing.assert_allclose(h(field.values), smooth(*points.T), atol=1e-3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return float(np.median(seconds)), peak / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=2, metavar=("KIND", "CELLS"), help="measure one grid in this process")
    if one := parser.parse_args().one:
        print(json.dumps(measure(one[0], int(one[1]))))
        return
    print("| Grid | 10⁵ cells | 10⁶ cells | Ratio | Peak memory |\n| --- | --- | --- | --- | --- |")
    missed = []
    for kind in KINDS:
        (small, _), (large, peak) = (
            json.loads(subprocess.check_output([sys.executable, __file__, "--one", kind, str(cells)]))
            for cells in SIZES
        )
        print(f"| {kind} | {small:.2f} s | {large:.1f} s | {large / small:.1f} | {peak:.2f} GB |", flush=True)
        missed += [kind] * (large > MOST_RATIO * small or peak > MOST_GB)
    if missed:
        sys.exit(f"Beyond {MOST_RATIO} times the time, or {MOST_GB} GB: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
