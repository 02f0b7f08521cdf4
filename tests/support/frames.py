"""Generated frames that several test modules share."""

import numpy as np
import pandas as pd
from scipy.special import expit

import dfsurvey as dfs

INCLUSION = "~ y + x"
AUGMENT = "~ x + g"


def generate_population(rng, size=3000):
    """Generate `size` rows: outcomes y (nonlinear) and b (binary), covariates x, g and s."""
    x = rng.normal(size=size)
    g = rng.choice(["a", "b", "c"], size=size, p=[0.5, 0.3, 0.2])
    y = 2 + x + 0.3 * np.cos(2 * x) + 0.5 * (g == "b") + rng.normal(scale=0.7, size=size)
    b = (rng.random(size) < expit(-0.5 + 0.8 * x)).astype(float)
    s = np.where(rng.random(size) < expit(0.5 * x), "u", "v")
    p = 0.05 + 0.1 * expit(x + rng.normal(scale=0.5, size=size))
    return pd.DataFrame({"x": x, "g": g, "y": y, "b": b, "s": s, "p": p})


def draw_samples(rng, population):
    """Add to `population` a Poisson sample, and a non-probability sample that follows INCLUSION."""
    probability = expit(-2 + 0.5 * population["y"] - 0.3 * population["x"])
    return population.assign(
        in_prob=rng.random(len(population)) < population["p"],
        in_nonprob=rng.random(len(population)) < probability,
    )


def generate_sampled_frame(seed=0, size=3000):
    """Generate a population of `size` rows with both samples, from `seed`."""
    rng = np.random.default_rng(seed)
    return draw_samples(rng, generate_population(rng, size))


def build_linked_design(frame, **arguments):
    """Build the design of `frame`; `arguments` overrides the default models."""
    defaults = {"probs": "p", "inclusion": INCLUSION, "augment": AUGMENT}
    return dfs.DualFrameDesign(
        frame, in_prob="in_prob", in_nonprob="in_nonprob", **defaults | arguments
    )
