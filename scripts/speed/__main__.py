"""Speed and memory, as ratios within one run. Run it on an idle machine.

python scripts/speed [NAME ...]
"""

import argparse
import os
import platform

import beyond_filtering
import bridges
import checks
import cycles
import jax
import large_fields
import release
import rivals
import scaling
import waiting

STUDIES = {
    "waiting": waiting.waiting_time,
    "release": release.against_the_release,
    "global": bridges.exact_against_euler,
    "local": bridges.local_against_formulas,
    "peak": bridges.share_of_the_peak,
    "levels": large_fields.many_levels,
    "large": large_fields.large_states,
    "dapper": rivals.against_dapper,
    "cuthbert": rivals.against_cuthbert,
    "ienks": beyond_filtering.look_back_against_ienks,
    "look_back": beyond_filtering.look_back_scaling,
    "smoother": beyond_filtering.smoother_against_dapper,
    "particles": beyond_filtering.infer_against_particles,
    "moving": beyond_filtering.moving_against_fixed,
    "scaling": scaling.time_and_memory,
    "members": scaling.members_and_memory,
    "cost": cycles.cost_of_a_cycle,
    "checks": checks.cost_of_checks,
    "sweep": cycles.sweep_against_numpy,
    "stream": cycles.chunks_against_one_scan,
}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(STUDIES)}; all by default")
names = parser.parse_args().names or list(STUDIES)
if not set(names) <= set(STUDIES):
    parser.error(f"choose from {', '.join(STUDIES)}")
print(f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.default_backend()}, {os.cpu_count()} cores")
for name in names:
    print(f"\n## {name}", flush=True)
    try:
        STUDIES[name]()
    except ModuleNotFoundError as error:
        print(f"skipped: it needs `pip install {error.name}`")
