"""`balance`: compare the two samples' covariates, before and after weighting."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes

from dfsurvey.analysis.auxiliary import compute_population_means
from dfsurvey.analysis.fit import FittedEstimator, fit_inclusion_model
from dfsurvey.analysis.fit_diagnostics import copy_diagnostic
from dfsurvey.analysis.formatting import format_fixed, format_label, format_with_standard_error
from dfsurvey.analysis.outcomes import Variable, read_variables
from dfsurvey.analysis.terms import parse_analysis_formula, parse_variable_list, unpack_design
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.data import DesignData
from dfsurvey.errors import DFSurveyError, Finding, collect_findings, emit_findings
from dfsurvey.formula import Formula, Term, fit_encoder
from dfsurvey.numerics.arrays import BoolArray, FloatArray
from dfsurvey.results import plots, summaries
from dfsurvey.results.tables.model import Table
lazy from dfsurvey.results.tables.summary import Summary

_MAX_BALANCED_SMD = 0.1  # The customary bound on a standardised difference.
_READING_NOTE = (
    "smd is the panel's mean less the survey's, in the survey's standard deviations; within "
    f"±{_MAX_BALANCED_SMD} is usually taken as balanced. The weighted panel has the inverse of "
    "each member's inclusion probability for its weights. Balance on these variables says nothing "
    "about others."
)
_TOTALS_READING_NOTE = (
    "smd is the panel's mean less the population's, in the weighted panel's standard deviations. "
    "Raking balances the variables that it uses exactly. That says nothing about others, and "
    "nothing in the data can test whether joining depends on the outcome."
)


def balance(design: DualFrameDesign, formula: str | None = None) -> Balance:
    """Compare the panel with the survey on some covariates, before and after weighting the panel.

    The panel is weighted by the inverse of each member's inclusion probability. A panel on its
    own is raked, and the column ``survey`` then holds the population's known values. If the
    samples differ too much to fit the model, the weighted columns are NaN, with a warning.

    Parameters
    ----------
    design : DualFrameDesign
        Its `inclusion` model gives the weights. A subset narrows the rows that are compared.
    formula : str, optional
        The variables to compare; by default those of `inclusion`. Name others to see whether the
        weighting balances them too. If the design has no `inclusion`, these are the model as well.

    Returns
    -------
    Balance
        With ``tidy()``, ``summary()`` and ``plot()``.

    See Also
    --------
    check_inclusion : Tests of the inclusion model.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> design = dfs.DualFrameDesign.from_samples(
    ...     *dfs.datasets.wage_samples(), weights="weight", inclusion="~ education + smsa"
    ... )
    >>> table = dfs.balance(design, "~ education + wage").tidy().set_index("term")
    >>> (table["smd_weighted"].abs() > 0.1).to_dict()
    {'education': False, 'wage': True}
    """
    design_data = unpack_design(design)[0]
    rakes_to_totals = design_data.totals and design_data.is_nonprob_only
    default_model = design_data.augment if rakes_to_totals else formula or design_data.augment
    model_text = design_data.inclusion or default_model
    with collect_findings() as findings:
        fit = _try_fit_model(design, model_text)
    model = fit.spec.inclusion_formula if fit else parse_analysis_formula(model_text, design)
    assert model is not None
    terms = model.main_effects if formula is None else parse_variable_list(formula, design)
    if not terms:
        raise DFSurveyError(
            '`formula` must name some variables to compare, as in "~ age + sex".',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    emit_findings(*findings)

    if fit and design_data.is_nonprob_only:
        table, sizes = _compare_with_totals(fit, terms)
        return Balance(table, sizes, np.nan, str(model), tuple(findings))
    weights = _build_weights(design_data, fit)
    table = _compare_with_survey(design_data, terms, weights)
    unmatched = _compute_unmatched_share(design_data, fit, model, weights)
    return Balance(table, _compute_effective_sizes(weights), unmatched, str(model), tuple(findings))


@dataclass(frozen=True, eq=False, repr=False)
class Balance(summaries.SummaryDisplay):
    """How far the panel is from the survey on some covariates, before and after weighting.

    Attributes
    ----------
    effective_sizes : pandas.Series
        Kish's effective sample sizes of the ``survey``, the ``panel`` and the ``panel_weighted``.
    unmatched : float
        The share of the survey, by weight, outside the panel's support: its inclusion probability
        is below every member's, or it lies at a level that the panel lacks. NaN with no survey.
        If no model fits, it is the share outside the members' range of some covariate.
    inclusion : str
        The model behind the weights.
    findings : tuple of Finding
        What was warned of or noted.
    """

    _table: pd.DataFrame
    effective_sizes: pd.Series
    unmatched: float
    inclusion: str
    findings: tuple[Finding, ...]

    def tidy(self) -> pd.DataFrame:
        """Return a row for each covariate or level.

        ``survey``, ``panel`` and ``panel_weighted`` are means or shares. ``smd`` and
        ``smd_weighted`` are the panel's differences from the survey, in the survey's standard
        deviations.
        """
        return copy_diagnostic(self._table)

    def summary(self) -> Summary:
        """Return the table and the sample sizes, for printing or as HTML or LaTeX."""
        named_sizes = zip(self.effective_sizes, ("survey", "panel", "weighted panel"), strict=True)
        sizes = [f"{size:,.0f} {name}" for size, name in named_sizes if not math.isnan(size)]
        facts: summaries.Facts = [
            ("Inclusion", self.inclusion),
            ("Effective sizes", ", ".join(sizes)),
            ("Outside the panel's support", f"{self.unmatched:.1%} of the survey"),
        ]
        rows = [
            [
                format_label(term),
                *format_with_standard_error(max(map(abs, means)), *means)[1:],
                _format_smd(smd),
                _format_smd(weighted_smd),
            ]
            for term, *means, smd, weighted_smd in self._table.itertuples(index=False)
        ]
        header = ["term", "survey", "panel", "weighted", "smd", "smd weighted"]
        note = _READING_NOTE
        if math.isnan(self.unmatched):
            del facts[-1]
            header[1] = "population"
            note = _TOTALS_READING_NOTE
        tables = [
            summaries.build_facts_table("Balance of the samples", facts),
            Table.from_text("Means", header, rows),
        ]
        return summaries.build_summary(tables, [note, *map(str, self.findings)])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the standardised differences before and after weighting (a Love plot).

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure sized to fit.
        """
        return plots.plot_balance(self._table, _MAX_BALANCED_SMD, ax)


def _format_smd(difference: float) -> str:
    """Format a standardized `difference` with two decimals."""
    return format_fixed(round(difference, 2) + 0.0)  # Adding zero turns −0 into 0.


def _try_fit_model(design: DualFrameDesign, inclusion: str | None) -> FittedEstimator | None:
    """Fit `inclusion`, or warn and return None: samples that no model fits most need comparing."""
    try:
        with collect_findings() as findings:
            fit = fit_inclusion_model(design, inclusion, "balance")
    except DFSurveyError as error:
        has_survey = not unpack_design(design)[0].is_nonprob_only
        if not (error.code == ErrorCode.INCLUSION_MODEL_FAILED and has_survey):
            raise
        # The error's cause has the message without the advice to use another method.
        remedy = "Only the unweighted panel is compared."
        emit_findings(Finding(FindingCode.INCLUSION_MODEL_FAILS, str(error.__cause__), remedy))
        return None
    emit_findings(*findings)
    return fit


def _build_weights(design_data: DesignData, fit: FittedEstimator | None) -> dict[str, FloatArray]:
    """Return the weights for each column of means; NaN for the weighted panel without `fit`."""
    sample = fit.sample if fit else design_data.sample
    probs = fit.inclusion.prob if fit else np.full(len(sample), np.nan)
    panel = sample.nonprob_weight * design_data.is_distinct_unit * design_data.in_domain
    return {
        "survey": sample.weight * design_data.in_domain,
        "panel": panel,
        "panel_weighted": np.divide(panel, probs, out=np.zeros(len(panel)), where=probs != 0),
    }


def _compute_effective_sizes(weights: Mapping[str, FloatArray]) -> pd.Series:
    """Return Kish's effective sample size for each set of `weights`."""
    return pd.Series({name: w.sum() ** 2 / (w @ w) for name, w in weights.items()})


def _read_all_rows(design_data: DesignData, terms: Sequence[Term]) -> Sequence[Variable]:
    """Evaluate `terms` on every sampled row."""
    all_rows = np.ones(len(design_data.sample), dtype=bool)
    return read_variables(design_data, terms, all_rows, all_rows)


def _compare_with_survey(
    design_data: DesignData, terms: Sequence[Term], weights: Mapping[str, FloatArray]
) -> pd.DataFrame:
    """Return the means of `terms` under each set of `weights`, and standardized differences."""
    rows = []
    for variable in _read_all_rows(design_data, terms):
        is_observed = ~np.isnan(variable.values)
        observed_weights = {name: values[is_observed] for name, values in weights.items()}
        if empty := [name for name, values in observed_weights.items() if not values.any()]:
            raise DFSurveyError(
                f"{variable.label!r} is missing on all the {empty[0].partition('_')[0]}'s rows. "
                "Name variables that both samples have, or use a larger domain.",
                code=ErrorCode.VARIABLE_IN_ONE_SAMPLE,
            )
        columns = variable.values[is_observed, None]
        if variable.levels is not None:
            columns = (columns == np.arange(len(variable.levels))).astype(float)
        for name, column in zip(variable.names, columns.T, strict=True):
            means = {key: w @ column / w.sum() for key, w in observed_weights.items()}
            squares = (column - means["survey"]) ** 2
            variance = observed_weights["survey"] @ squares / observed_weights["survey"].sum()
            rows.append(_build_row(name, means, variance))
    return pd.DataFrame(rows)


def _compare_with_totals(
    fit: FittedEstimator, terms: Sequence[Term]
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the panel's means of `terms` beside the population's, and the effective sizes."""
    design_data = fit.spec.design
    if design_data.domain:
        raise DFSurveyError(
            "The totals are the whole population's. Pass the design, and not a subset.",
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )
    weights = {"panel": fit.sample.nonprob_weight, "panel_weighted": fit.estimator.weights}
    rows = []
    for term in terms:
        formula = Formula.from_terms([term])
        table = design_data.get_columns(term.variables)
        encoder, matrix = fit_encoder(
            formula, table, role="balance", full_rank=False, allow_missing=True
        )
        is_observed = ~np.isnan(matrix.sum(axis=1))
        # The first column is the intercept.
        population_means = compute_population_means(design_data, formula, encoder, is_observed)[1:]
        names = encoder.column_names[1:]
        variables = _read_all_rows(design_data, [term])
        if len(variables) == 1 and len(variables[0].names) == len(names):
            names = tuple(variables[0].names)
        columns = matrix[is_observed, 1:].T
        for name, population_mean, column in zip(names, population_means, columns, strict=True):
            means = {key: np.average(column, weights=w[is_observed]) for key, w in weights.items()}
            # Totals give no variance, so the weighted panel's is used.
            squares = (column - means["panel_weighted"]) ** 2
            variance = np.average(squares, weights=weights["panel_weighted"][is_observed])
            rows.append(_build_row(name, {"survey": population_mean, **means}, variance))
    return pd.DataFrame(rows), _compute_effective_sizes(weights).reindex(["survey", *weights])


def _build_row(term: str, means: Mapping[str, float], variance: float) -> dict[str, object]:
    """Return the table row of `term`: its `means`, and differences standardized by `variance`."""
    sd = np.sqrt(variance) if variance > 0 else np.nan
    return {
        "term": term,
        **means,
        "smd": (means["panel"] - means["survey"]) / sd,
        "smd_weighted": (means["panel_weighted"] - means["survey"]) / sd,
    }


def _compute_unmatched_share(
    design_data: DesignData,
    fit: FittedEstimator | None,
    model: Formula,
    weights: Mapping[str, FloatArray],
) -> float:
    """Return the weighted share of the survey that is outside the panel's support."""
    is_complete = design_data.get_columns(model.variables).notna().all(axis=1).to_numpy()
    if fit:
        probs = fit.inclusion.prob
        is_outside = probs < probs[weights["panel_weighted"] > 0].min()
    else:
        is_member = is_complete & (weights["panel"] > 0)
        is_outside = _find_rows_outside_support(design_data, model.main_effects, is_member)
    return float(weights["survey"] @ (is_complete & is_outside) / (weights["survey"] @ is_complete))


def _find_rows_outside_support(
    design_data: DesignData, terms: Sequence[Term], is_member: BoolArray
) -> BoolArray:
    """Mark the rows at a level of `terms` that no member has, or outside the members' range."""
    is_outside = np.zeros(len(is_member), dtype=bool)
    for variable in _read_all_rows(design_data, terms):
        values, member_values = variable.values, variable.values[is_member]
        if variable.levels is None:
            is_outside |= values < member_values.min(initial=np.inf)
            is_outside |= values > member_values.max(initial=-np.inf)
        else:
            is_outside |= ~np.isin(values, member_values)
    return is_outside
