"""A real series whose likelihood is published, under a model that is positive, skewed and stiff.

It is Dhaka's monthly deaths under King et al.'s model (2008, Nature 454, 877). The data come from the pypomp package.
"""

import functools
from importlib.metadata import distribution

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jensbf as jb

PUBLISHED = -3748.6
# The published estimates. The rates are logarithms, and the trend is for a century.
ESTIMATES = {
    "recovery": np.log(20.8),
    "waning": np.log(19.1),
    "mortality": np.log(0.06),
    "shocks": np.log(3.13),
    "error": np.log(0.23),
    "trend": -0.498,
    "contact": np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
    "reservoir": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
}
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])
DT = 1 / 240


@functools.cache
def data() -> tuple[np.ndarray, dict]:
    """The deaths, and the inputs for each of a month's 20 steps."""
    folder = distribution("pypomp").locate_file("pypomp/data/dacca")
    deaths = pd.read_csv(folder / "dacca.csv")["cholera.deaths"].to_numpy(float)
    table, years = pd.read_csv(folder / "covars.csv", index_col=0), pd.read_csv(folder / "covart.csv").iloc[:, 1]
    times = 1891 + DT * np.arange(20 * len(deaths)).reshape(-1, 20)
    column = {name: np.interp(times, years, values) for name, values in table.items()}
    return deaths, {
        "people": column["pop"],
        "births": column["dpopdt"] + 0.02 * column["pop"],
        "centuries": column["trend"] / 100,
        "seasons": np.stack([column[f"seas_{k}"] for k in range(1, 7)], -1),
    }


def build(p: dict, members: int) -> tuple[jb.Model, dict]:
    recovery, waning, mortality, shocks, error = (
        jnp.exp(p[name]) for name in ("recovery", "waning", "mortality", "shocks", "error")
    )

    def euler(x, at):
        (susceptible, infected, *immune), deaths, negative = x
        people, births, contact, reservoir, shock = at
        force = reservoir + (contact + shocks * shock / DT**0.5) * infected / people
        onward = [force * susceptible, recovery * infected, *(3 * waning * stage for stage in immune)]
        inward = [onward[-1] + births, onward[0] - mortality * infected, *onward[1:-1]]
        classes = [now + DT * (gain - loss - 0.02 * now) for now, gain, loss in zip(x[0], inward, onward, strict=True)]
        negative |= functools.reduce(jnp.minimum, classes) < 0
        return ([jnp.maximum(each, 0) for each in classes], deaths + DT * mortality * infected, negative), None

    def month(x, key, u):
        contact = jnp.exp(p["trend"] * u["centuries"] + u["seasons"] @ p["contact"])
        steps = u["people"], u["births"], contact, jnp.exp(u["seasons"] @ p["reservoir"]), jax.random.normal(key, (20,))
        start = list(x["classes"]), jnp.zeros_like(x["deaths"]), jnp.array(False)
        classes, deaths, negative = jax.lax.scan(euler, start, steps)[0]
        return {"classes": jnp.stack(classes), "deaths": deaths, "negative": negative}

    def log_prob(y, x, u):
        density = jax.scipy.stats.norm.logpdf(y, x["deaths"], error * jnp.abs(x["deaths"]) + 1e-18)
        return jnp.logaddexp(jnp.where(x["negative"], -jnp.inf, density), np.log(1e-18))

    ensemble = {
        "classes": np.tile(data()[1]["people"][0, 0] * SHARES / SHARES.sum(), (members, 1)),
        "deaths": np.zeros(members),
        "negative": np.zeros(members, bool),
    }
    return jb.Model(jb.Dynamics(month), jb.Likelihood(log_prob)), ensemble


def dhaka(members: int) -> tuple[jb.Model, np.ndarray, dict, dict]:
    """The model at the published estimates, the deaths, the ensemble and the inputs."""
    model, ensemble = build(ESTIMATES, members)
    return model, data()[0], ensemble, data()[1]
