"""Model formulas and subset conditions.

formulaic expands the model operators and supplies contrasts, polynomials and splines. It never
receives a table, and no text is executed as Python: `syntax` parses the expression inside a term,
and `evaluation` evaluates it with R's semantics, propagating missing values.
"""

from dfsurvey.formula.encoding import Encoder, fit_encoder
from dfsurvey.formula.evaluation import (
    Condition,
    Grouping,
    evaluate_columns,
    evaluate_term,
    find_column_wise_calls,
    find_missing_values,
    fit_grouping,
    parse_condition,
)
from dfsurvey.formula.parsing import Formula, Term, parse_formula
from dfsurvey.formula.values import as_variable

__all__ = [
    "Condition",
    "Encoder",
    "Formula",
    "Grouping",
    "Term",
    "as_variable",
    "evaluate_columns",
    "evaluate_term",
    "find_column_wise_calls",
    "find_missing_values",
    "fit_encoder",
    "fit_grouping",
    "parse_condition",
    "parse_formula",
]
