"""The terms that an analysis is about: parsing its formula, and grouping its design."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.data import DesignData
from dfsurvey.design.design import get_design_data, wrap_design_data
from dfsurvey.errors import DFSurveyError
from dfsurvey.formula import Formula, Term, parse_formula

if TYPE_CHECKING:
    from dfsurvey.analysis.data import AnalysisData
    from dfsurvey.analysis.outcomes import Variable


@dataclass(frozen=True)
class AnalysisTerms:
    """The variables of an analysis, and what its statistic needs of the data.

    Attributes
    ----------
    outcomes
        The terms analysed.
    predictors
        The right side of a regression. With `outcomes`, it is the default inclusion model V(L).
    augmented_formula
        The whole formula, if its right side is the augmentation. It is not yet parsed, because
        the expansion of "." depends on the method.
    restrict_rows
        For an analysis without a formula: excludes the rows that have missing values in the
        columns that the analysis reads.
    fits_per_domain
        The number of working regressions that each domain needs, even if the frame has the
        domain variables.
    count_cells
        For a table: counts the cells, each of which needs a working regression.
    is_joint
        Whether the outcomes form one statistic, as in a ratio or a table.
    is_table
        Whether the outcomes are the margins of a table, so that dates are treated as levels.
    outcome_cache
        Lets analyses of one design share outcomes that are plain columns. It is keyed by the mask
        of the rows that were read.
    """

    outcomes: tuple[Term, ...]
    predictors: Formula | None = None
    augmented_formula: str | None = None
    restrict_rows: Callable[[AnalysisData], AnalysisData] | None = None
    fits_per_domain: int = 0
    count_cells: Callable[[AnalysisData], int] | None = None
    is_joint: bool = False
    is_table: bool = False
    outcome_cache: dict[bytes, list[Variable]] | None = field(default=None, compare=False)

    @property
    def regressors(self) -> tuple[Term, ...]:
        """The terms on the right side of a regression, including its offsets."""
        return () if self.predictors is None else (*self.predictors.rhs, *self.predictors.offsets)


def group_design(design: DualFrameDesign, by: tuple[Term, ...]) -> DualFrameDesign:
    """Return `design` with the terms `by` added to the grouping terms that analyses of it use."""
    design_data = get_design_data(design)
    return wrap_design_data(replace(design_data, by=(*design_data.by, *by))) if by else design


def ungroup_design(design: DualFrameDesign) -> DualFrameDesign:
    """Return `design` without its grouping terms."""
    design_data, by = unpack_design(design)
    return wrap_design_data(design_data) if by else design


def unpack_design(design: object) -> tuple[DesignData, tuple[Term, ...]]:
    """Return the ungrouped data of `design`, and its grouping terms."""
    design_data = get_design_data(design)
    return (replace(design_data, by=()), design_data.by) if design_data.by else (design_data, ())


def require_ungrouped(design: object, function_name: str) -> None:
    """Raise if `design` is grouped; the result of `function_name` has no row for each group."""
    if get_design_data(design).by:
        raise DFSurveyError(
            f"{function_name} cannot run inside svyby. Call it on each design.subset().",
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )


def parse_analysis_formula(formula: object, design: object) -> Formula:
    """Parse the `formula` argument of an analysis function against the columns of `design`."""
    design_data = get_design_data(design)
    if not isinstance(formula, str):
        raise DFSurveyError(
            f'The formula must be text such as "~ y", not {type(formula).__name__}.',
            code=ErrorCode.INVALID_TYPE,
        )
    is_one_sided = formula.lstrip().startswith("~") or "~" not in formula
    expand_dot = design_data.list_usable_columns if is_one_sided else design_data.list_covariates
    return parse_formula(formula, design_data.columns, dot=lambda: expand_dot(False))


def parse_variable_list(formula: object, design: object) -> tuple[Term, ...]:
    """Return the terms of a one-sided `formula`, such as "~ y1 + y2"."""
    parsed = parse_analysis_formula(formula, design)
    if parsed.lhs or parsed.offsets or not parsed.rhs:
        raise DFSurveyError(
            'A list of variables is needed here, such as "~ y1 + y2", but the formula is '
            f'"{parsed}". Frame variables go in `augment`.',
            code=ErrorCode.WRONG_FORMULA_SHAPE,
        )
    return parsed.rhs


def parse_mean_terms(formula: str, design: object) -> AnalysisTerms:
    """Parse a `formula` of the form "~ outcomes" or "outcomes ~ augmentation"."""
    if outcomes := parse_analysis_formula(formula, design).lhs:
        return AnalysisTerms(outcomes, augmented_formula=formula)
    return AnalysisTerms(parse_variable_list(formula, design))
