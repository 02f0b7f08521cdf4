"""`svyweights`: weights that reproduce a method's totals, for use in other software."""

from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd

from dfsurvey.analysis.fit import FittedEstimator
from dfsurvey.analysis.options import AnalysisOptions
from dfsurvey.analysis.outcomes import build_outcomes, build_row_labels, merge_cancelling_weights
from dfsurvey.analysis.run import solve_analysis
from dfsurvey.analysis.statistic import Statistic
from dfsurvey.analysis.terms import parse_mean_terms, require_ungrouped
from dfsurvey.codes import ErrorCode, FindingCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.equations.moments import Totals
from dfsurvey.errors import DFSurveyError, Finding, emit_findings, format_count
from dfsurvey.estimators.registry import MODEL_FREE_METHOD
from dfsurvey.numerics.arrays import FloatArray
from dfsurvey.numerics.basis import Basis, build_linear_basis
from dfsurvey.numerics.frame import compute_weighted_sum
from dfsurvey.numerics.matrices import compute_weighted_gram, compute_whitening
from dfsurvey.statistics.decorator import analysis_function

# The frame's totals are matched only if there are this many adjustable rows for each.
_MIN_ROWS_PER_TOTAL = 10
# A total is reproduced if its error is below this share of the weighted sum of absolute values.
_RELATIVE_TOLERANCE = 1e-9


@analysis_function
def svyweights(
    formula: str,
    design: DualFrameDesign,
    method: str | None = None,
    **options: Unpack[AnalysisOptions],
) -> pd.Series:
    """Return weights on the sampled rows whose sums reproduce the outcomes' `svytotal`.

    Standard errors that other software computes from these weights are wrong.

    Parameters
    ----------
    formula : str
        The outcomes whose totals must match, such as ``"~ y1 + y2"``.
    design : DualFrameDesign
        The samples. For a subpopulation, pass ``design.subset(...)``.

    Returns
    -------
    pandas.Series
        One weight for each sampled row: zero outside the domain, and on rows that the method does
        not use. The index is the table's own. For separate tables it is the key, or without a
        key the pairs ``("prob", position)`` and ``("nonprob", position)``.

    Warns
    -----
    DFSurveyWarning
        If some weights are negative. Keep those rows: the totals need them. Also if the default
        or a pooled method gives the non-probability sample no weight; `blend` weights both samples.

    Notes
    -----
    Without auxiliary variables these are the method's own weights, and serve every outcome.
    Otherwise they are calibrated: moved as little as possible so as to reproduce the listed
    outcomes' totals, the population size and, if they are few, the frame's totals of the
    `augment` variables. Other outcomes then get a consistent estimate, but not that of `svytotal`.

    References
    ----------
    Deville, J.-C. and Särndal, C.-E. (1992). Calibration estimators in survey sampling. Journal of
    the American Statistical Association 87, 376–382.

    Examples
    --------
    >>> import dfsurvey as dfs
    >>> frame = dfs.datasets.wage_survey()
    >>> design = dfs.DualFrameDesign(
    ...     frame, in_prob="in_prob", in_nonprob="in_nonprob", probs="pi_p", augment="~ education"
    ... )
    >>> weights = dfs.svyweights("~ wage", design)
    >>> total = dfs.svytotal("~ wage", design).params["wage"]
    >>> round(weights.sum()), round(float((weights * frame["wage"]).sum() / total), 9)
    (28155, 1.0)
    """
    require_ungrouped(design, "svyweights")
    terms = parse_mean_terms(formula, design)
    statistic, solved, _ = solve_analysis(design, method, options, terms, _OutcomeTotals)
    if np.isnan(solved.estimate).any():
        raise DFSurveyError(
            "The domain has no estimated total to reproduce. Use a larger domain.",
            code=ErrorCode.EMPTY_DOMAIN,
        )
    fit = solved.fit
    weights = fit.weights * fit.domains.in_domain
    if not fit.is_weighted_sum:
        weights = _reproduce_totals(fit, weights, statistic.outcomes.values, solved.estimate)
    weights = merge_cancelling_weights(fit.sample, weights)

    # A call that names P or P-AUG expects no weight on the non-probability sample.
    if method is None or fit.method.uses_nonprob_outcome:
        emit_findings(*_check_nonprob_weights(fit, weights))
    emit_findings(*_check_signs(fit, weights))
    labels = build_row_labels(fit.spec.design)[fit.sample.multiplicity > 0]
    return pd.Series(weights, labels, name="weight")


class _OutcomeTotals(Statistic):
    """The outcomes' totals, without the checks of standard errors that `svytotal` adds."""

    name = "total"
    is_total = True

    def __init__(self, fit: FittedEstimator) -> None:
        super().__init__(fit)
        self.outcomes, self.parameter_names = build_outcomes(fit.variables, 1)
        self.target = Totals(self.outcomes, fit.domains)


def _check_nonprob_weights(fit: FittedEstimator, weights: FloatArray) -> list[Finding]:
    """Report `weights` that are zero on every row that only the non-probability sample has."""
    sample = fit.sample
    is_nonprob_only = sample.in_nonprob & ~sample.in_prob & fit.spec.design.in_domain
    nonprob_weights = weights[is_nonprob_only[sample.multiplicity > 0]]
    if not len(nonprob_weights) or nonprob_weights.any():
        return []
    message = (
        f"Under {fit.method.name}, overall totals come from the probability sample alone, so the "
        f"weight is zero on the {format_count(len(nonprob_weights))} that only the non-probability "
        "sample has."
    )
    remedy = "For one weight on both samples, use blend()."
    return [Finding(FindingCode.PANEL_UNWEIGHTED, message, remedy)]


def _check_signs(fit: FittedEstimator, weights: FloatArray) -> list[Finding]:
    """Report negative `weights`."""
    if not (row_count := int((weights < 0).sum())):
        return []
    message = f"The weight is negative on {format_count(row_count)}, down to {weights.min():.3g}."
    remedy = "Keep those rows: the totals need them. Some software refuses such weights"
    if not MODEL_FREE_METHOD.find_design_problem(fit.context):
        remedy += f'; method="{MODEL_FREE_METHOD.name}" with augment="~0" gives none'
    return [Finding(FindingCode.NEGATIVE_WEIGHTS, message, f"{remedy}.")]


def _reproduce_totals(
    fit: FittedEstimator, weights: FloatArray, outcomes: FloatArray, totals: FloatArray
) -> FloatArray:
    """Calibrate `weights` so that the weighted sums of `outcomes` equal `totals`.

    Each weight w moves in proportion to w(w − 1), which is its row's factor in the variance.
    """
    row_counts = fit.sample.multiplicity
    unit_weights = weights * row_counts
    variance_factors = np.maximum(unit_weights * (unit_weights - 1), 0)
    frame_columns, frame_totals = _get_frame_constraints(
        fit, int(np.count_nonzero(variance_factors))
    )
    columns = np.hstack([outcomes, frame_columns])
    targets = np.r_[totals, frame_totals]
    tolerance = _RELATIVE_TOLERANCE * np.abs(unit_weights) @ np.abs(outcomes)
    # The second metric moves rows of weight 1 too, for an outcome that varies only among them.
    for metric in (variance_factors, unit_weights**2):
        calibrated = _calibrate_linearly(weights, row_counts * metric, columns, targets)
        if np.all(np.abs(calibrated @ outcomes - totals) <= tolerance):
            return calibrated
    raise DFSurveyError(
        "No single set of weights reproduces all these totals: there are more outcomes than "
        "sampled rows, or some are sums of others. List fewer outcomes in `formula`.",
        code=ErrorCode.UNREACHABLE_TOTALS,
    )


def _get_frame_constraints(
    fit: FittedEstimator, adjustable_row_count: int
) -> tuple[FloatArray, FloatArray]:
    """Return the columns whose totals the frame gives, intercept first, and those totals."""
    frame, sample = fit.variance.frame, fit.sample
    if frame is None or not fit.domains.is_whole_population:
        return np.empty((len(sample), 0)), np.empty(0)
    basis = build_linear_basis(frame.sampled, sample.multiplicity * fit.rows)
    if basis.size * _MIN_ROWS_PER_TOTAL > adjustable_row_count:
        basis = Basis(())
    totals = frame.compute_total(partial(compute_weighted_sum, basis.build_matrix))
    return basis.build_matrix(frame.sampled), totals


def _calibrate_linearly(
    weights: FloatArray, metric: FloatArray, columns: FloatArray, totals: FloatArray
) -> FloatArray:
    """Return the weights nearest to `weights`, in `metric`, for which `columns` sum to `totals`.

    Of collinear columns, only the earlier ones are constrained.
    """
    if not metric.any():
        return weights
    _, transform = compute_whitening(columns, metric)
    whitened = columns @ transform
    residuals = (totals - weights @ columns) @ transform
    multipliers = np.linalg.lstsq(compute_weighted_gram(whitened, metric), residuals, rcond=None)[0]
    return weights + metric * (whitened @ multipliers)
