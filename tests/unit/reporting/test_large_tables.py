"""The memory use of publication tables with many cells."""

import numpy as np
import pandas as pd
import pytest

import dfsurvey as dfs
from dfsurvey.variance.covariance import Covariance


def test_tables_many_cells_build_no_dense_covariance(monkeypatch):
    data = pd.DataFrame({"a": np.arange(9000) % 700, "b": np.arange(9000) % 3, "w": 5})
    design = dfs.svydesign(data, weights="w")
    to_dense = Covariance.to_dense

    def convert_if_small(covariance):
        assert len(covariance) <= 2000
        return to_dense(covariance)

    monkeypatch.setattr(Covariance, "to_dense", convert_if_small)
    expected = pd.crosstab(data.a, data.b, normalize="index").stack()
    assert dfs.svycrosstab("~ a + b", design).estimates.params.tolist() == pytest.approx(
        list(expected)
    )
    assert dfs.svysummary("~ factor(b)", design, by="a").tidy().p_value.isna().all()
