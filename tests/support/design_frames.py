"""A small population with two samples, for the tests of the design layer."""

import numpy as np
import pandas as pd

from dfsurvey.design import DualFrameDesign


def generate_small_population(size=3000, seed=1):
    """Generate `size` rows with sample indicators a and b; y is missing outside the samples."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    p = 0.03 + 0.2 * rng.random(size)
    data = pd.DataFrame(
        {
            "id": np.arange(size),
            "x": x,
            "region": rng.choice(["west", "east", "north"], size),
            "p": p,
            "a": rng.random(size) < p,
            "b": rng.random(size) < 1 / (1 + np.exp(1.5 - x)),
        }
    )
    return data.assign(y=(x + rng.normal(size=size))).assign(y=lambda d: d.y.where(d.a | d.b))


def build_small_design(data, **arguments):
    """Build the design of `data`; `arguments` overrides the default columns."""
    return DualFrameDesign(data, **{"in_prob": "a", "in_nonprob": "b", "probs": "p", **arguments})


def compute_frame_sums(chunk, counts):
    """Return the size, the total of x and the count of "west" in `chunk`, weighted by `counts`."""
    return np.array([counts.sum(), counts @ chunk["x"], counts @ (chunk["region"] == "west")])


def compute_union_total(dual_design, name="y"):
    """Return the total of `name`, with weight 1 in the non-probability sample and otherwise 1/p."""
    sample = dual_design._survey.sample
    weights = np.where(sample.in_nonprob, 1, sample.weight) * sample.multiplicity
    return weights @ dual_design._survey.get_columns([name])[name].to_numpy(dtype=float)


def compute_expected_total(data):
    """Compute the total of `compute_union_total` directly from `data`."""
    return data.y[data.b].sum() + (data.y / data.p)[data.a & ~data.b].sum()
