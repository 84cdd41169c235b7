"""Draw the ocean of docs/methods/benchmarks.md: the truth, the estimate and its error, at the end of one trial.

python scripts/ocean.py FIGURE
"""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure

import jensbf as jb

CYCLES = 100

benchmark, key = jb.benchmarks.get("qg"), jax.random.key(0)
twin, filter = benchmark.experiment, benchmark.filters["HybridBridge"].filter
truth, ys, ensemble = twin.draw(key)
inputs = twin.inputs[:CYCLES]
estimate = jb.assimilate(filter, twin.model, ys[:CYCLES], ensemble, key=key, inputs=inputs).mean[-1]
truth = truth[CYCLES - 1]

figure = Figure(figsize=(11, 3.0), layout="constrained")
axes, widest = figure.subplots(1, 3), float(np.abs(truth).max())
panels = {
    "truth and one cycle's tracks": (truth, widest),
    "HybridBridge with 25 members": (estimate, widest),
    f"error (RMS {np.sqrt(np.mean((estimate - truth) ** 2)):.2f})": (estimate - truth, widest / 10),
}
for ax, (title, (field, limit)) in zip(axes, panels.items(), strict=True):
    image = ax.imshow(field, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, label="stream function" if limit == widest else None)
axes[0].scatter(*filter.localization.obs_coords(inputs[-1]).T[::-1], s=2, color="black")
figure.savefig(sys.argv[1], dpi=100)
