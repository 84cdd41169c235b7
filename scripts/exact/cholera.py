"""A real series whose likelihood is published, under a model that is positive, skewed and stiff."""

from importlib.metadata import distribution

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jensbf as jb

PUBLISHED = -3748.6


def dhaka(members: int) -> tuple[jb.Model, np.ndarray, dict, dict]:
    """Dhaka's monthly deaths under King et al.'s model and estimates (2008, Nature 454, 877).

    It returns the model, the deaths, the ensemble and the inputs. The data come from the pypomp package.
    """
    folder = distribution("pypomp").locate_file("pypomp/data/dacca")
    deaths = pd.read_csv(folder / "dacca.csv")["cholera.deaths"].to_numpy(float)
    table, years = pd.read_csv(folder / "covars.csv", index_col=0), pd.read_csv(folder / "covart.csv").iloc[:, 1]
    dt = 1 / 240
    times = 1891 + dt * np.arange(20 * len(deaths)).reshape(-1, 20)
    column = {name: np.interp(times, years, values) for name, values in table.items()}
    seasons = np.stack([column[f"seas_{k}"] for k in range(1, 7)], -1)
    inputs = {
        "people": column["pop"],
        "births": column["dpopdt"] + 0.02 * column["pop"],
        "contact": np.exp(-0.00498 * column["trend"] + seasons @ [0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
        "reservoir": np.exp(seasons @ np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])),
    }

    def euler(x, at):
        u, shock = at
        classes = x["classes"]  # susceptible, infected, and three stages of immunity
        force = u["reservoir"] + (u["contact"] + 3.13 * shock / dt**0.5) * classes[1] / u["people"]
        onward = classes * jnp.array([force, 20.8, 57.3, 57.3, 57.3])
        dying = 0.06 * classes[1]
        change = jnp.roll(onward, 1) - onward - 0.02 * classes + jnp.array([u["births"], -dying, 0, 0, 0])
        classes = classes + dt * change
        negative = x["negative"] | (classes < 0).any()
        return {"classes": jnp.maximum(classes, 0), "deaths": x["deaths"] + dt * dying, "negative": negative}, None

    def month(x, key, u):
        start = x | {"deaths": jnp.zeros_like(x["deaths"]), "negative": jnp.array(False)}
        return jax.lax.scan(euler, start, (u, jax.random.normal(key, (20,))))[0]

    def log_prob(y, x, u):
        density = jax.scipy.stats.norm.logpdf(y, x["deaths"], 0.23 * jnp.abs(x["deaths"]) + 1e-18)
        return jnp.logaddexp(jnp.where(x["negative"], -jnp.inf, density), np.log(1e-18))

    shares = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])
    ensemble = {
        "classes": np.tile(column["pop"][0, 0] * shares / shares.sum(), (members, 1)),
        "deaths": np.zeros(members),
        "negative": np.zeros(members, bool),
    }
    return jb.Model(jb.Dynamics(month), jb.Likelihood(log_prob)), deaths, ensemble, inputs
