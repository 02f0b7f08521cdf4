"""Build a `DesignData` from one table, or from the sampled rows of several tables."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design.arguments import (
    ColumnArgument,
    DesignOptions,
    convert_to_column,
    convert_to_columns,
    is_pattern,
    parse_computed_terms,
    resolve_column_names,
)
from dfsurvey.design.data import DesignData, OverlapSource
from dfsurvey.design.population import (
    build_population,
    is_frame,
    read_declared_population,
    report_unused_rows,
    validate_population_size,
)
from dfsurvey.design.replicate_weights import require_only_replicates, select_replicate_columns
from dfsurvey.design.sampling import build_sampling
from dfsurvey.design.store import ColumnStore, RowSelector, scan_table
from dfsurvey.design.validation.weight_scale import (
    check_inverted_weights,
    check_weight_scale,
    has_relative_weights,
)
from dfsurvey.design.values import (
    build_indicator_error,
    read_indicator,
    read_numbers,
    read_probabilities,
)
from dfsurvey.errors import (
    DFSurveyError,
    Finding,
    collect_findings,
    emit_findings,
    format_count,
    suggest_name,
)
from dfsurvey.formula import Formula, evaluate_term, parse_formula
from dfsurvey.io.parquet_dataset import ParquetTable
from dfsurvey.io.reader import open_table
from dfsurvey.io.tables import ChunkedTable, MemoryTable, as_frame, take_values
from dfsurvey.numerics.arrays import BoolArray, FloatArray, IntArray
from dfsurvey.numerics.matrices import select_rows
from dfsurvey.variance.sample import Sample
from dfsurvey.variance.sampling_design import SamplingDesign

LINKED_NONPROB_WEIGHTS_MESSAGE = (
    "`nonprob_weights` is for a panel that cannot be linked to the survey. With a link, each "
    "of its rows represents one unit, and the survey represents the rest. Leave it out, or use "
    "`from_samples` with neither `on` nor `overlap`."
)
_UNLINKED_PROXIES_MESSAGE = (
    "`proxies` needs to know which units of the probability sample are in the register. Give "
    "from_samples a key (`on`), or an overlap flag (`overlap`) and the register's measure on the "
    "flagged rows."
)


@dataclass(frozen=True)
class SampledRows:
    """The sampled rows and their membership, before the sampling design is read.

    `read_argument(argument, rows)` returns a column argument on the sampled rows in the mask
    `rows`. The other fields are those of `DesignData` and `Sample`.
    """

    store: ColumnStore
    in_prob: BoolArray
    in_nonprob: BoolArray
    read_argument: Callable[[str, BoolArray], list[pd.Series]]
    design_columns: frozenset[str]
    overlap_source: OverlapSource | None
    count: FloatArray | None = None
    nonprob_weights: FloatArray | None = None
    nonprob_column: str | None = None
    is_one_sample: bool = False
    linkage: tuple[str, ...] = ()
    origins: dict[str, tuple[pd.Index, IntArray]] = field(default_factory=dict)


def build_from_table(
    data: object,
    in_prob: ColumnArgument,
    in_nonprob: ColumnArgument,
    options: DesignOptions,
    one_sample: bool = False,
) -> DesignData:
    """Build a design from the table `data`, with the indicators `in_prob` and `in_nonprob`."""
    if options.nonprob_weights is not None:
        raise DFSurveyError(LINKED_NONPROB_WEIGHTS_MESSAGE, code=ErrorCode.CONFLICTING_ARGUMENTS)
    table = open_frame(data, "data", options.augment)
    indicator_arguments = {"in_prob": in_prob, "in_nonprob": in_nonprob}
    indicators = {
        argument_name: _resolve_indicator_name(value, argument_name, table.columns)
        for argument_name, value in indicator_arguments.items()
    }
    names = {argument_name: name for argument_name, name in indicators.items() if name is not None}
    if len(names) == 2 and names["in_prob"] == names["in_nonprob"]:
        raise DFSurveyError(
            f"`in_prob` and `in_nonprob` both name {names['in_prob']!r}. Each sample needs its "
            "own indicator.",
            code=ErrorCode.CONFLICTING_ARGUMENTS,
        )
    argument_columns = options.resolve_columns(table.columns)
    design_columns = [name for columns in argument_columns.values() for name in columns or ()]
    if isinstance(table, ParquetTable) and len(names) < 2:
        table = MemoryTable(table.load(table.columns))

    if isinstance(table, MemoryTable):
        flags = [
            read_indicator(
                table.get_column(names[argument_name])
                if argument_name in names
                else convert_to_column(value, argument_name, table.index),
                argument_name,
            )
            for argument_name, value in indicator_arguments.items()
        ]
        is_sampled = flags[0] | flags[1]
        positions = np.flatnonzero(is_sampled)
        store = ColumnStore(table.columns, len(positions), table, len(table), positions)
        store.variable_labels.update(table.variable_labels)
        flags = flags if is_sampled.all() else [flag[positions] for flag in flags]
    elif len(names) == 2:
        required_names = [*design_columns, *_list_formula_columns(options, table.columns)]
        store = _scan_sampled_rows(table, names, required_names)
        flags = [
            read_indicator(store.cache.values[name], argument_name)
            for argument_name, name in names.items()
        ]
    else:
        raise DFSurveyError(
            "With a Dask table, `in_prob` and `in_nonprob` must name columns. Add them with "
            "`data.assign(...)`.",
            code=ErrorCode.INVALID_TYPE,
        )

    def read_argument(argument: str, rows: BoolArray) -> list[pd.Series]:
        value = getattr(options, argument)
        columns = argument_columns[argument]
        if columns is not None:
            return [filter_column(column, rows) for column in store.fetch_columns(columns)]
        assert store.positions is not None
        index = store.index
        positions = store.positions[rows]
        # Replicate weights often come as a matrix for the probability sample alone.
        if argument == "repweights" and np.shape(value)[:1] == (len(positions),):
            return convert_to_columns(value, argument, index[positions])
        return [
            take_values(column, positions) for column in convert_to_columns(value, argument, index)
        ]

    sampled_rows = SampledRows(
        store,
        flags[0],
        flags[1],
        read_argument,
        frozenset([*design_columns, *names.values()]),
        "frame",
        nonprob_column=indicators["in_nonprob"],
        is_one_sample=one_sample,
    )
    design_data = build_design_data(sampled_rows, options)
    for name in argument_columns.get("repweights") or ():
        design_data.store.cache.values.pop(name, None)  # The replicates have their own copy.
    return design_data


def open_frame(data: object, argument: str, *formula_texts: str | None) -> ChunkedTable:
    """Open `data`, which may be the frame. An error names `argument`.

    The first pass over a streamed table also tallies the variables of `formula_texts`.
    """
    table = open_table(data, argument)
    for text in () if isinstance(table, MemoryTable) else filter(None, formula_texts):
        # A formula may name a sample's own columns. Any mistake in it is reported later.
        with suppress(DFSurveyError):
            names = Formula.from_terms(parse_formula(text, table.columns).rhs).variables
            table.tally_columns += tuple(
                name
                for name in names
                if name not in (*table.tally_columns, *table.duplicate_columns)
            )
    return table


def filter_column(column: pd.Series, rows: BoolArray) -> pd.Series:
    """Return the values of `column` in the mask `rows`."""
    return column if rows.all() else take_values(column, np.flatnonzero(rows))


def _list_formula_columns(options: DesignOptions, columns: Sequence[str]) -> list[str]:
    """List the `columns` that the formulas in `options` may read, so that one pass fetches them."""
    formulas = [parse_formula(text, columns, dot=columns) for text in options.formulas.values()]
    return [name for formula in formulas for name in formula.variables]


def build_design_data(sampled_rows: SampledRows, options: DesignOptions) -> DesignData:
    """Build the design for `sampled_rows`, validate its formulas and proxies, and emit findings."""
    with collect_findings() as findings:
        design_data = _build_unchecked_design(sampled_rows, options)
        validate_formulas(design_data)
    sample = design_data.sample
    design_data = replace(design_data, proxies=read_proxies(options.proxies))
    overlap = (
        sample.in_prob & sample.in_nonprob if sample.is_linked and design_data.proxies else None
    )
    validate_proxies(design_data.proxies, design_data.store, overlap)
    return design_data.with_findings(findings)


def _build_unchecked_design(sampled_rows: SampledRows, options: DesignOptions) -> DesignData:
    """Build the sample, sampling design and population of `sampled_rows` from `options`."""
    in_prob = sampled_rows.in_prob
    if not in_prob.any():
        raise DFSurveyError(
            "The probability sample is empty: no row is marked as in it. Check `in_prob`. "
            "For a panel on its own, use from_samples(None, panel, totals=...).",
            code=ErrorCode.EMPTY_DATA,
        )
    prob = _read_stated_probabilities(sampled_rows, options)
    is_linked = sampled_rows.overlap_source is not None
    full_sample = Sample.from_probs(
        in_prob, sampled_rows.in_nonprob, prob, sampled_rows.count, is_linked
    )
    has_zero_weight = np.isinf(prob) & in_prob
    if sampled_rows.nonprob_weights is not None:
        full_sample = replace(full_sample, nonprob_weight=sampled_rows.nonprob_weights)
        has_zero_weight |= full_sample.in_nonprob & (full_sample.nonprob_weight == 0)
    sample, is_retained = (
        full_sample.drop_rows(has_zero_weight)
        if has_zero_weight.any()
        else (full_sample, ~has_zero_weight)
    )
    store = sampled_rows.store if is_retained.all() else sampled_rows.store.take_rows(is_retained)

    declared_size, totals = read_declared_population(store, options, float(sample.weight.sum()))
    unsampled_count = (
        store.n_rows if store.positions is None else store.n_rows - sampled_rows.store.size
    )
    target_sum = (
        _get_rescale_target(declared_size, store.n_rows if unsampled_count else None)
        if options.rescale
        else None
    )
    supplied_weights = select_rows(sample.weight, sample.in_prob)
    sampling, final_prob = _build_sampling_design(sampled_rows, options, prob, target_sum)
    if final_prob is not prob or has_zero_weight.any():
        prob = np.where(has_zero_weight, np.nan, final_prob)[is_retained]
        rebuilt_sample = Sample.from_probs(
            sample.in_prob, sample.in_nonprob, prob, sample.multiplicity, is_linked
        )
        sample = replace(rebuilt_sample, nonprob_weight=sample.nonprob_weight)
    sample = replace(sample, population_size=declared_size)

    validate_population_size(store, sample.min_unit_count, declared_size, bool(totals))
    # Weights of one imply a census, unless they only state that all weights are equal.
    has_nominal_weights = options.has_equal_weights or (
        sampled_rows.is_one_sample
        and sampling.with_replacement
        and not declared_size
        and bool((supplied_weights == 1).all())
    )
    has_frame = is_frame(store, sample, sampling.clusters, unsampled_count)
    has_frame &= bool(unsampled_count or declared_size or not has_nominal_weights)
    report_unused_rows(store.n_rows, unsampled_count, sample, has_frame, totals)
    design_data = DesignData(
        sample=replace(sample, population_size=float(store.n_rows)) if has_frame else sample,
        sampling=sampling,
        store=store,
        design_columns=sampled_rows.design_columns,
        nonprob_column=sampled_rows.nonprob_column,
        inclusion=options.inclusion,
        augment=options.augment,
        frame_probs=bool(options.frame_probs),
        population=build_population(totals, has_frame, declared_size),
        overlap_source=sampled_rows.overlap_source,
        drawn_rows=_sort_if_needed(select_rows(_get_table_rows(sampled_rows), in_prob)),
        is_one_sample=sampled_rows.is_one_sample,
        linkage=sampled_rows.linkage,
        origins={
            name: (index, rows[is_retained]) for name, (index, rows) in sampled_rows.origins.items()
        },
    )
    if target_sum is not None:
        emit_findings(
            Finding(
                FindingCode.RESCALED,
                f"The weights were rescaled to sum to {target_sum:,.0f}.",
                warns=False,
            )
        )
    elif has_nominal_weights or (options.has_weights and has_relative_weights(design_data)):
        design_data = replace(design_data, sample=design_data.sample.with_relative_weights(prob))
    inversion_findings = (
        check_inverted_weights(design_data, supplied_weights) if options.weights is not None else []
    )
    emit_findings(*inversion_findings, *check_weight_scale(design_data))
    return design_data


def _sort_if_needed(rows: IntArray) -> IntArray:
    """Return `rows` in ascending order, without a copy if they are already sorted."""
    return rows if (rows[1:] > rows[:-1]).all() else np.sort(rows)


def _get_table_rows(sampled_rows: SampledRows) -> IntArray:
    """Return the index of each sampled row in the table that holds the probability sample."""
    positions = (
        sampled_rows.origins["prob"][1] if sampled_rows.origins else sampled_rows.store.positions
    )
    assert positions is not None
    return positions


def _evaluate_argument(
    sampled_rows: SampledRows, options: DesignOptions, argument: str, rows: BoolArray
) -> list[pd.Series]:
    """Return the columns of `argument` on the mask `rows`, with function calls evaluated."""
    if (value := getattr(options, argument)) is None:
        return []
    columns = sampled_rows.read_argument(argument, rows)
    if terms := parse_computed_terms(value, argument, sampled_rows.store.columns):
        table = as_frame({str(column.name): column for column in columns}, int(rows.sum()))
        return [evaluate_term(term, table).rename(term.label) for term in terms]
    return columns


def _read_stated_probabilities(sampled_rows: SampledRows, options: DesignOptions) -> FloatArray:
    """Return the probabilities in `options`: infinite for weight zero, and NaN if not stated."""
    in_prob = sampled_rows.in_prob
    argument = "probs" if options.probs is not None else "weights"
    rows = np.ones_like(in_prob) if options.frame_probs else in_prob
    row_noun = "sampled row" if options.frame_probs else "probability-sample row"
    if getattr(options, argument) is not None:
        columns = _evaluate_argument(sampled_rows, options, argument, rows)
        prob = _scatter_values(
            read_probabilities(columns, argument, row_noun) if columns else 1.0, rows
        )
    elif options.has_half_samples and options.combined_weights:
        half_samples = _evaluate_argument(sampled_rows, options, "repweights", in_prob)
        mean = sum(read_numbers("repweights", column) for column in half_samples) / len(
            half_samples
        )
        stated = read_probabilities([pd.Series(mean, name="repweights")], "weights", row_noun)
        prob = _scatter_values(stated, in_prob)
    elif options.has_half_samples:
        prob = _scatter_values(1.0, in_prob)
        message = "No weights were given beside the replicates' multipliers, so all are 1, as in R."
        emit_findings(
            Finding(FindingCode.EQUAL_WEIGHTS, message, 'If that is meant, say weights="~1".')
        )
    else:
        prob = np.full(len(rows), np.nan)
    if options.frame_probs and (is_zero := np.isinf(prob) & sampled_rows.in_nonprob).any():
        raise DFSurveyError(
            f"`weights` is zero on {format_count(int(is_zero.sum()))} of the non-probability "
            "sample, but `frame_probs=True` says that it holds every unit's design weight. Leave "
            "it out.",
            code=ErrorCode.INVALID_WEIGHTS,
        )
    return prob


def _scatter_values(values: FloatArray | float, rows: BoolArray) -> FloatArray:
    """Return an array with `values` on the mask `rows`, and NaN elsewhere."""
    if isinstance(values, np.ndarray) and len(values) == len(rows):
        return values
    result = np.full(len(rows), np.nan)
    result[rows] = values
    return result


def _get_rescale_target(declared_size: float | None, frame_size: int | None) -> float:
    """Return the weight sum for `rescale=True`: `declared_size`, or else `frame_size`."""
    if (size := declared_size or frame_size) is None:
        raise DFSurveyError(
            "`rescale=True` makes the weights sum to the population's size, which is not known. "
            "Give `population_size`, `totals` with counts, or the whole frame.",
            code=ErrorCode.UNKNOWN_POPULATION,
        )
    return float(size)


def _build_sampling_design(
    sampled_rows: SampledRows, options: DesignOptions, prob: FloatArray, total: float | None
) -> tuple[SamplingDesign, FloatArray]:
    """Return the sampling design, and `prob` completed from `fpc` or rescaled to `total`."""
    in_prob = sampled_rows.in_prob
    sample_prob = select_rows(prob, in_prob)
    stated_prob = None if np.isnan(sample_prob).all() else sample_prob
    tables: dict[str, pd.DataFrame | None] = {}
    for argument in ("strata", "ids", "fpc", "repweights"):
        columns = _evaluate_argument(sampled_rows, options, argument, in_prob)
        if argument == "repweights" and columns:
            columns = _filter_replicates(columns, options, sampled_rows.store.columns, stated_prob)
        tables[argument] = pd.concat(columns, axis=1) if columns else None
    sampling, final_prob = build_sampling(
        int(in_prob.sum()),
        prob=stated_prob,
        total=total,
        strata=tables["strata"],
        ids=tables["ids"],
        fpc=tables["fpc"],
        repweights=tables["repweights"],
        nest=options.nest,
        pps=options.pps,
        lonely_psu=options.lonely_psu,
        rep_type=options.rep_type,
        scale=options.scale,
        rscales=options.rscales,
        rho=options.rho,
        mse=options.mse,
        combined_weights=options.combined_weights,
    )
    sampling = replace(sampling, stated_degf=options.degf)
    if final_prob is stated_prob:
        return sampling, prob
    prob = prob.copy() if stated_prob is None else prob * (final_prob.min() / stated_prob.min())
    prob[in_prob] = final_prob
    return sampling, prob


def _filter_replicates(
    columns: list[pd.Series], options: DesignOptions, names: Sequence[str], prob: FloatArray | None
) -> list[pd.Series]:
    """Validate the replicate `columns`, and drop other columns that a pattern matched."""
    full_weights = None if prob is None else 1 / prob
    if not is_pattern(options.repweights, names):
        require_only_replicates(columns, full_weights)
        return columns
    design_names = {
        name
        for argument_names in options.resolve_columns(names).values()
        for name in argument_names or ()
    }
    return select_replicate_columns(
        columns, full_weights, [name for name in names if name not in design_names]
    )


def list_augment_variables(design_data: DesignData) -> tuple[str, ...]:
    """List the variables on the right side of the `augment` formula of `design_data`."""
    if design_data.augment is None:
        return ()
    dot = partial(design_data.list_usable_columns, design_data.population.has_auxiliary_data)
    terms = parse_formula(design_data.augment, design_data.columns, dot=dot).rhs
    return tuple(dict.fromkeys(name for term in terms for name in term.variables))


def validate_formulas(design_data: DesignData) -> None:
    """Parse the formulas of `design_data` and fetch their columns, so that errors occur early."""
    if design_data.inclusion is not None:
        dot = partial(design_data.list_usable_columns, False)
        design_data.store.fetch_columns(
            parse_formula(design_data.inclusion, design_data.columns, dot=dot).variables
        )
    variables = list_augment_variables(design_data)
    design_data.store.fetch_columns(variables)
    # Otherwise `augment` may be meant as the outcome model of a method that reads no frame.
    if design_data.population.has_frame and design_data.sample.is_linked:
        design_data.check_frame_variables(variables)


def _resolve_indicator_name(
    value: ColumnArgument, argument: str, columns: Sequence[str]
) -> str | None:
    """Return the name in `columns` that the indicator `value` selects, or None for values."""
    if value is None or (np.isscalar(value) and not isinstance(value, str)):
        raise DFSurveyError(
            f"`{argument}` must name a yes/no column or give one value for each row, not "
            f"{value!r}. For separate tables, use `DualFrameDesign.from_samples`.",
            code=ErrorCode.INVALID_TYPE,
        )
    names = resolve_column_names(value, argument, columns)
    if names is not None and len(names) != 1:
        raise DFSurveyError(
            f"`{argument}` must name one column, not {len(names)}.", code=ErrorCode.INVALID_VALUE
        )
    return names[0] if names else None


class _InvalidIndicatorError(Exception):
    """Aborts a scan with the argument's name, so that the message can count the whole table."""


def _select_sampled_rows(names: dict[str, str], chunk: pd.DataFrame) -> BoolArray:
    """Mark the rows of `chunk` in either sample. `names` maps arguments to indicator columns."""
    is_sampled = np.zeros(len(chunk), dtype=bool)
    for argument, name in names.items():
        try:
            is_sampled |= read_indicator(chunk[name], argument)
        except DFSurveyError:
            raise _InvalidIndicatorError(argument) from None
    return is_sampled


def _scan_sampled_rows(
    table: ChunkedTable, names: dict[str, str], required_names: Iterable[str]
) -> ColumnStore:
    """Build the store of a streamed `table` from the indicators `names`, in one pass."""
    row_selector = RowSelector(tuple(names.values()), partial(_select_sampled_rows, names))
    try:
        scan = scan_table(table, required_names, row_selector)
    except _InvalidIndicatorError as error:
        argument = error.args[0]
        counts = table.count_values(names[argument])
        raise build_indicator_error(counts, names[argument], argument) from None
    positions = scan.positions
    store = ColumnStore(table.columns, len(positions), table, scan.n_rows, positions, row_selector)
    store.cache_scan(scan)
    return store


def read_proxies(value: object) -> dict[str, str]:
    """Parse `value` into a mapping from outcome to proxy column. A bare name maps to itself."""
    if value is None:
        return {}
    names = [value] if isinstance(value, str) else value
    if isinstance(names, Mapping | list | tuple):
        pairs = (
            list(names.items()) if isinstance(names, Mapping) else [(name, name) for name in names]
        )
        if all(isinstance(name, str) for pair in pairs for name in pair):
            return dict(pairs)
    raise DFSurveyError(
        "`proxies` must map each outcome to the column that holds the register's measure of it, "
        f'as in {{"wage": "wage_register"}}, not {value!r:.60}.',
        code=ErrorCode.INVALID_TYPE,
    )


def rename_proxy_columns(
    value: object, prob: pd.DataFrame, register: pd.DataFrame, has_key: bool
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Add the suffix "_proxy" to the proxies in `register` that have their outcome's name.

    `value` is the `proxies` argument. Return the renamed table and the updated mapping.
    """
    proxies = read_proxies(value)
    renamed: dict[str, str] = {}
    for outcome, proxy in proxies.items():
        _require_proxy_column(outcome, prob.columns, " of `prob`")
        if outcome != proxy:
            continue
        _require_proxy_column(outcome, register.columns, " of `nonprob`")
        if not has_key:
            raise DFSurveyError(
                f"{_UNLINKED_PROXIES_MESSAGE} With a flag, give that column a distinct name in "
                f'both tables, as in proxies={{"{outcome}": "{outcome}_register"}}.',
                code=ErrorCode.UNSUPPORTED_DESIGN,
            )
        renamed[outcome] = f"{outcome}_proxy"
        while renamed[outcome] in {*prob.columns, *register.columns}:
            renamed[outcome] += "_"
    return register.rename(columns=renamed) if renamed else register, proxies | renamed


def validate_proxies(
    proxies: Mapping[str, str], store: ColumnStore, overlap: BoolArray | None
) -> None:
    """Raise if `proxies` are unusable. `overlap` marks the rows in both samples, if known."""
    if proxies and overlap is None:
        raise DFSurveyError(_UNLINKED_PROXIES_MESSAGE, code=ErrorCode.UNSUPPORTED_DESIGN)
    for outcome, proxy in proxies.items():
        for name in (outcome, proxy):
            _require_proxy_column(name, store.columns, "")
        if outcome == proxy:
            raise DFSurveyError(
                f"One table has one column {outcome!r}, which cannot hold two measures. Name the "
                f'register\'s too, as in proxies={{"{outcome}": "{outcome}_register"}}.',
                code=ErrorCode.DUPLICATE_NAME,
            )
        values = store.fetch_columns([proxy])[0][overlap]
        if len(values) > 1 and values.isna().all():
            raise DFSurveyError(
                f"The proxy {proxy!r} is missing on all {format_count(len(values))} that are in "
                f"both samples, so nothing shows how it relates to {outcome!r}. Add the "
                "register's value to those rows, or link the tables by a key.",
                code=ErrorCode.MISSING_VALUES,
            )


def _require_proxy_column(name: str, columns: Collection[str], table_suffix: str) -> None:
    """Raise if `name` is not in `columns`. `table_suffix` identifies the table in the message."""
    if name not in columns:
        raise DFSurveyError(
            f"`proxies` names {name!r}, which is not a "
            f"column{table_suffix}.{suggest_name(name, columns)}",
            code=ErrorCode.UNKNOWN_COLUMN,
        )
