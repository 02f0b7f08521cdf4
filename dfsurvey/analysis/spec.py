"""Step 1 of an analysis: resolve its arguments into an `AnalysisSpec`, and check its requirements.

The spec derives every formula from the arguments, the design and the method. Nothing is fitted.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dfsurvey.analysis.default_method import (
    choose_method,
    find_missing_by_variable,
    find_sample_without_variable,
)
from dfsurvey.analysis.options import ValidatedOptions
from dfsurvey.analysis.terms import AnalysisTerms, unpack_design
from dfsurvey.codes import ErrorCode
from dfsurvey.design.data import DesignData
from dfsurvey.errors import DFSurveyError, format_values
from dfsurvey.estimators.item_response import ResponseAdjustment
from dfsurvey.estimators.method import DesignContext, Method
from dfsurvey.estimators.registry import METHODS, MODEL_FREE_METHOD, UNLINKED_DEFAULT_METHOD
from dfsurvey.formula import Condition, Formula, Term, as_variable, evaluate_columns, parse_formula
from dfsurvey.formula.syntax import build_column_expression
from dfsurvey.limits import is_within_matrix_limits
from dfsurvey.numerics.arrays import BoolArray
from dfsurvey.variance.sample import Sample

_PAPER_FOLD_COUNT = 2
_AUTO_FOLD_COUNT = 5  # Each fit then has four fifths of the rows, which costs little precision.


@dataclass(frozen=True)
class AnalysisSpec:
    """One method applied to some terms of a design.

    Attributes
    ----------
    design
        The design's data, without grouping.
    context
        The samples as this analysis uses them. Missing values may have removed members.
    method, options, terms
        What the caller requested.
    by
        The grouping terms, which `svyby` supplies.
    is_unaugmented
        Whether the frame is ignored, whatever `augment` says.
    is_frame_optional
        Whether the augmentation is reduced to the terms that the frame or the totals cover.
    is_agreement_test
        Whether the analysis only serves to test, against P, a method that reads the
        non-probability sample.
    function_terms
        The columns with missing values that a user's estimating function reads.
    excluded_rows
        The rows of linked samples that are outside every domain because they lack a variable.
    response
        The adjustment for the survey's item nonresponse, if linked samples are pooled despite it.
    survey_missing_rows
        With `response`, the survey's rows that lack a variable in the survey's own table.
    """

    design: DesignData
    context: DesignContext
    method: Method
    options: ValidatedOptions
    terms: AnalysisTerms
    by: tuple[Term, ...] = ()
    is_unaugmented: bool = False
    is_frame_optional: bool = False
    is_agreement_test: bool = False
    function_terms: tuple[Term, ...] = ()
    excluded_rows: BoolArray | None = None
    response: ResponseAdjustment | None = None
    survey_missing_rows: BoolArray | None = None

    def with_method(self, method: Method) -> Self:
        """Return the spec that the caller would get by naming `method`."""
        method = method.specialize_for(self.context)
        is_frame_optional = method.is_frame_optional(self.context)
        return replace(self, method=method, is_frame_optional=is_frame_optional)

    def with_substitute_method(self, method: Method) -> Self:
        """Return the spec for a reference or fallback `method`, without `learner` or `folds`."""
        return replace(self, method=method, options=replace(self.options, learner=None, folds=None))

    # Rows and variables

    @property
    def sample(self) -> Sample:
        """The samples as this analysis uses them."""
        return self.context.sample

    @cached_property
    def rows(self) -> BoolArray:
        """The sampled rows on which the method reads the outcome."""
        return self.method.get_rows(self.context)

    @property
    def terms_allowing_missing(self) -> tuple[Term, ...]:
        """The terms in which a missing value is no error: `by`, and under `na_rm` all others."""
        if not self.options.na_rm:
            return self.by
        return (*self.terms.outcomes, *self.terms.regressors, *self.function_terms, *self.by)

    @property
    def domain_variables(self) -> list[str]:
        """The variables of the grouping terms and of the subset's conditions."""
        return list_variables((*self.by, *self.design.conditions))

    @property
    def _outcome_variables(self) -> set[str]:
        return set(list_variables(self.terms.outcomes))

    @property
    def _conditioning_variables(self) -> list[str]:
        """The variables of the domains and of the regressors."""
        return list_variables((*self.by, *self.design.conditions, *self.terms.regressors))

    def is_on_frame(self, variables: tuple[str, ...]) -> bool:
        """Return whether the augmentation or a register has `variables` beyond the rows read."""
        if self.register_variables and set(variables) <= set(self.register_variables):
            return True
        return self.augmentation is not None and set(variables) <= set(self.augmentation.variables)

    # The augmentation

    @cached_property
    def requested_augmentation(self) -> Formula | None:
        """The augmentation from the formula's right side, or else `augment`, or else the design."""
        formula = self._right_side
        if formula is not None and self.options.augment is not None:
            raise DFSurveyError(
                "The augmentation is given twice: by the formula's right side and by `augment`. "
                "Keep one of them.",
                code=ErrorCode.CONFLICTING_ARGUMENTS,
            )
        text = self.design.augment if self.options.augment is None else self.options.augment
        if formula is None and text is not None:
            formula = self._parse_model(text, self._is_dot_frame_only, self._outcome_variables)
        if formula is None and self.method.calibrates_to_totals and self.design.totals:
            formula = Formula.from_terms(
                _build_totals_term(self.design, name) for name in self.design.totals
            )
        if formula is not None and (formula.offsets or formula.lhs):
            raise DFSurveyError(
                f'`augment` lists covariates only, as in "~ age + region", but it is "{formula}". '
                "Remove the left side and any offset.",
                code=ErrorCode.WRONG_FORMULA_SHAPE,
            )
        return formula

    @cached_property
    def augmentation(self) -> Formula | None:
        """The working regression or outcome model that the method fits; None if it has none."""
        if self.is_unaugmented or self.method.augmentation is None:
            return None
        formula = self.requested_augmentation
        if not self.method.uses_working_regression:
            return formula
        has_population_size = self.sample.population_size is not None
        if self.is_frame_optional:
            formula = self._add_conditioning_variables(self._select_frame_terms(formula))
            has_population_size &= self.method.uses_population_size(self.context)
        if formula is None:
            return Formula() if has_population_size else None
        if not formula.rhs and not formula.intercept:
            return None
        if not has_population_size:
            self.design.check_frame_variables(formula.variables)
            raise DFSurveyError(
                "An augmentation needs the population's size, but the data hold sampled rows "
                "only. Give `population_size`, or leave `augment` out.",
                code=ErrorCode.UNKNOWN_POPULATION,
            )
        return Formula.from_terms(formula.rhs)

    @property
    def frame_formula(self) -> Formula | None:
        """The augmentation, if its predictions are summed over the frame."""
        return self.augmentation if self.method.uses_working_regression else None

    @property
    def outcome_formula(self) -> Formula | None:
        """The augmentation, if it is a model from which the outcome is imputed."""
        return None if self.method.uses_working_regression else self.augmentation

    @property
    def has_whole_frame(self) -> bool:
        """Whether the augmentation is summed over a frame that lists every unit."""
        return self.design.population.has_frame and self.frame_formula is not None

    @property
    def fold_count(self) -> int | None:
        """The number of folds of the working regressions; None if they are not cross-fitted."""
        options = self.options
        is_auto = options.tuning == "auto"
        is_default = is_auto and options.learner is None and options.folds is None
        if not self.method.is_cross_fitted(is_default):
            return None
        return options.folds or (_AUTO_FOLD_COUNT if is_auto else _PAPER_FOLD_COUNT)

    @cached_property
    def domain_only_terms(self) -> tuple[Term, ...]:
        """The augmentation's factors that define domains and have too many levels to be fitted.

        They only assign the frame's rows to domains.
        """
        domain_variables = set(self.domain_variables)
        terms = []
        for term in self.frame_formula.rhs if self.frame_formula else ():
            if len(term.parts) == 1 and term.variables and domain_variables >= set(term.variables):
                (_, column), *_ = evaluate_columns(term, self.design.get_columns(term.variables))
                if column.dtype == "category" and not is_within_matrix_limits(
                    len(column), len(column.cat.categories)
                ):
                    terms.append(term)
        return tuple(terms)

    @cached_property
    def _right_side(self) -> Formula | None:
        """The right side of the analysis's own formula, if that is the augmentation."""
        if (text := self.terms.augmented_formula) is None:
            return None
        return replace(self._parse_model(text, self._is_dot_frame_only), lhs=())

    @property
    def _is_dot_frame_only(self) -> bool:
        """Whether "." in the augmentation expands to frame variables only."""
        needs_frame = self.context.has_frame or not self.is_frame_optional
        return self.method.uses_working_regression and needs_frame

    def _select_frame_terms(self, formula: Formula | None) -> Formula | None:
        """Keep the terms of `formula` that are known for the population.

        Only a formula's right side, or a design with proxies, may mix them with other terms.
        """
        if formula is None or not (formula.rhs or formula.intercept):
            return formula
        if not self.context.has_frame:
            return None
        if self.sample.has_relative_weights:
            raise DFSurveyError(
                "The weights are relative, so they cannot be compared with the population's totals "
                "or frame. Give the design `rescale=True`, or leave the augmentation out.",
                code=ErrorCode.WEIGHT_SCALE,
            )
        if self._right_side is None and not self.proxies:
            return formula
        is_frame_variable = self.design.is_frame_variable
        return Formula.from_terms(
            [term for term in formula.rhs if all(map(is_frame_variable, term.variables))]
        )

    def _add_conditioning_variables(self, formula: Formula | None) -> Formula | None:
        """Add to `formula` the domain variables and regressors that the frame has.

        A proxy improves a domain or a regression only if the augmentation has these variables.
        """
        design = self.design
        base = formula or Formula()
        if not (self.proxies and design.population.has_frame and (base.rhs or base.intercept)):
            return formula
        added_terms = [
            build_column_term(name)
            for name in self._conditioning_variables
            if name not in (*base.variables, *design.proxies) and design.is_frame_variable(name)
        ]
        return Formula.from_terms([*base.rhs, *added_terms])

    # The inclusion model

    @cached_property
    def requested_inclusion(self) -> Formula | None:
        """The inclusion model from the options, or else the design, or else the default."""
        design = self.design
        text = design.inclusion if self.options.inclusion is None else self.options.inclusion
        if text is None:
            return self._build_default_inclusion()
        formula = self._parse_model(text, frame_only=False)
        if formula.offsets:
            raise DFSurveyError(
                "`inclusion` cannot hold an offset. Enter it as a plain term.",
                code=ErrorCode.WRONG_FORMULA_SHAPE,
            )
        left_terms = [term for term in formula.lhs if not design.is_nonprob_indicator(term)]
        return Formula.from_terms((*left_terms, *formula.rhs), formula.intercept)

    @cached_property
    def inclusion_formula(self) -> Formula | None:
        """The inclusion model V(L) that the method fits; None if it has none."""
        if self.method.inclusion_kind is None or (formula := self.requested_inclusion) is None:
            return None
        terms = tuple(term for term in formula.rhs if term not in self.dropped_terms)
        return replace(formula, rhs=terms)

    @cached_property
    def covariate_formulas(self) -> tuple[Formula, ...]:
        """V(L) without the terms of each outcome in turn, and last without those of any outcome."""
        if self.method.inclusion_kind != "groups" or (formula := self.inclusion_formula) is None:
            return ()
        omitted_sets = [set(term.variables) for term in self.terms.outcomes]
        return tuple(
            Formula.from_terms([term for term in formula.rhs if omitted.isdisjoint(term.variables)])
            for omitted in (*omitted_sets, self._outcome_variables)
        )

    @cached_property
    def dropped_terms(self) -> tuple[Term, ...]:
        """The terms of `inclusion` that contain the outcome, for a method that cannot use it."""
        if self.method.inclusion_kind != "covariates" or self.requested_inclusion is None:
            return ()
        return tuple(
            term
            for term in self.requested_inclusion.rhs
            if self._outcome_variables & set(term.variables) and not self._is_weighting_margin(term)
        )

    def _build_default_inclusion(self) -> Formula | None:
        """Derive an inclusion model from the other formulas; None if they do not imply one."""
        terms = self.terms
        if self.method.inclusion_kind == "groups":
            has_groups = terms.regressors or self.by or self.design.domain
            return self.requested_augmentation or (Formula() if has_groups else None)
        if self.method.calibrates_to_totals and self.requested_augmentation is not None:
            return self.requested_augmentation
        right_side = self._right_side if terms.predictors is None else terms.predictors
        if right_side is None:
            return None
        return Formula.from_terms((*map(self._drop_failure_count, terms.outcomes), *right_side.rhs))

    def _drop_failure_count(self, outcome: Term) -> Term:
        """Reduce an `outcome` cbind(successes, failures) to the successes if their sum is fixed."""
        part = outcome.parts[0]
        if part.is_call_to("cbind") and len(part.arguments) == 2:
            table = self.design.get_columns(outcome.variables)[self.rows]
            trials = np.sum([column for _, column in evaluate_columns(outcome, table)], axis=0)
            if np.allclose(trials, trials[0]):
                return Term(part.arguments[:1])
        return outcome

    def _is_weighting_margin(self, term: Term) -> bool:
        """Return whether `term` stays in a model of covariates, although it is also an outcome.

        Under raking it does if it is known for the population, or named as an auxiliary variable.
        It also does if the survey has it and other outcomes need it matched. With linked samples
        `inclusion` usually contains the outcome, so there only raking keeps it.
        """
        if self.method.calibrates_to_totals:
            auxiliary_variables = set((self.requested_augmentation or Formula()).variables)
            if has_known_totals(self.design, term) or auxiliary_variables >= set(term.variables):
                return True
            is_needed = len(self.terms.outcomes) > 1
        else:
            is_needed = self.terms.is_joint and not self.sample.is_linked
        if not is_needed:
            return False
        survey_rows = self.design.get_columns(term.variables)[self.sample.in_prob]
        return bool(survey_rows.notna().any().all())

    # A register with proxies

    @cached_property
    def proxies(self) -> dict[str, str]:
        """The proxies of the analysis's variables, or if they have none, all of the design's."""
        available = self.design.proxies if self.method.uses_proxies else {}
        variables = {*self._outcome_variables, *self._conditioning_variables}
        return {name: proxy for name, proxy in available.items() if name in variables} or available

    @cached_property
    def register_terms(self) -> tuple[Term, ...]:
        """The predictors of the outcome within the register, besides the proxies."""
        if not self.proxies or self.is_unaugmented:
            return ()
        frame_terms = self.frame_formula.rhs if self.frame_formula else ()
        requested_terms = (self.requested_augmentation or Formula()).rhs
        other_terms = [term for term in requested_terms if term not in frame_terms]
        for name in list_variables(other_terms):
            if not self.design.is_complete_in_nonprob(name):
                self.design.check_frame_variables([name])
        return (*frame_terms, *other_terms)

    @cached_property
    def register_variables(self) -> tuple[str, ...]:
        """The domain variables and regressors that the register has, if no frame supplies them."""
        if not self.proxies or self.has_whole_frame:
            return ()
        return tuple(filter(self.design.is_complete_in_nonprob, self._conditioning_variables))

    @property
    def formulas(self) -> dict[str, str]:
        """The formulas in use, keyed by their labels in a summary."""
        formulas: dict[str, object] = {}
        if self.method.uses_working_regression:
            formulas["Augmentation"] = self.augmentation or "none"
        if self.proxies:
            proxy_terms = map(build_column_term, self.proxies.values())
            formulas["Register's model"] = Formula.from_terms([*proxy_terms, *self.register_terms])
        formulas["Outcome model"] = self.outcome_formula
        formulas["Inclusion"] = self.inclusion_formula
        if self.by:
            formulas["By"] = Formula.from_terms(self.by)
        return {label: str(formula) for label, formula in formulas.items() if formula}

    def _parse_model(self, text: str, frame_only: bool, excluded: Collection[str] = ()) -> Formula:
        """Parse `text`, in which "." expands to the covariates other than `excluded`."""

        def expand_dot() -> list[str]:
            covariates = self.design.list_covariates(frame_only)
            return [name for name in covariates if name not in excluded]

        return parse_formula(text, self.design.columns, dot=expand_dot)


def build_spec(
    design: object, method: object, options: Mapping[str, object], terms: AnalysisTerms
) -> AnalysisSpec:
    """Validate the arguments of an analysis function. If `method` is None, use the default."""
    design_data, by = unpack_design(design)
    chosen_method = choose_method(method, design_data, terms, by)
    validated_options = ValidatedOptions.from_keywords(options)
    if not chosen_method.uses_nonprob_outcome:
        names = list_variables((*terms.outcomes, *terms.regressors, *by))
        design_data = design_data.prefer_prob_values().restrict_to_source(
            "prob", None if terms.restrict_rows else names
        )
    context = build_design_context(design_data)
    spec = AnalysisSpec(design_data, context, chosen_method, validated_options, terms, by)
    spec = spec.with_method(chosen_method)
    _check_requirements(spec)
    return spec


def build_design_context(design: DesignData) -> DesignContext:
    """Return what a method may know of `design`, before missing values remove any row."""
    return DesignContext(
        design.sample,
        design.sampling,
        design.is_distinct_unit,
        design.population.has_auxiliary_data,
        np.ones(len(design.sample), dtype=bool),
        bool(design.proxies),
    )


def build_column_term(name: str) -> Term:
    """Return the term that is the column `name` itself."""
    return Term((build_column_expression(name),))


def _build_totals_term(design: DesignData, name: str) -> Term:
    """Return the term for `name` in the totals of `design`: a factor if its levels are counted."""
    if isinstance(design.totals[name], Mapping):
        variable = as_variable(design.get_columns([name])[name])
        if variable.dtype != "category":
            return parse_formula(f"~ factor(`{name}`)", design.columns).rhs[0]
    return build_column_term(name)


def list_variables(expressions: Sequence[Term | Condition]) -> list[str]:
    """Return the columns that `expressions` read, in order and without duplicates."""
    return list(dict.fromkeys(name for expression in expressions for name in expression.variables))


def has_known_totals(design: DesignData, term: Term) -> bool:
    """Return whether the frame or the totals of `design` give the population totals of `term`."""
    names = term.variables
    if design.population.has_frame:
        if design.sample.in_prob.any():
            return all(map(design.is_frame_variable, names))
        return not any(name in design.store.survey_only for name in names)
    if len(names) != 1 or names[0] not in design.totals:
        return False
    return term.column is not None or isinstance(design.totals[names[0]], Mapping)


def suggest_other_methods(spec: AnalysisSpec) -> str:
    """Return a sentence on the other methods that can run on the data of `spec`; "" if none can."""
    candidates = [
        spec.with_method(method) for method in METHODS.values() if method is not spec.method
    ]
    candidates = [candidate for candidate in candidates if _has_required_data(candidate)]
    runnable = [candidate.method for candidate in candidates if not _find_model_problem(candidate)]
    sentences = []
    if runnable:
        names = ", ".join(method.name for method in runnable)
        sentences.append(f"Methods that can run on what was given: {names}.")
    # The unweighted mean alone would be poor advice.
    has_weighted_method = any(method.requires_absolute_weights for method in runnable)
    if not has_weighted_method and len(runnable) < len(candidates):
        names = ", ".join(other.method.name for other in candidates if other.method not in runnable)
        sentences.append(f"Given covariates in `augment` and `inclusion`, these can: {names}.")
    return " ".join(sentences)


def suggest_model_free_method(spec: AnalysisSpec) -> str:
    """Return the remedy for a failed inclusion model, given the design and terms of `spec`."""
    if _has_required_data(spec.with_method(MODEL_FREE_METHOD)):
        return f'method="{MODEL_FREE_METHOD.name}" needs no inclusion model.'
    robust_method = UNLINKED_DEFAULT_METHOD
    if spec.method is not robust_method and _has_required_data(spec.with_method(robust_method)):
        return f'method="{robust_method.name}" does not rely on the model being right.'
    return suggest_other_methods(spec)


def _check_requirements(spec: AnalysisSpec) -> None:
    """Raise if the method of `spec` cannot run with its design, formulas or options."""
    method, options = spec.method, spec.options
    # Parse both formulas, so that a mistake is reported even if the method does not use them.
    if options.augment is not None:
        _ = spec.requested_augmentation
    if options.inclusion is not None:
        _ = spec.requested_inclusion
    if problem := method.find_design_problem(spec.context) or _find_model_problem(spec):
        is_unlinked_pair = not spec.sample.is_linked and not spec.design.is_nonprob_only
        if method.inclusion_kind and spec.inclusion_formula is None and is_unlinked_pair:
            outcomes = list_variables(spec.terms.outcomes)
            shared = [name for name in spec.design.list_covariates(False) if name not in outcomes]
            problem += f" Both tables have {format_values(shared, 20) or 'no other column'}."
        raise DFSurveyError(
            f"{method.name} {problem} {suggest_other_methods(spec)}".strip(),
            code=ErrorCode.METHOD_NOT_APPLICABLE,
        )
    if options.learner is not None and method.augmentation and not method.supports_cross_fitting:
        names = [name for name, other in METHODS.items() if other.supports_cross_fitting]
        raise DFSurveyError(
            f"A learner must be cross-fitted, and {method.name} does not cross-fit. Use one of "
            f"the methods {format_values(names, len(names))}, or leave `learner` out.",
            code=ErrorCode.CONFLICTING_ARGUMENTS,
        )
    if options.superpopulation and spec.context.clusters is not None:
        raise DFSurveyError(
            'target="superpopulation" assumes independent units, but the design has clusters. '
            'Use target="finite", which is what R reports.',
            code=ErrorCode.UNSUPPORTED_DESIGN,
        )
    if spec.frame_formula:
        spec.design.check_frame_variables(spec.frame_formula.variables)


def _find_model_problem(spec: AnalysisSpec) -> str | None:
    """Describe the formula that the method of `spec` lacks; None if it has all that it needs."""
    regressors = list_variables(spec.terms.regressors)
    sample_only_regressors = [name for name in regressors if not spec.is_on_frame((name,))]
    return spec.method.find_formula_problem(
        spec.augmentation is not None, spec.inclusion_formula is not None, sample_only_regressors
    )


def _has_required_data(spec: AnalysisSpec) -> bool:
    """Return whether the design suits the method of `spec`, and has each variable where needed."""
    design, method = spec.design, spec.method
    if method.find_design_problem(spec.context) or not method.can_fit(spec.context):
        return False
    try:
        frame_variables = spec.frame_formula.variables if spec.frame_formula else ()
        if not all(map(design.is_frame_variable, frame_variables)):
            return False
        models = filter(None, (spec.inclusion_formula, spec.outcome_formula))
        model_terms = [term for model in models for term in model.rhs]
        for is_missing in find_missing_by_variable(design, model_terms).values():
            if method.requires_overlap or find_sample_without_variable(design, is_missing):
                return False
        analysed_terms = (*spec.terms.outcomes, *spec.terms.regressors)
        masks = find_missing_by_variable(design, analysed_terms).values()
    except DFSurveyError:
        return False
    rows = spec.rows & design.in_domain
    if spec.options.na_rm and not method.explain_unsupported_na_rm():
        return not any(
            find_sample_without_variable(design, is_missing, rows) or is_missing[rows].all()
            for is_missing in masks
        )
    return not any(is_missing[rows].any() for is_missing in masks)
