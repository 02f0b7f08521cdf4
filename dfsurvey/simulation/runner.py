"""Run a Monte Carlo study: draw the samples, fit each method, and record the estimates."""

import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import batched
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm  # tqdm.auto would warn in every notebook that lacks ipywidgets.
lazy import joblib

from dfsurvey.analysis.unused import allow_unused_options
from dfsurvey.codes import ErrorCode
from dfsurvey.design import DualFrameDesign
from dfsurvey.design.values import require_integer
from dfsurvey.errors import DFSurveyError, format_values, import_optional, suggest_name
from dfsurvey.estimators.registry import SIMULATION_METHOD_NAMES, find_method, is_spelling_of
from dfsurvey.formula import Formula, parse_formula
from dfsurvey.results.base import get_estimates
from dfsurvey.results.result import Result
from dfsurvey.simulation.oracle import ORACLE_METHOD, Oracle
from dfsurvey.simulation.scenarios import DataGenerator, Scenario
from dfsurvey.simulation.study import Simulation
from dfsurvey.statistics.means import svymean
from dfsurvey.variance.intervals import check_alpha

# Each task sends its population to the worker, so batch the replications.
_REPLICATIONS_PER_TASK = 10
_CORRECT_MODEL_SCENARIOS = ("S1", "S2")

type DrawRecord = dict[str, Any]

# Python keeps one set of warning filters for a process, so access from threads is serialised.
_WARNINGS_LOCK = threading.RLock()
_FIT_ERRORS = (DFSurveyError, np.linalg.LinAlgError)


def simulate(
    scenarios: object,
    methods: str | Sequence[str] | Mapping[str, Mapping[str, Any]] = SIMULATION_METHOD_NAMES,
    *,
    formula: Any = None,
    statistic: Callable[..., Any] = svymean,
    replications: int = 500,
    seed: int = 0,
    truth: float | Mapping[str, float] | None = None,
    alpha: float = 0.05,
    record: Callable[[Result], Mapping[str, Any]] | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Simulation:
    """Draw samples repeatedly, and measure the performance of each method.

    Parameters
    ----------
    scenarios
        A `Population`, a `Scenario`, or a scenario's name such as ``"S1"``; a list of them; or a
        dict from your own labels to them.
    methods : list of str, or dict
        Any method's name, and in S1 and S2 also "Oracle-Eff". A dict gives labelled variants:
        ``{"boosted": {"method": "Eff-DML", "learner": model}, "Eff-sub": {}}``.
    formula : str, optional
        The statistic's first argument. By default the outcomes, as in ``"~ y"``.
    statistic : function
        The analysis: `svymean`, `svyglm`, `svyby` and so on, or your own function of
        ``(formula, design, method, **options)`` that returns a result.
    replications : int
        The number of draws from each scenario.
    seed : int
        The random seed. All scenarios use the same random numbers, which makes their differences
        more precise.
    truth : float or dict, optional
        The true value, or those of the terms to report. By default, the statistic in the whole
        population; with ``target="superpopulation"``, a scenario's mean of zero.
    alpha : float
        One minus the level of the intervals.
    record : function, optional
        Takes each result and returns a dict of more columns for `Simulation.draws`.
    n_jobs : int, optional
        The number of workers, or −1 for one per core. By default one, or the setting of
        ``joblib.parallel_config``. The results do not depend on it.
    progress : bool
        Show a progress bar.
    **options
        Passed to the statistic. A `learner` goes to the cross-fitted methods only.

    Returns
    -------
    Simulation
        A fit that raises one of this package's errors counts as a failure. Warnings are
        counted and not shown.

    Examples
    --------
    >>> from dfsurvey.simulation import simulate
    >>> study = simulate("S1", ["P", "Eff-sub"], replications=20, progress=False)
    >>> rmse = study.table.set_index("method")["rmse"]
    >>> bool(rmse["Eff-sub"] < rmse["P"])
    True
    """
    import_optional("joblib", "simulation", "simulate()")
    require_integer("replications", replications, minimum=2)
    check_alpha(alpha)
    if not callable(statistic):
        raise DFSurveyError(
            f"`statistic` must be a function such as svyglm; got {statistic!r}.",
            code=ErrorCode.INVALID_TYPE,
        )
    options_by_label = _resolve_methods(methods, options)

    experiments = []
    for label, generator in _resolve_generators(scenarios).items():
        outcome_terms = " + ".join(f"`{name}`" for name in generator._outcomes)
        analysis = StatisticCall(statistic, f"~ {outcome_terms}" if formula is None else formula)
        method_options, oracles = _train_oracles(options_by_label, generator, analysis, seed)
        if method_options:
            true_values = _resolve_truth(truth, generator, analysis, method_options, seed)
            experiments.append(
                Experiment(
                    label,
                    generator,
                    analysis,
                    method_options,
                    oracles,
                    true_values,
                    record,
                    alpha,
                    seed,
                )
            )
    if not experiments:
        raise DFSurveyError(
            f"{ORACLE_METHOD} needs a correct inclusion model, as in S1 and S2.",
            code=ErrorCode.METHOD_NOT_APPLICABLE,
        )

    draws = pd.DataFrame(_run_experiments(experiments, replications, n_jobs, progress))
    if draws["estimate"].isna().all():
        raise DFSurveyError(
            f"Every fit failed. The first error was: {draws['failure'].iloc[0]}",
            code=ErrorCode.NOT_ESTIMABLE,
        )
    return Simulation(draws, alpha)


def _run_experiments(
    experiments: Sequence[Experiment], replication_count: int, n_jobs: int | None, progress: bool
) -> list[DrawRecord]:
    """Run `replication_count` draws of `experiments` on `n_jobs` workers, and return the records.

    With `progress`, show a progress bar.
    """
    batches = list(batched(range(replication_count), _REPLICATIONS_PER_TASK, strict=False))
    tasks = [(experiment, batch) for experiment in experiments for batch in batches]
    # Some backends return all results at the end, so the progress bar updates only then.
    backend, _ = joblib.parallel.get_active_backend()
    return_as = "generator" if backend.supports_return_generator else "list"
    parallel = joblib.Parallel(n_jobs=n_jobs, return_as=return_as)
    draw_count = replication_count * len(experiments)
    records = []
    with tqdm(total=draw_count, unit="draw", disable=not progress) as progress_bar:
        task_results = parallel(joblib.delayed(Experiment.run)(*task) for task in tasks)
        for task_records, (_, batch) in zip(task_results, tasks, strict=True):
            records += task_records
            progress_bar.update(len(batch))
    return records


def _resolve_generators(scenarios: object) -> dict[str, DataGenerator]:
    """Return the data generators in `scenarios`, keyed by label."""
    if isinstance(scenarios, Mapping):
        return {str(label): _resolve_generator(entry) for label, entry in scenarios.items()}
    listed = scenarios if isinstance(scenarios, list | tuple) else [scenarios]
    entries = [_resolve_generator(scenario) for scenario in listed]
    generators_by_label = {
        str(entry) if isinstance(entry, Scenario) else "Population": entry for entry in entries
    }
    if not entries or len(generators_by_label) < len(entries):
        raise DFSurveyError(
            "`scenarios` needs at least one entry, and a label for each. Pass a dict, as in "
            '{"small panel": first, "large panel": second}.',
            code=ErrorCode.INVALID_VALUE,
        )
    return generators_by_label


def _resolve_generator(scenario: object) -> DataGenerator:
    """Return `scenario` as a data generator. A string is the name of a `Scenario`."""
    if isinstance(scenario, str):
        return Scenario(scenario)
    if not isinstance(scenario, DataGenerator):
        raise DFSurveyError(
            '`scenarios` must hold a Population, a Scenario or a name such as "S1"; got '
            f"{type(scenario).__name__}. Wrap a table as Population(table, outcomes, prob=..., "
            "nonprob=...).",
            code=ErrorCode.INVALID_TYPE,
        )
    return scenario


def _resolve_methods(
    methods: str | Sequence[str] | Mapping[str, Mapping[str, Any]], options: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """Return the arguments of each of `methods` by label, merged with the shared `options`."""
    if "method" in options:
        raise DFSurveyError(
            'simulate() has no `method`. Pass `methods`, a list such as ["P", "Eff-sub"].',
            code=ErrorCode.UNKNOWN_ARGUMENT,
        )
    if not isinstance(methods, Mapping):
        names = [methods] if isinstance(methods, str) else methods
        methods = {_resolve_method_name(name): {} for name in names}
    if not methods:
        raise DFSurveyError(
            "`methods` is empty. Name at least one, or leave it out.", code=ErrorCode.INVALID_VALUE
        )
    options_by_label = {}
    for label, method_options in methods.items():
        if not isinstance(method_options, Mapping):
            raise DFSurveyError(
                f'In `methods`, {label!r} needs a dict such as {{"method": "Eff-sub", "tuning": '
                f'"primary"}}; got {method_options!r}.',
                code=ErrorCode.INVALID_TYPE,
            )
        name = _resolve_method_name(method_options.get("method", label))
        shared_options = dict(options)
        if name == ORACLE_METHOD or not find_method(name).supports_cross_fitting:
            shared_options.pop("learner", None)
        options_by_label[str(label)] = {**shared_options, **method_options, "method": name}
    return options_by_label


def _resolve_method_name(method: object) -> str:
    """Return the canonical name of `method`."""
    return ORACLE_METHOD if is_spelling_of(method, ORACLE_METHOD) else find_method(method).name


def _train_oracles(
    options_by_label: dict[str, dict[str, Any]],
    generator: DataGenerator,
    statistic: StatisticCall,
    seed: int,
) -> tuple[dict[str, dict[str, Any]], dict[str, Oracle]]:
    """Return the applicable entries of `options_by_label`, and their trained oracles.

    As in the paper, an oracle is omitted if the inclusion model of `generator` is wrong.
    """
    applicable_methods = {}
    oracles = {}
    for label, options in options_by_label.items():
        if options["method"] == ORACLE_METHOD:
            scenario = _require_oracle_target(generator, statistic, options)
            if scenario.name not in _CORRECT_MODEL_SCENARIOS:
                continue
            oracles[label] = Oracle.train(scenario, options.get("tuning", "auto"), seed)
        applicable_methods[label] = options
    return applicable_methods, oracles


def _require_oracle_target(
    generator: DataGenerator, statistic: StatisticCall, options: Mapping[str, object]
) -> Scenario:
    """Return `generator`, or raise if the oracle cannot estimate `statistic` with `options`."""
    if not (
        isinstance(generator, Scenario)
        and _is_scenario_mean(generator, statistic)
        and options.get("target") == "superpopulation"
    ):
        raise DFSurveyError(
            f"{ORACLE_METHOD} estimates the mean of y in a Scenario, with "
            'target="superpopulation". For anything else, remove it from `methods`.',
            code=ErrorCode.METHOD_NOT_APPLICABLE,
        )
    return generator


def _is_scenario_mean(generator: DataGenerator, statistic: StatisticCall) -> bool:
    """Return whether `statistic` is the mean of y and `generator` is a `Scenario`."""
    if not isinstance(generator, Scenario) or statistic.function is not svymean:
        return False
    formula = parse_formula(statistic.formula, ["x", "z", "y"], dot=lambda: ["x", "z"])
    return Formula.from_terms(formula.lhs or formula.rhs) == parse_formula("~ y", ["y"])


def _resolve_truth(
    truth: object,
    generator: DataGenerator,
    statistic: StatisticCall,
    methods: dict[str, dict[str, Any]],
    seed: int,
) -> dict[str, float] | None:
    """Return the true value of each term, or None if it changes with each draw.

    Use `truth` if it is given, and otherwise a census of `generator`. One sample is drawn and the
    census is analysed in either case, so that invalid arguments fail before the study starts.
    """
    with capture_warnings():
        generator._draw_replication(seed, 0)
    first_options = next(iter(methods.values()))
    census = statistic.compute_true_values(generator._build_census_design(seed, 0), first_options)
    if truth is not None:
        return _validate_truth(truth, list(census))
    targets = {options.get("target", "finite") for options in methods.values()}
    if not isinstance(generator, Scenario):
        return census
    if targets == {"finite"}:
        return None
    if len(targets) > 1 or not _is_scenario_mean(generator, statistic):
        raise DFSurveyError(
            "The true value is known only for the finite target, or for the mean of y with "
            'target="superpopulation" throughout. Give it as `truth`, for the terms '
            f"{format_values(census)}.",
            code=ErrorCode.MISSING_ARGUMENT,
        )
    return {"y": 0.0}


def _validate_truth(truth: object, terms: list[str]) -> dict[str, float]:
    """Return `truth` as a dict whose keys are among `terms`."""
    if isinstance(truth, Real) and len(terms) == 1:
        truth = {terms[0]: truth}
    if not isinstance(truth, Mapping | pd.Series) or not len(truth):
        raise DFSurveyError(
            f"`truth` must be a dict from any of {format_values(terms)} to its value.",
            code=ErrorCode.INVALID_TYPE,
        )
    values = {str(term): float(value) for term, value in truth.items()}
    for term in values:
        if term not in terms:
            raise DFSurveyError(
                f"`truth` names {term!r}, but the terms are "
                f"{format_values(terms)}.{suggest_name(term, terms)}",
                code=ErrorCode.UNKNOWN_NAME,
            )
    return values


@dataclass(frozen=True)
class StatisticCall:
    """An analysis `function`, bound to its first argument `formula`."""

    function: Callable[..., Any]
    formula: Any

    def __call__(self, design: DualFrameDesign, options: Mapping[str, Any]) -> Result:
        """Run the analysis on `design` with `options`, and return a `Result`."""
        with allow_unused_options():
            result = self.function(self.formula, design=design, **options)
        return result if isinstance(result, Result) else Result(get_estimates(result, "simulate()"))

    def compute_true_values(
        self, census: DualFrameDesign, options: Mapping[str, Any]
    ) -> dict[str, float]:
        """Return the value of each term in the `census` design, analysed with `options`."""
        census_options = {name: value for name, value in options.items() if name != "learner"}
        with capture_warnings():
            estimates = get_estimates(self(census, {**census_options, "method": "P"}))
        return dict(zip(estimates.labels, estimates.estimate, strict=True))


@dataclass(frozen=True)
class Experiment:
    """The methods to run on one population or scenario of a study.

    Attributes
    ----------
    methods
        Each method's label, and its arguments for the statistic.
    oracles
        The trained oracles, by the same labels.
    truth
        The true values by term; None if each draw generates a new population.
    """

    label: str
    generator: DataGenerator
    statistic: StatisticCall
    methods: dict[str, dict[str, Any]]
    oracles: dict[str, Oracle]
    truth: dict[str, float] | None
    record: Callable[[Result], Mapping[str, Any]] | None
    alpha: float
    seed: int

    def run(self, replications: Sequence[int]) -> list[DrawRecord]:
        """Return a record for each of `replications`, each method and each term."""
        return [row for replication in replications for row in self._run_replication(replication)]

    def _run_replication(self, replication: int) -> Iterator[DrawRecord]:
        """Draw the samples of `replication`, fit each method, and yield a record for each term."""
        truth = self.truth or self.statistic.compute_true_values(
            self.generator._build_census_design(self.seed, replication),
            next(iter(self.methods.values())),
        )
        design = None
        design_error = None
        with capture_warnings() as design_warnings:
            frame, arguments = self.generator._draw_replication(self.seed, replication)
            try:
                design = DualFrameDesign(frame, **arguments)
            except DFSurveyError as error:
                design_error = str(error)
        for label, options in self.methods.items():
            result = None
            failure = design_error
            with capture_warnings() as caught_warnings:
                try:
                    if options["method"] == ORACLE_METHOD:
                        result = self.oracles[label].estimate_mean(frame)
                    elif design is not None:
                        result = self.statistic(design, options)
                except _FIT_ERRORS as error:
                    failure = str(error)
            warning_records = tuple(
                (warning.category.__name__, str(warning.message))
                for warning in (*design_warnings, *caught_warnings)
            )
            key = {"scenario": self.label, "replication": replication, "method": label}
            for row in self._build_records(result, failure, truth):
                yield {**key, **row, "warnings": warning_records}

    def _build_records(
        self, result: Result | None, failure: str | None, truth: dict[str, float]
    ) -> Iterator[DrawRecord]:
        """Yield a record for each term of `truth`, from `result` or from the `failure` message."""
        values_by_term = {}
        extra_columns = {}
        if result is not None:
            estimates = get_estimates(result)
            limits = estimates.compute_limits(self.alpha)
            numbers = np.column_stack([estimates.estimate, estimates.standard_errors, limits])
            values_by_term = dict(zip(estimates.labels, numbers, strict=True))
            extra_columns = dict(self.record(result)) if self.record else {}
        for term, value in truth.items():
            estimate, standard_error, lower, upper = values_by_term.get(term, np.full(4, np.nan))
            reason = failure
            if result is not None and not np.isfinite(estimate):
                reason = "The samples gave no estimate of this term."
            elif result is not None and np.isnan([lower, upper]).any():
                reason = "The samples gave an estimate of this term, but no interval."
            yield {
                "term": term,
                "truth": value,
                "estimate": estimate,
                "std_error": standard_error,
                "conf_low": lower,
                "conf_high": upper,
                "failure": reason,
                **extra_columns,
            }


@contextmanager
def capture_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Record all warnings in the block without showing them, and yield their list."""
    with _WARNINGS_LOCK, warnings.catch_warnings(record=True) as caught_warnings:
        warnings.simplefilter("always")
        yield caught_warnings
