"""A frame summed as its distinct rows gives what the rows themselves give, and is read once."""

import numpy as np
import pandas as pd
import pytest
from assertions import assert_close, raises_error, warns_finding
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import dfsurvey as dfs
from dfsurvey.io.parquet_dataset import ParquetTable
from dfsurvey.io.tables import tally_rows

ARGUMENTS = {"probs": "pi", "pps": "poisson", "inclusion": "~ age + y"}
AUGMENT = "~ age + sex + region"


def register(size=12_000):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "town": np.arange(size) // 100,
            "house": np.arange(size) % 100,
            "age": rng.integers(20, 60, size).astype(float),
            "sex": rng.choice(["f", "m"], size),
            "region": np.sort(rng.choice(list("abc"), size)),
            "income": rng.lognormal(size=size),
            "pi": 0.05,
        }
    )
    y = (table.age / 20) ** 2 + (table.sex == "f") + rng.normal(size=size)
    table["drawn"], table["joined"] = rng.random(size) < 0.05, rng.random(size) < expit(y / 3 - 4)
    table.loc[rng.random(size) < 0.03, "age"] = np.nan
    return table.assign(y=y.where(table.drawn | table.joined))


REGISTER = register()
pytestmark = pytest.mark.filterwarnings("ignore:The frame variable 'age' is missing")


def build_linked_design(data, augment=AUGMENT):
    given = ARGUMENTS | {"inclusion": "~ sex + y", "augment": augment}
    return dfs.DualFrameDesign(data, in_prob="drawn", in_nonprob="joined", **given)


def figures(design):
    results = [
        dfs.svymean("~ y", design),
        dfs.svymean("~ y", design, "Eff-sieve"),
        dfs.svymean("~ y", design, tuning="primary"),
        dfs.svymean("~ y", design, target="superpopulation"),
        dfs.svyby("~ y", "~ region", design),
        dfs.svytotal("~ y", design.subset("sex == 'f'")),
        dfs.svyglm("y ~ sex + region", design),
        dfs.svyquantile("~ y", design, quantiles=0.5),
    ]
    return np.concatenate([np.r_[each.params, each.bse] for each in results])


@pytest.fixture
def folder(tmp_path):
    for number, start in enumerate(range(0, len(REGISTER), 4_000)):
        REGISTER[start : start + 4_000].to_parquet(tmp_path / f"part-{number}.parquet")
    return tmp_path


@pytest.fixture
def passes(monkeypatch):
    """The columns of each pass over a Parquet table, which is read in several chunks."""
    seen, original = [], ParquetTable.map
    monkeypatch.setattr("dfsurvey.io.parquet_dataset._MIN_CHUNK_ROWS", 0)
    monkeypatch.setattr(
        ParquetTable, "map", lambda self, n, f: seen.append(n) or original(self, n, f)
    )
    return seen


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from([1.5, 2, None]), st.sampled_from(["a", None]))))
def test_tally_counts_match_pandas(cells):
    table = pd.DataFrame(cells * 3, columns=["x", "g"]).astype({"x": float, "g": "category"})
    rows, counts = tally_rows(table)
    keys = {"by": ["x", "g"], "dropna": False, "observed": True}
    found = rows.assign(n=counts).groupby(**keys)["n"].sum()
    assert len(rows) == len(found)
    assert found.tolist() == table.groupby(**keys).size().tolist()


def test_many_columns_do_not_overflow_the_key():
    distinct = pd.DataFrame(np.random.default_rng(0).integers(255, size=(255, 12)))
    rows, counts = tally_rows(pd.concat([distinct] * 4, ignore_index=True))
    assert rows.equals(distinct)
    assert (counts == 4).all()


def test_categorical_register_is_read_once_with_equal_results(folder, passes):
    assert_close(
        figures(build_linked_design(folder)), figures(build_linked_design(REGISTER)), rtol=1e-8
    )
    assert len(passes) == 1


def test_post_strata_are_counted_from_the_tally(folder, passes):
    adjusted = dfs.postStratify(build_linked_design(folder), "~ sex + region")
    counts = dfs.svytable("~ sex + region", adjusted, "P")
    assert_close(counts, pd.crosstab(REGISTER.sex, REGISTER.region))
    assert len(passes) == 1


def test_frame_too_large_to_cache_is_read_again(folder, passes, monkeypatch):
    monkeypatch.setattr("dfsurvey.design.store._MAX_CACHED_VALUES", 10_000)
    designs = [build_linked_design(data, AUGMENT + " + income") for data in (folder, REGISTER)]
    streamed, in_memory = (dfs.svymean("~ y", design).bse for design in designs)
    assert_close(streamed, in_memory, rtol=1e-8)
    assert len(passes) == 2


def test_dask_computes_each_partition_once():
    dask, reads = pytest.importorskip("dask.dataframe"), []
    table = dask.from_pandas(REGISTER, npartitions=3)
    table = table.map_partitions(lambda part: reads.append(len(part)) or part, meta=table)
    assert_close(
        figures(build_linked_design(table)), figures(build_linked_design(REGISTER)), rtol=1e-8
    )
    assert sum(reads) == len(REGISTER)


def test_composite_key_reports_all_missing_frame_values(folder, passes):
    columns = ["town", "house", "y"]
    samples = (
        REGISTER.loc[REGISTER.drawn, [*columns, "pi"]],
        REGISTER.loc[REGISTER.joined, columns],
    )
    missing_count = f"{REGISTER.age.isna().sum()} of 12,000 frame rows"
    with warns_finding("frame_gaps") as records:
        design = dfs.DualFrameDesign.from_samples(
            *samples, frame=folder, on=["town", "house"], augment=AUGMENT, **ARGUMENTS
        )
    assert missing_count in str(records[0].message)
    expected = dfs.svymean("~ y", build_linked_design(REGISTER)).params
    assert_close(dfs.svymean("~ y", design).params, expected, rtol=1e-8)
    assert len(passes) == 1


def test_error_on_tally_counts_original_rows(tmp_path):
    table = REGISTER.assign(age=REGISTER.age.fillna(30))
    table.loc[table.index[~(table.drawn | table.joined)][:40], "age"] = 0
    table.to_parquet(path := tmp_path / "register.parquet")
    with raises_error("non_finite_values", mentions=["40 of the 12,000"]):
        dfs.svymean("~ y", build_linked_design(path, "~ log(age) + sex"))
