"""A folder of Parquet files is the table that was written, however it is read."""

import tempfile
from pathlib import Path
from unittest.mock import patch

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from assertions import raises_error, warns_finding
from hypothesis import given
from hypothesis import strategies as st
from plain_sample import FEW_EXAMPLES, build_plain_design, estimate_means, generate_sample

import dfsurvey as dfs

COLUMNS = {
    "text": pd.Series(["north", "east", "a/b=c%", "NA"]),
    "codes": pd.Series(["01", "1", "1.10", "1.1"]),
    "digits": pd.Series(["1", "2", "10", "3"]),
    "large": pd.Series([6_000_000_000, -1, 20, 3]),
    "fractions": pd.Series([0.5, 2, 1e-7, 3]),
    "flags": pd.Series([True, False, True, True]),
    "grades": pd.Series([3, 1, 10, 2], dtype="category"),
    "sizes": pd.Series(pd.Categorical(["s", "m", "l", "m"], ["s", "m", "xl", "l"])),
}


def write_parts(folder, parts):
    folder.mkdir(exist_ok=True)
    for number, part in enumerate(parts):
        part.to_parquet(folder / f"part.{number}.parquet", index=False)
    return folder


def assert_same_analyses(sources, data):
    def analyses(source):
        found = dfs.svymean("~ v + as.numeric(v) + y", build_plain_design(source), method="P")
        return pd.concat([found.params, found.bse])

    expected = analyses(data)
    for source in sources:
        pd.testing.assert_series_equal(analyses(source), expected, rtol=1e-9)


@FEW_EXAMPLES
@given(st.sampled_from(list(COLUMNS)), st.sets(st.integers(0, 60), max_size=11))
def test_any_partitioning_gives_equal_results_in_memory_streamed_and_on_dask(kind, cuts):
    data = generate_sample().assign(v=COLUMNS[kind].repeat(15).array)
    edges = [0, *sorted(cuts), 60]
    # Short chunks are joined up: let some be, and some not.
    with (
        tempfile.TemporaryDirectory() as name,
        patch("dfsurvey.io.parquet_dataset._MIN_CHUNK_ROWS", 12),
    ):
        folder = write_parts(
            Path(name), map(data.iloc.__getitem__, map(slice, edges, edges[1:], strict=False))
        )
        loaded = dfs.read_table(folder)
        pd.testing.assert_frame_equal(loaded, data)
        assert_same_analyses([folder, dd.from_pandas(data, npartitions=2)], data)
        mask = (data.y > 50).to_numpy()
        assert estimate_means("~ y", build_plain_design(folder).subset(mask)).y == pytest.approx(
            data.y[mask].mean()
        )


WRITERS = {
    "pandas": lambda data, path: data.to_parquet(path, partition_cols=["v"]),
    "polars": lambda data, path: pl.from_pandas(data).write_parquet(path, partition_by="v"),
    # Like Spark, these leave no note of the key's type.
    "bare": lambda data, path: pq.write_to_dataset(
        pa.Table.from_pandas(data).replace_schema_metadata(), path, ["v"]
    ),
    "dask": lambda data, path: dd.from_pandas(data, 2).to_parquet(path, partition_on=["v"]),
}


@pytest.mark.parametrize(
    ("writer", "kind"),
    [
        *(("pandas", kind) for kind in ("text", "digits", "fractions", "grades")),
        *(("bare", kind) for kind in ("text", "codes", "large", "fractions", "flags")),
        ("polars", "digits"),
        ("polars", "large"),
        ("dask", "codes"),
        ("dask", "flags"),
    ],
)
def test_partition_key_keeps_its_type(tmp_path, writer, kind):
    data, folder = (
        generate_sample().assign(v=COLUMNS[kind].repeat(15).array),
        tmp_path / "v=all" / "frame",
    )
    WRITERS[writer](data, folder)
    loaded = dfs.read_table(folder).sort_values("y", ignore_index=True)
    pd.testing.assert_series_equal(loaded.v, data.sort_values("y", ignore_index=True).v)
    if kind != "text":
        pd.testing.assert_series_equal(estimate_means("~ v", folder), estimate_means("~ v", data))


def test_partition_keys_support_missing_values_and_dates(tmp_path):
    data = generate_sample(
        k=[1, np.nan], day=pd.to_datetime(["2024-03-01", "2024-03-02", "2024-04-01"])
    )
    data.to_parquet(tmp_path / "frame", partition_cols=["k", "day"])
    found = dfs.read_table(tmp_path / "frame").sort_values("y", ignore_index=True)
    pd.testing.assert_frame_equal(
        found, data.sort_values("y", ignore_index=True), check_dtype=False
    )


def test_dataset_files_are_sorted_and_other_files_warn(tmp_path):
    for k in range(18):
        for name in (f"polars/{k:08x}.parquet", f"keys/_k={k}/0", f"spark/part-{k:05}-9e1.parquet"):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            pd.DataFrame({"n": [k]}).to_parquet(tmp_path / name)
    for name in ("_SUCCESS", ".part-00000-9e1.parquet.crc", "README.md"):
        (tmp_path / "spark" / name).write_text("x")
    for name in ("polars", "keys", "spark"):
        assert dfs.read_table(tmp_path / name).n.tolist() == list(range(18))
    (tmp_path / "spark" / "late.csv").write_text("n\n18\n")
    with warns_finding("other_files") as records:
        dfs.read_table(tmp_path / "spark")
    assert "'late.csv'" in str(records[0].message)


def test_delta_table_with_history_warns(tmp_path):
    write_parts(tmp_path, [generate_sample()])
    (tmp_path / "_delta_log").mkdir()
    for name in ("0.json", "1.json"):
        (tmp_path / "_delta_log" / name).write_text("{}")
    with warns_finding("delta_table"):
        dfs.read_table(tmp_path)


def test_dataset_differing_schemas_are_unified(tmp_path):
    first = generate_sample(n=2, x=[1, 2], word=np.nan, clash=1, key=2**53 + 1)
    second = generate_sample(n=2, x=[0.5, 1.5], word="a", clash="one", late=7)
    second["key"] = pd.array([5, None], dtype="Int64")
    folder = write_parts(tmp_path, [first, second[second.columns[::-1]]])
    found = dfs.read_table(folder, columns=["x", "word", "late", "key"])
    assert found.astype(object).fillna(0).to_dict("list") == {
        "x": [1, 2, 0.5, 1.5],
        "word": [0, 0, "a", "a"],
        "late": [0, 0, 7, 7],
        "key": [2**53 + 1, 2**53 + 1, 5, 0],
    }
    assert estimate_means("~ x", folder).x == pytest.approx(1.25)
    with raises_error("schema_mismatch", mentions=["'clash'"]):
        estimate_means("~ clash", folder)


def test_dataset_per_file_levels_are_merged(tmp_path):
    data = generate_sample(v=["west"] * 20 + ["north", "south"] * 10 + ["east"] * 20)
    parts = [data[start : start + 20].astype({"v": "category"}) for start in (0, 20, 40)]
    unknown = dd.from_pandas(data, npartitions=3).astype({"v": "category"})
    assert_same_analyses([write_parts(tmp_path, parts), unknown], data)
    pair = dfs.DualFrameDesign.from_samples(unknown, data, probs="p")
    pd.testing.assert_series_equal(estimate_means("~ v", pair), estimate_means("~ v", data))


@pytest.mark.parametrize("order", [None, ["small", "medium", "large"]])
def test_polars_categoricals_have_consistent_levels(tmp_path, order):
    data = generate_sample(v=["medium", "small", "large"])
    table = pl.from_pandas(data).cast({"v": pl.Enum(order) if order else pl.Categorical})
    table.write_parquet(tmp_path / "a.parquet")
    table.write_ipc(tmp_path / "a.arrow")
    paths = [tmp_path / "a.parquet", tmp_path / "a.arrow"]
    if order:
        data["v"] = pd.Categorical(data.v, order, ordered=True)
    assert_same_analyses([table, table.to_arrow(), *paths, dfs.read_table(paths[0])], data)


def test_large_integers_from_polars_and_arrow_stay_exact():
    survey = pl.from_pandas(generate_sample(n=4, v=[1, 2])).cast({"v": pl.Int128})
    survey = survey.with_columns(key=pl.Series([2**53 + 1, 2**53, 1, None]))
    assert estimate_means("~ v", survey).v == pytest.approx(1.5)
    for table in (survey, survey.drop("v").to_arrow()):
        assert build_plain_design(table)._survey.get_columns(["key"]).key[0] == 2**53 + 1


def test_text_has_only_the_levels_of_the_sampled_rows_as_in_memory(tmp_path):
    data = generate_sample(n=600, in_prob=[1] + [0] * 9, v=["b", "a", "a", "a", "c"] + ["d"] * 15)
    data.to_parquet(tmp_path / "a.parquet")
    assert_same_analyses([tmp_path / "a.parquet"], data)


def test_later_pass_reads_only_its_own_column(tmp_path, monkeypatch):
    frame = generate_sample(n=600, id=[f"u{k}" for k in range(600)], p=0.5)[["id", "p", "y"]]
    folder = write_parts(tmp_path, [frame[:250], frame[250:]])
    survey = frame[::-2][["id", "p"]]
    made = dfs.DualFrameDesign.from_samples(survey, frame[:90][["id"]], folder, on="id", probs="p")
    asked, read = [], pq.ParquetFile.iter_batches

    def recorded(file, size, columns):
        asked.append(columns)
        return read(file, size, columns=columns)

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", recorded)
    monkeypatch.setattr("dfsurvey.io.parquet_dataset._MIN_CHUNK_ROWS", 1)
    assert estimate_means("~ y", made).y == pytest.approx(frame.y[::-2].mean())
    assert asked == [["y"], ["y"]]


@pytest.mark.parametrize("watched", [True, False])
def test_progress_shows_in_a_terminal_only(tmp_path, monkeypatch, capsys, watched):
    monkeypatch.setattr("dfsurvey.io.progress._DELAY_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: watched)
    build_plain_design(write_parts(tmp_path, [generate_sample()]))
    assert ("Reading" in capsys.readouterr().err) == watched
