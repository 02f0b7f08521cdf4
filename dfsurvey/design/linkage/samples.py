"""Build a `DesignData` from separate tables.

The samples may be linked by a key or an overlap flag, or be unlinked. A non-probability sample may
also be given alone, with totals or a frame.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.arguments import (
    ColumnArgument,
    DesignOptions,
    convert_to_column,
    convert_to_columns,
    resolve_column_names,
)
from dfsurvey.design.construction import (
    LINKED_NONPROB_WEIGHTS_MESSAGE,
    SampledRows,
    build_design_data,
    filter_column,
    open_frame,
    rename_proxy_columns,
    validate_formulas,
)
from dfsurvey.design.data import DesignData, OverlapSource
from dfsurvey.design.linkage.keys import (
    assign_unit_ids,
    build_key_sets,
    find_unit_rows,
    format_key_examples,
    require_key_columns,
    select_candidates,
)
from dfsurvey.design.linkage.merging import merge_linked, merge_stacked
from dfsurvey.design.population import (
    build_population,
    read_declared_population,
    validate_population_size,
)
from dfsurvey.design.store import ColumnStore, RowSelector, ScanResult, SourceTable, scan_table
from dfsurvey.design.targets import TOTALS_RELATIVE_TOLERANCE
from dfsurvey.design.values import read_indicator, read_weights
from dfsurvey.errors import (
    DFSurveyError,
    Finding,
    collect_findings,
    emit_findings,
    format_count,
    format_values,
)
from dfsurvey.io.reader import to_pandas
from dfsurvey.io.tables import ChunkedTable, MemoryTable, as_frame, take_values
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.variance.sample import Sample
from dfsurvey.variance.sampling_design import SamplingDesign, Stage

_NONPROB_ONLY_ARGUMENTS = ("totals", "population_size", "inclusion", "augment", "nonprob_weights")


@dataclass(frozen=True)
class _RowLayout:
    """The sampled rows. `sources` maps each to its row in `prob` and in `nonprob`."""

    store: ColumnStore
    sources: dict[str, SourceTable]
    in_prob: BoolArray
    in_nonprob: BoolArray
    source: OverlapSource | None
    linkage: list[str]
    columns: list[str] = field(default_factory=list)
    count: np.ndarray | None = None


def build_from_samples(
    prob: object,
    nonprob: object,
    frame: object,
    on: str | list[str] | None,
    overlap: ColumnArgument,
    options: DesignOptions,
) -> DesignData:
    """Join `prob`, `nonprob` and the optional `frame`, by the key `on` or the flag `overlap`."""
    if on is not None and overlap is not None:
        raise DFSurveyError(
            "Give `on` or `overlap`, not both: a key already shows the overlap.",
            code=ErrorCode.CONFLICTING_ARGUMENTS,
        )
    if options.nonprob_weights is not None and (on is not None or overlap is not None):
        raise DFSurveyError(LINKED_NONPROB_WEIGHTS_MESSAGE, code=ErrorCode.CONFLICTING_ARGUMENTS)
    prob_data = to_pandas(prob, "prob")
    nonprob_data = to_pandas(nonprob, "nonprob")
    nonprob_data, proxies = rename_proxy_columns(
        options.proxies, prob_data, nonprob_data, on is not None
    )
    options = replace(options, proxies=proxies)
    prob_table = MemoryTable(_copy_key_from_index(prob_data, on))
    nonprob_table = MemoryTable(_copy_key_from_index(nonprob_data, on))
    if not len(prob_table):
        raise DFSurveyError(
            "`prob` has no rows. For a panel on its own, pass None and give `totals`.",
            code=ErrorCode.EMPTY_DATA,
        )
    table = (
        None
        if frame is None
        else open_frame(_copy_key_from_index(frame, on), "frame", options.augment)
    )
    # There are too many replicate weights to copy them onto the non-probability rows too.
    other_names = {*nonprob_table.columns, *(() if table is None else table.columns)}
    replicates = resolve_column_names(
        options.repweights,
        "repweights",
        [*prob_table.columns, *other_names - {*prob_table.columns}],
    )
    deferred = [name for name in replicates or () if name not in other_names]
    if on is None:
        layout = _stack_samples(prob_table, nonprob_table, table, overlap, deferred)
    else:
        layout = _link_samples(prob_table, nonprob_table, table, on, deferred)
    store = layout.store
    for source in (table, nonprob_table, prob_table):
        store.variable_labels.update({} if source is None else source.variable_labels)
    argument_columns = options.resolve_columns(store.columns)

    def read_argument(argument: str, rows: BoolArray) -> list[pd.Series]:
        names = argument_columns[argument]
        table_rows = layout.sources["prob"].rows[rows]
        is_prob_only = (table_rows >= 0).all()
        is_in_order = np.array_equal(table_rows, np.arange(len(prob_table)))
        if names is None:
            if not is_prob_only:
                raise DFSurveyError(
                    f"With `frame_probs=True`, `{argument}` must name a column that both samples "
                    "have, or that the frame has.",
                    code=ErrorCode.INVALID_TYPE,
                )
            columns = convert_to_columns(getattr(options, argument), argument, prob_table.index)
            return [take_values(column, table_rows) for column in columns]
        # A panel's own "weight" or "stratum" column says nothing about the probability design.
        return [
            (
                prob_table.get_column(name)
                if is_in_order
                else take_values(prob_table.get_column(name), table_rows)
            )
            if is_prob_only and name in prob_table.columns
            else filter_column(store.fetch_columns([name])[0], rows)
            for name in names
        ]

    design_columns = {name for names in argument_columns.values() for name in names or ()}
    linkage = layout.linkage
    nonprob_weights = None
    if options.nonprob_weights is not None:
        nonprob_weights, weight_names = read_nonprob_weights(
            options.nonprob_weights, nonprob_table, layout.in_nonprob
        )
        design_columns.update(weight_names)
    if unusable := [
        name
        for name in store.column_errors
        if name not in design_columns
        and (name in prob_table.columns or name in nonprob_table.columns)
    ]:
        linkage.append(f"Not usable, because the tables disagree: {format_values(unusable)}.")
    sampled_rows = SampledRows(
        store,
        layout.in_prob,
        layout.in_nonprob,
        read_argument,
        frozenset([*design_columns, *layout.columns]),
        layout.source,
        layout.count,
        nonprob_weights,
        linkage=tuple(linkage),
        origins={
            name: (source.table.index, source.rows) for name, source in layout.sources.items()
        },
    )
    design_data = build_design_data(sampled_rows, options)
    return (
        replace(design_data, key=tuple(layout.columns)) if layout.source == "key" else design_data
    )


def _copy_key_from_index(data: Any, on: str | list[str] | None) -> Any:
    """Return `data` with a column for each part of the key `on` that is in its pandas index."""
    if not isinstance(data, pd.DataFrame) or on is None:
        return data
    key_names = list(on) if isinstance(on, list | tuple) else [on]
    levels = [
        name
        for name in key_names
        if isinstance(name, str) and name in data.index.names and name not in data
    ]
    return data.assign(**{name: data.index.get_level_values(name) for name in levels})


def _stack_samples(
    prob: MemoryTable,
    nonprob: MemoryTable,
    frame: ChunkedTable | None,
    overlap: ColumnArgument,
    deferred: list[str],
) -> _RowLayout:
    """Stack `prob`, `nonprob`, and a copy with count −1 of each row that `overlap` flags."""
    is_flagged = np.zeros(len(prob), dtype=bool)
    names = None
    linkage = "Not linked: the overlap of the samples is unknown."
    if overlap is not None:
        names = resolve_column_names(overlap, "overlap", prob.columns)
        if names is not None and len(names) != 1:
            raise DFSurveyError(
                f"`overlap` must name one column of `prob`, not {len(names)}.",
                code=ErrorCode.INVALID_VALUE,
            )
        column = (
            prob.get_column(names[0])
            if names
            else convert_to_column(overlap, "overlap", prob.index)
        )
        is_flagged = read_indicator(column, "overlap")
        if is_flagged.sum() > len(nonprob):
            raise DFSurveyError(
                f"`overlap` marks {format_count(int(is_flagged.sum()))} of `prob` as also in "
                f"`nonprob`, which has only {format_count(len(nonprob))}. Check the flag, and "
                "that `nonprob` is complete.",
                code=ErrorCode.LINKAGE_MISMATCH,
            )
        linkage = (
            f"By the flag {column.name!r}: {is_flagged.sum():,} of {format_count(len(prob))} of "
            "`prob` are also in `nonprob`."
        )
    copied_rows = np.flatnonzero(is_flagged)
    block = np.repeat([0, 1, 2], [len(prob), len(nonprob), len(copied_rows)])
    prob_rows = np.concatenate([np.arange(len(prob)), np.full(len(nonprob), -1), copied_rows])
    nonprob_rows = np.where(block == 1, np.arange(len(block)) - len(prob), -1)
    sources = {"prob": SourceTable(prob, prob_rows), "nonprob": SourceTable(nonprob, nonprob_rows)}
    return _RowLayout(
        merge_stacked(sources, frame, deferred),
        sources,
        in_prob=block == 0,
        in_nonprob=np.concatenate([is_flagged, np.ones(len(block) - len(prob), dtype=bool)]),
        source=None if overlap is None else "flag",
        linkage=[linkage],
        columns=names or [],
        count=np.where(block == 2, -1.0, 1.0),
    )


def _link_samples(
    prob: MemoryTable,
    nonprob: MemoryTable,
    frame: ChunkedTable | None,
    key_argument: ColumnArgument,
    deferred: list[str],
) -> _RowLayout:
    """Give each unit one row: in the order of `frame`, or else with `prob` first."""
    on = resolve_column_names(key_argument, "on", prob.columns)
    if not on:
        raise DFSurveyError(
            f"`on` must name the key's column or columns, not {key_argument!r:.60}.",
            code=ErrorCode.INVALID_KEY,
        )
    require_key_columns(on, "nonprob", nonprob.columns)
    tables = {"prob": _get_key_columns(prob, on), "nonprob": _get_key_columns(nonprob, on)}
    row_selector = scan = None
    if frame is not None:
        require_key_columns(on, "frame", frame.columns)
        shared_names = [name for name in frame.columns if name in {*prob.columns, *nonprob.columns}]
        row_selector, scan = _scan_frame_for_keys(frame, tables, shared_names)
        tables["frame"] = as_frame({name: scan.columns[name] for name in on}, len(scan.positions))
    unit_ids = assign_unit_ids(tables)
    sampled_ids = pd.unique(np.concatenate([unit_ids["prob"], unit_ids["nonprob"]]))
    store = ColumnStore((), len(sampled_ids))
    sources = {}
    if frame is not None and scan is not None:
        for label in ("prob", "nonprob"):
            is_absent = find_unit_rows(unit_ids[label], unit_ids["frame"]) < 0
            if is_absent.any():
                raise DFSurveyError(
                    f"{format_count(int(is_absent.sum()), 'key')} of the {len(is_absent):,} in "
                    f"`{label}` cannot be found in the frame, for example "
                    f"{format_key_examples(tables[label], is_absent)}. Correct them, or drop "
                    "units that are outside the population.",
                    code=ErrorCode.LINKAGE_MISMATCH,
                )
        frame_rows = np.sort(find_unit_rows(sampled_ids, unit_ids["frame"]))
        sampled_ids = unit_ids["frame"][frame_rows]
        positions = scan.positions[frame_rows]
        store = ColumnStore(
            frame.columns, len(frame_rows), frame, scan.n_rows, positions, row_selector
        )
        store.cache.profiles.update(scan.get_unsampled_profiles(frame_rows))
        store.cache.values.update(
            {name: take_values(column, frame_rows) for name, column in scan.columns.items()}
        )
    for label, table in (("prob", prob), ("nonprob", nonprob)):
        sources[label] = SourceTable(table, find_unit_rows(sampled_ids, unit_ids[label]))
    in_prob = sources["prob"].rows >= 0
    in_nonprob = sources["nonprob"].rows >= 0
    store = merge_linked(sources, store, on, deferred)
    linkage = (
        f"By the key {format_values(on)}: {(in_prob & in_nonprob).sum():,} of "
        f"{format_count(len(prob))} of `prob` match one of the {len(nonprob):,} of `nonprob`."
    )
    if frame is None:
        # The sampled rows are the whole table, and a frame if they are a census.
        sampled_table = MemoryTable(as_frame(dict(store.cache.values), store.size))
        store = replace(
            store, table=sampled_table, n_rows=store.size, positions=np.arange(store.size)
        )
    else:
        linkage += f" All {store.size:,} sampled units are in the frame."
    return _RowLayout(store, sources, in_prob, in_nonprob, "key", [linkage], on)


def _get_key_columns(table: MemoryTable, on: list[str]) -> pd.DataFrame:
    """Return the key columns `on` of `table` as a data frame."""
    return as_frame({name: table.get_column(name) for name in on}, len(table))


def _scan_frame_for_keys(
    frame: ChunkedTable, samples: dict[str, pd.DataFrame], shared_names: list[str]
) -> tuple[RowSelector, ScanResult]:
    """Fetch `shared_names` on the rows of `frame` whose key may be in `samples`.

    A frame in memory returns all rows, so that every key is validated.
    """
    on = list(samples["prob"].columns)
    shared_names = [
        name for name in shared_names if name in on or name not in frame.duplicate_columns
    ]
    if isinstance(frame, MemoryTable):
        columns = {name: frame.get_column(name) for name in shared_names}
        all_rows = ScanResult(columns, np.arange(len(frame)), len(frame), {})
        return RowSelector(tuple(on), partial(select_candidates, {})), all_rows
    key_sets = {
        name: build_key_sets(pd.concat([table[name].astype(object) for table in samples.values()]))
        for name in on
    }
    row_selector = RowSelector(tuple(on), partial(select_candidates, key_sets))
    return row_selector, scan_table(frame, shared_names, row_selector)


def read_nonprob_weights(
    value: ColumnArgument, nonprob: MemoryTable, in_nonprob: BoolArray
) -> tuple[FloatArray, list[str]]:
    """Read the argument `nonprob_weights` from `value`, and scale the weights to mean one.

    Return them on the sampled rows, of which `in_nonprob` are those of `nonprob`, and the names of
    their columns.
    """
    argument = "nonprob_weights"
    names = resolve_column_names(value, argument, nonprob.columns)
    if names is None:
        columns = [convert_to_column(value, argument, nonprob.index)]
    else:
        columns = [nonprob.get_column(name) for name in names]
    weights = (
        read_weights(columns, argument, "non-probability row") if len(nonprob) else np.zeros(0)
    )
    if not weights.any():
        raise DFSurveyError(
            f"`{argument}` is positive on no row of `nonprob`. Check the column.",
            code=ErrorCode.INVALID_WEIGHTS,
        )
    scaled_weights = np.zeros(len(in_nonprob))
    scaled_weights[in_nonprob] = weights / weights[weights > 0].mean()
    return scaled_weights, names or []


def build_from_nonprob(nonprob: object, frame: object, arguments: Mapping[str, Any]) -> DesignData:
    """Build a design from `nonprob`, to be weighted to `frame` or to the totals in `arguments`."""
    supplied = {
        name: value for name, value in arguments.items() if value is not None and value is not False
    }
    if unused_names := [name for name in supplied if name not in _NONPROB_ONLY_ARGUMENTS]:
        raise DFSurveyError(
            f"{format_values(unused_names)} cannot be used without a probability sample. Leave "
            "that out. The panel's own weights, if it has any, go in `nonprob_weights`.",
            code=ErrorCode.CONFLICTING_ARGUMENTS,
        )
    options = DesignOptions(weights="~1", **supplied)
    nonprob_table = MemoryTable(to_pandas(nonprob, "nonprob"))
    if len(nonprob_table) < 2:
        raise DFSurveyError(
            f"`nonprob` has {format_count(len(nonprob_table))}, and a variance needs 2.",
            code=ErrorCode.INSUFFICIENT_DATA,
        )
    if frame is not None and options.totals is not None:
        raise DFSurveyError(
            "Give the panel a frame or `totals`, not both.", code=ErrorCode.CONFLICTING_ARGUMENTS
        )
    rows = np.arange(len(nonprob_table))
    in_nonprob = np.ones(len(nonprob_table), dtype=bool)
    sources = {
        "prob": SourceTable(MemoryTable(pd.DataFrame()), np.full(len(nonprob_table), -1)),
        "nonprob": SourceTable(nonprob_table, rows),
    }
    table = None if frame is None else open_frame(frame, "frame", *options.formulas.values())
    store = merge_stacked(sources, table, ())
    store.variable_labels.update(nonprob_table.variable_labels)
    sample = Sample.from_probs(~in_nonprob, in_nonprob, np.full(len(rows), np.nan), is_linked=False)
    columns: list[str] = []
    if options.nonprob_weights is not None:
        nonprob_weights, columns = read_nonprob_weights(
            options.nonprob_weights, nonprob_table, sample.in_nonprob
        )
        sample, is_retained = replace(sample, nonprob_weight=nonprob_weights).drop_rows(
            nonprob_weights == 0
        )
        store = store.take_rows(is_retained)
        rows = rows[is_retained]

    with collect_findings() as findings:
        declared_size, totals = read_declared_population(store, options)
        _require_population_data(table is not None, declared_size, bool(totals), store.n_rows)
        validate_population_size(store, len(rows), declared_size, bool(totals))
        if totals and declared_size:
            emit_findings(*_check_totals_scale(declared_size, len(rows)))
        design_data = DesignData(
            sample=replace(sample, population_size=declared_size or float(store.n_rows)),
            sampling=_build_empty_sampling(len(rows)),
            store=store,
            design_columns=frozenset(columns),
            nonprob_column=None,
            inclusion=options.inclusion,
            augment=options.augment,
            frame_probs=False,
            population=build_population(totals, table is not None, declared_size),
            overlap_source=None,
            drawn_rows=rows[:0],
            origins={
                "prob": (nonprob_table.index[:0], np.full(len(rows), -1)),
                "nonprob": (nonprob_table.index, rows),
            },
        )
        validate_formulas(design_data)
    return design_data.with_findings(findings)


def _require_population_data(
    has_frame: bool, size: float | None, has_totals: bool, n_rows: int
) -> None:
    """Raise unless there is a frame of `n_rows` that agrees with `size`, or totals with a size."""
    if has_frame and size is not None and round(size) != n_rows:
        raise DFSurveyError(
            f"The frame has {format_count(n_rows)}, but `population_size` is {size:,.0f}. A frame "
            "lists the whole population: leave the size out, or give `totals` in its place.",
            code=ErrorCode.POPULATION_MISMATCH,
        )
    if not (has_frame or has_totals):
        raise DFSurveyError(
            "With no probability sample, the panel needs something to be weighted to. Give the "
            'population\'s `totals`, as in {"sex": {"f": 510_000, "m": 490_000}}, or its frame.',
            code=ErrorCode.UNKNOWN_POPULATION,
        )
    if not has_frame and size is None:
        raise DFSurveyError(
            "`totals` counts no levels, so give `population_size` too.",
            code=ErrorCode.UNKNOWN_POPULATION,
        )


def _check_totals_scale(size: float, nonprob_count: int) -> Iterator[Finding]:
    """Report totals whose `size` is the `nonprob_count`, which no probability sample can test."""
    if size < nonprob_count * (1 + TOTALS_RELATIVE_TOLERANCE):
        message = (
            "`totals` counts as many units as the panel has, so the panel is taken for the whole "
            "population, and its standard errors are far too small."
        )
        yield Finding(
            FindingCode.PANEL_IS_POPULATION, message, "Scale them to the population's rough size."
        )


def _build_empty_sampling(nonprob_count: int) -> SamplingDesign:
    """Build a design with no rows, no variance, and `nonprob_count - 1` degrees of freedom."""
    empty = np.zeros(0, dtype=np.intp)
    stage = Stage(None, empty, empty, empty, np.zeros(0), is_independent=True)
    return SamplingDesign(
        (stage,), None, None, False, False, "no probability sample", nonprob_count - 1
    )
