"""A probability sample alone, with equal weights, so that estimates are plain averages."""

import numpy as np
import pandas as pd
from hypothesis import settings

import dfsurvey as dfs

FEW_EXAMPLES = settings(max_examples=8, derandomize=True, deadline=None, database=None)


def generate_sample(n=60, **columns):
    """Generate `n` rows with an outcome `y`, repeating short `columns` to that length."""
    y = np.random.default_rng(0).normal(50, 10, n)
    columns = {name: np.resize(values, n) for name, values in columns.items()}
    return pd.DataFrame({"in_prob": 1, "in_nonprob": 0, "p": 0.1, "y": y, **columns})


def build_plain_design(data):
    """Build the design of the sample `data`."""
    return dfs.DualFrameDesign(data, in_prob="in_prob", in_nonprob="in_nonprob", probs="p")


def estimate_means(formula, data, method="P"):
    """Return the means of `formula` for `data`, which is a table or a design."""
    sample_design = data if isinstance(data, dfs.DualFrameDesign) else build_plain_design(data)
    return dfs.svymean(formula, sample_design, method=method).params
