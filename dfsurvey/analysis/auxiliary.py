"""Convert auxiliary variables to arrays: the population's frame, its totals, and a register."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from dfsurvey.analysis.spec import AnalysisSpec, has_known_totals, list_variables
from dfsurvey.codes import ErrorCode
from dfsurvey.design.data import DesignData
from dfsurvey.design.linkage.levels import reconcile_versions
from dfsurvey.design.population import Totals
from dfsurvey.errors import DFSurveyError, collect_findings, format_count, format_values
from dfsurvey.formula import (
    Encoder,
    Formula,
    Grouping,
    Term,
    as_variable,
    evaluate_columns,
    fit_encoder,
    fit_grouping,
)
from dfsurvey.formula.values import read_column
from dfsurvey.io.tables import MemoryTable
from dfsurvey.limits import check_matrix_size
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.numerics.frame import Chunk, Covariate, Frame, Summand

_AUGMENTATION_ROLE = "the augmentation"
# Up to this size, reading the frame costs more than summing over it, so it is read only once.
_MAX_PRELOADED_ROWS = 50_000

# Covariates


@dataclass(frozen=True)
class _FactorReader:
    """Reads a factor. Missing values form an extra level."""

    grouping: Grouping

    def __call__(self, table: pd.DataFrame) -> Covariate:
        codes = self.grouping.compute_codes(table)
        level_count = len(self.grouping.levels)
        if codes.min(initial=0) < 0:
            codes = np.where(codes == -1, level_count, np.maximum(codes, -1))
        return Covariate("factor", codes, level_count + 1)


@dataclass(frozen=True)
class _NumericReader:
    """Reads a numeric term, and replaces missing values by `fill_values`.

    `spline_column` names the column, if the term is a plain one that may become a spline.
    """

    encoder: Encoder
    fill_values: FloatArray
    spline_column: str | None

    def __call__(self, table: pd.DataFrame) -> Covariate:
        if self.spline_column is not None:
            # A column of finite numbers needs no encoding, which saves time on a large frame.
            values = read_column(table[self.spline_column], self.spline_column)
            if isinstance(values, np.ndarray) and np.isfinite(values).all():
                return Covariate("numeric", values)
        matrix = self.encoder.transform(table, rows="frame rows", allow_missing=True, unseen="zero")
        return self.build_covariate(matrix[:, 1:])

    def build_covariate(self, matrix: FloatArray) -> Covariate:
        """Convert the term's encoded `matrix`, which has no intercept."""
        if (is_missing := np.isnan(matrix)).any():
            matrix = np.where(is_missing, self.fill_values, matrix)
        if self.spline_column is None:
            return Covariate("written", matrix)
        return Covariate("numeric", matrix[:, 0])


@dataclass(frozen=True)
class _MissingIndicatorReader:
    """Reads the missing-value indicator of the column `name`."""

    name: str

    def __call__(self, table: pd.DataFrame) -> Covariate:
        return Covariate("factor", table[self.name].isna().to_numpy().astype(np.intp), 2)


@dataclass(frozen=True)
class CovariateReader:
    """Converts any rows to covariates, with the levels and knots fitted on the sampled rows."""

    readers: tuple[Callable[[pd.DataFrame], Covariate], ...]

    def __call__(self, table: pd.DataFrame) -> Chunk:
        return Chunk(len(table), tuple(reader(table) for reader in self.readers), table)


def encode_units(
    formula: Formula,
    table: pd.DataFrame,
    is_distinct: BoolArray,
    *,
    role: str,
    allow_missing: bool = False,
    full_rank: bool = True,
    reference: pd.DataFrame | None = None,
) -> tuple[Encoder, FloatArray]:
    """Encode `table` with the knots and centres of the rows `is_distinct`, ignoring duplicates.

    The keyword arguments are those of `fit_encoder`.
    """
    encode = partial(
        fit_encoder,
        formula,
        role=role,
        allow_missing=allow_missing,
        full_rank=full_rank,
        reference=reference,
    )
    if is_distinct.any() and not is_distinct.all():
        encoder, _ = encode(table[is_distinct])
        # The two records of a flagged unit may disagree, so that the encoder lacks one's level.
        with suppress(DFSurveyError):
            return encoder, encoder.transform(table, allow_missing=allow_missing)
    return encode(table)


def fit_covariate_reader(
    terms: tuple[Term, ...],
    design: DesignData,
    incomplete_variables: frozenset[str] = frozenset(),
    allow_splines: bool = True,
) -> tuple[CovariateReader, Chunk]:
    """Fit the levels and knots of `terms` on the sampled rows. Return the reader and those rows.

    Each of `incomplete_variables` that is in a numeric term gets a missing-value indicator.
    """
    table = design.get_columns(list_variables(terms))
    counts = design.sample.multiplicity
    readers: list[Callable[[pd.DataFrame], Covariate]] = []
    covariates = []
    numeric_terms = []
    column_count = 0
    for term in terms:
        encoder, matrix = encode_units(
            Formula.from_terms([term]),
            table,
            design.is_distinct_unit,
            role=_AUGMENTATION_ROLE,
            allow_missing=True,
            full_rank=False,
        )
        matrix = matrix[:, 1:]
        column_count += matrix.shape[1]
        check_matrix_size(len(table), column_count, _AUGMENTATION_ROLE)
        if len(term.parts) == 1 and term.label in encoder.categorical_terms:
            grouping, _ = fit_grouping(term, table)
            readers.append(_FactorReader(grouping))
            covariates.append(readers[-1](table))
            continue
        is_present = ~np.isnan(matrix)
        means = counts @ np.where(is_present, matrix, 0) / np.maximum(counts @ is_present, 1)
        reader = _NumericReader(encoder, means, term.column if allow_splines else None)
        readers.append(reader)
        covariates.append(reader.build_covariate(matrix))
        numeric_terms.append(term)
    for name in list_variables(numeric_terms):
        if name in incomplete_variables:
            readers.append(_MissingIndicatorReader(name))
            covariates.append(readers[-1](table))
    return CovariateReader(tuple(readers)), Chunk(len(table), tuple(covariates), table)


# The population's frame and totals


def build_frame(
    design: DesignData, formula: Formula, domain_only_terms: tuple[Term, ...] = ()
) -> Frame:
    """Build the frame for the augmentation `formula`. The population size must be known.

    The columns of `domain_only_terms` are read, but give no covariates.
    """
    sample, names = design.sample, formula.variables
    assert sample.population_size is not None
    if not names:
        counts = np.array([float(sample.population_size)])
        return Frame(
            Chunk(len(sample), ()), sample.multiplicity, partial(_sum_chunk, Chunk(1, ()), counts)
        )

    incomplete_variables = design.check_frame_variables(names)
    has_frame = design.population.has_frame
    terms = tuple(term for term in formula.rhs if term not in domain_only_terms)
    reader, sampled = fit_covariate_reader(terms, design, incomplete_variables, has_frame)
    sampled = replace(sampled, table=design.get_columns(names))
    if not has_frame:
        table, counts = _build_synthetic_population(formula, design.totals, sample.population_size)
        sum_population = partial(_sum_chunk, reader(table), counts)
        return Frame(sampled, sample.multiplicity, sum_population, complete=False)
    frame_table = design.store.table
    if isinstance(frame_table, MemoryTable) and len(frame_table) <= _MAX_PRELOADED_ROWS:
        (chunk,) = frame_table.map(names, reader)
        sum_population = partial(_sum_chunk, chunk, np.ones(chunk.size))
    else:
        # The design's cache will hold this frame, so the frame must not refer to that cache.
        sum_population = partial(_sum_frame, replace(design, cache={}), names, reader)
    ranges = {}
    for index, term in enumerate(terms):
        if term.column and sampled.covariates[index].kind == "numeric":
            (profile,) = design.store.get_profiles([term.column])
            ranges[index] = profile.low, profile.high
    return Frame(sampled, sample.multiplicity, sum_population, unsampled_ranges=ranges)


def compute_population_means(
    design: DesignData, formula: Formula, encoder: Encoder, complete_rows: BoolArray
) -> FloatArray:
    """Return the population mean of each column of `encoder`; NaN where it is not known.

    `complete_rows` marks the sampled rows that have every variable of `formula`.
    """
    means = np.full(len(encoder.column_names), np.nan)
    means[encoder.term_slices["Intercept"]] = 1.0
    known = Formula.from_terms([term for term in formula.rhs if has_known_totals(design, term)])
    if not known.rhs:
        return means
    # The other variables get one row's values, which affect only the columns that stay NaN.
    first_row = design.get_columns(formula.variables).iloc[int(complete_rows.argmax())]
    sum_columns = partial(_sum_encoded, encoder, first_row.drop(list(known.variables)).to_dict())
    population_size = design.sample.population_size
    assert population_size is not None
    try:
        if design.population.has_frame:
            totals = design.sum_over_frame(known.variables, sum_columns)
        else:
            totals = sum_columns(
                *_build_synthetic_population(known, design.totals, population_size)
            )
    except DFSurveyError as error:
        raise DFSurveyError(
            f"The non-probability sample cannot be weighted to the population. {error}",
            code=error.code,
        ) from None
    for term in known.rhs:
        columns = encoder.term_slices.get(term.label, slice(0))
        means[columns] = totals[columns] / population_size
    return means


def require_known_means(design: DesignData, encoder: Encoder, means: FloatArray) -> None:
    """Raise if `means` has NaN, for a `design` with no probability sample to estimate them."""
    unknown_terms = [
        label for label, columns in encoder.term_slices.items() if np.isnan(means[columns]).any()
    ]
    if not unknown_terms:
        return
    explanation = "The frame lacks a variable, or has missing values in it."
    if design.totals:
        explanation = (
            f"`totals` covers {format_values(design.totals, 10)}, each by itself. For a function "
            "or a crossing of columns, make a column of it and give its totals."
        )
    raise DFSurveyError(
        f"The population's total of {format_values(unknown_terms)} is not known, and there is no "
        f"probability sample to estimate it. {explanation} Or leave the term out.",
        code=ErrorCode.NOT_A_FRAME_VARIABLE,
    )


def _build_synthetic_population(
    formula: Formula, totals: Totals, population_size: float
) -> tuple[pd.DataFrame, FloatArray]:
    """Return a few rows, and their counts, that reproduce each variable's own `totals`."""
    for term in formula.rhs:
        name, *other_names = term.variables
        is_plain = term.column is not None or term.label.replace("`", "") == f"I({name})"
        if other_names or not (is_plain or isinstance(totals[name], Mapping)):
            raise DFSurveyError(
                f"The population total of {term.label} does not follow from `totals`. Make it a "
                "column of its own and give that column's total, or pass the full frame.",
                code=ErrorCode.NOT_A_FRAME_VARIABLE,
            )
    # Lay each factor's levels out along [0, N]. Every interval between boundaries is one row.
    boundaries = {}
    for name in formula.variables:
        if isinstance(level_counts := totals[name], Mapping):
            cumulative = np.cumsum(list(level_counts.values()), dtype=float)
            boundaries[name] = cumulative * (population_size / cumulative[-1])
    cuts = np.concatenate([[0.0, population_size], *boundaries.values()])
    cuts = np.unique(cuts.clip(0, population_size))
    midpoints = (cuts[1:] + cuts[:-1]) / 2
    columns: dict[str, object] = {}
    for name in formula.variables:
        if isinstance(total := totals[name], Mapping):
            levels = list(total)
            level_indices = np.searchsorted(boundaries[name][:-1], midpoints)
            columns[name] = [levels[index] for index in level_indices]
        else:
            columns[name] = np.full(len(midpoints), total / population_size)
    return pd.DataFrame(columns), np.diff(cuts)


def _sum_chunk(chunk: Chunk, counts: FloatArray, summand: Summand) -> FloatArray:
    """Sum `summand` over the rows of `chunk`, each taken `counts` times."""
    return summand(chunk, counts)


def _sum_frame(
    design: DesignData, names: tuple[str, ...], reader: CovariateReader, summand: Summand
) -> FloatArray:
    """Sum `summand` over the frame of `design`, converting its columns `names` by `reader`."""
    return design.sum_over_frame(names, partial(_sum_table, reader, summand))


def _sum_table(
    reader: CovariateReader, summand: Summand, table: pd.DataFrame, counts: FloatArray
) -> FloatArray:
    """Sum `summand` over one `table` of frame rows. Unlike a closure, this can be pickled."""
    return summand(reader(table), counts)


def _sum_encoded(
    encoder: Encoder, constants: dict[str, object], table: pd.DataFrame, counts: FloatArray
) -> FloatArray:
    """Return the column totals of `table` under `encoder`, after adding the columns `constants`."""
    table = table.assign(**constants)
    return counts @ encoder.transform(table, rows="cells of the population", allow_missing=True)


# A linked register, as a frame of its own members


def build_register_frame(spec: AnalysisSpec) -> Frame:
    """Build the members' frame, whose covariates are `spec.register_terms` and the proxies."""
    design, is_member = spec.design, spec.sample.nonprob_weight > 0
    terms = tuple(term for term in spec.register_terms if term not in spec.domain_only_terms)
    frame_variables = spec.frame_formula.variables if spec.frame_formula else ()
    _, sampled = fit_covariate_reader(terms, design, design.check_frame_variables(frame_variables))
    covariates = sampled.covariates
    for column in _read_proxy_columns(spec, is_member):
        covariates += tuple(_encode_proxy(column, is_member))
    chunk = Chunk(len(is_member), covariates, design.get_columns(spec.register_variables))
    counts = spec.sample.multiplicity * is_member
    return Frame(chunk, counts, partial(_sum_chunk, chunk, counts))


def describe_proxy_agreement(design: DesignData, outcome: str, proxy: str) -> str:
    """Compare the columns `outcome` and `proxy` on the overlap, using the design weights."""
    sample, table = design.sample, design.get_columns([outcome, proxy])
    rows = sample.in_prob & sample.in_nonprob & table.notna().all(axis=1).to_numpy()
    survey_values = as_variable(table[outcome][rows], outcome)
    register_values = as_variable(table[proxy][rows], proxy)
    prefix = (
        f"Agreement of {outcome!r} with its proxy {proxy!r}, on the overlap's "
        f"{format_count(int(rows.sum()), 'unit')}"
    )
    if rows.sum() < 2:
        return f"{prefix} that have both: too few to say."
    shares = sample.weight[rows] / sample.weight[rows].sum()
    if "category" not in (survey_values.dtype, register_values.dtype):
        return f"{prefix}: {_compare_numbers(survey_values, register_values, shares)}."
    with suppress(DFSurveyError):
        versions = {"prob": survey_values, "nonprob": register_values}
        survey_values, register_values = reconcile_versions(outcome, versions, fixed=False).values()
    return f"{prefix}: {_compare_levels(survey_values, register_values, shares)}."


def _compare_numbers(survey: pd.Series, register: pd.Series, shares: FloatArray) -> str:
    """Describe the means and the correlation of `survey` and `register`, weighted by `shares`."""
    values = np.array([survey, register], dtype=float)
    means = values @ shares
    centered = values - means[:, None]
    covariance = centered * shares @ centered.T
    product = covariance[0, 0] * covariance[1, 1]
    correlation = f"{covariance[0, 1] / np.sqrt(product):.2f}" if product > 0 else "undefined"
    return (
        f"mean {means[0]:.4g} in the survey and {means[1]:.4g} in the register, "
        f"correlation {correlation}, equal for {shares @ np.isclose(*values):.0%}"
    )


def _compare_levels(survey: pd.Series, register: pd.Series, shares: FloatArray) -> str:
    """Describe how often the levels of `survey` and `register` agree, weighted by `shares`."""
    codes = pd.factorize(np.r_[survey.astype(object), register.astype(object)])[0].reshape(2, -1)
    margins = [np.bincount(row, shares, codes.max() + 1) for row in codes]
    if not (expected := margins[0] @ margins[1]):
        return "they have no level in common, so the proxy serves as a predictor only"
    observed = shares @ (codes[0] == codes[1])
    kappa = f"{(observed - expected) / (1 - expected):.2f}" if expected < 1 - 1e-12 else "undefined"
    return f"the same level for {observed:.0%}, Cohen's kappa {kappa}"


def _read_proxy_columns(spec: AnalysisSpec, is_member: BoolArray) -> Iterator[pd.Series]:
    """Yield, on the rows `is_member`, each proxy and each outcome such as log(wage) of proxies."""
    design, proxies = spec.design, spec.proxies
    for column in design.store.fetch_columns(proxies.values()):
        yield as_variable(column[is_member], str(column.name))
    for term in spec.terms.outcomes:
        if term.column is None and term.variables and set(term.variables) <= set(proxies):
            table = design.get_columns(proxies[name] for name in term.variables)[is_member]
            # The register may hold a value, such as a wage of zero, that the term cannot take.
            with collect_findings(), suppress(DFSurveyError, ValueError), np.errstate(all="ignore"):
                for _, column in evaluate_columns(term, table.set_axis(term.variables, axis=1)):
                    yield column


def _encode_proxy(column: pd.Series, is_member: BoolArray) -> Iterator[Covariate]:
    """Yield the covariates of a proxy `column`, which has the rows `is_member`; zero elsewhere.

    A missing value is an extra level, or in a numeric column the mean and an indicator.
    """

    def expand_rows(values: np.ndarray) -> np.ndarray:
        expanded = np.zeros(len(is_member), dtype=values.dtype)
        expanded[is_member] = values
        return expanded

    if isinstance(column.dtype, pd.CategoricalDtype):
        level_count = len(column.cat.categories) + 1
        check_matrix_size(len(is_member), level_count, f"the proxy {column.name!r}")
        yield Covariate("factor", expand_rows(column.cat.codes.to_numpy(np.intp) + 1), level_count)
        return
    values = column.to_numpy(float)
    if (is_finite := np.isfinite(values)).any():
        filled = np.where(is_finite, values, values[is_finite].mean())
        yield Covariate("numeric", expand_rows(filled))
        yield Covariate("factor", expand_rows(is_finite.astype(np.intp)), 2)
