"""Tables in memory, in Parquet and in Dask give the same rows and the same sums."""

import pickle

import numpy as np
import pytest
from assertions import assert_close, raises_error
from design_frames import (
    build_small_design,
    compute_expected_total,
    compute_frame_sums,
    compute_union_total,
    generate_small_population,
)
from local_dask import start_dask_cluster

from dfsurvey.formula import as_variable

DATA = generate_small_population(120_000)
SMALL = generate_small_population()


def check(table, data=DATA, levels=("east", "north", "west")):
    made = build_small_design(table, augment="~ x + region")
    survey = made._survey
    assert compute_union_total(made) == pytest.approx(compute_expected_total(data), rel=1e-11)
    expected = compute_frame_sums(data, np.ones(len(data)))
    assert_close(survey.sum_over_frame(["x", "region"], compute_frame_sums), expected)
    assert tuple(as_variable(survey.get_columns(["region"]).region).cat.categories) == levels
    counts = data.region.value_counts()
    assert list(survey.count_frame_levels("region").items()) == [(x, counts[x]) for x in levels]
    with raises_error("not_a_frame_variable"):
        survey.check_frame_variables(["y"])
    return made


def test_memory_tables_give_expected_sums(tmp_path):
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    check(DATA)
    table = polars.from_pandas(SMALL).with_columns(polars.col("region").cast(polars.Categorical))
    SMALL.to_csv(tmp_path / "frame.csv", index=False)
    for data in (table, table.lazy(), arrow.Table.from_pandas(SMALL), tmp_path / "frame.csv"):
        check(data, SMALL)


def test_parquet_table_streams_and_detects_changes(tmp_path):
    DATA.to_parquet(tmp_path / "frame.parquet", row_group_size=7000)
    made = pickle.loads(pickle.dumps(check(tmp_path / "frame.parquet")))
    assert (
        made.subset(DATA.x > 0)._survey.domain.mask.sum() == ((DATA.x > 0) & DATA.y.notna()).sum()
    )
    assert compute_union_total(made.update(z="y"), "z") == compute_union_total(made)
    SMALL.to_parquet(tmp_path / "frame.parquet")
    with raises_error("unreadable_file"):
        made._survey.sum_over_frame(["x", "region"], compute_frame_sums)


def test_parquet_directory_keeps_category_order(tmp_path):
    SMALL.to_parquet(tmp_path / "parts", partition_cols=["region"])
    check(str(tmp_path / "parts"), SMALL)
    order = ("west", "east", "north")
    region = SMALL.region.astype("category").cat.reorder_categories(order)
    SMALL.assign(region=region).to_parquet(tmp_path / "ordered.parquet", row_group_size=500)
    check(tmp_path / "ordered.parquet", SMALL, order)


def test_streamed_indicator_error_counts_the_whole_table(tmp_path):
    DATA.assign(a=DATA.a + 1).to_parquet(tmp_path / "frame.parquet")
    with raises_error("invalid_value", mentions=["15,554 rows"]):
        build_small_design(tmp_path / "frame.parquet")


def test_dask_cluster_gives_expected_sums():
    table = pytest.importorskip("dask.dataframe").from_pandas(SMALL, npartitions=4)
    with start_dask_cluster():
        check(table, SMALL)
        with raises_error("invalid_value"):
            build_small_design(table.assign(a=table.a + 1))
