"""Running a study: its table, its failures, its workers and its plot."""

import warnings

import joblib
import matplotlib
import numpy as np
import pytest
from assertions import assert_close, raises_error
from frames import generate_population
from matplotlib import pyplot
from pandas.testing import assert_frame_equal
from sklearn.linear_model import Ridge

import dfsurvey as dfs
from dfsurvey.codes import ErrorCode
from dfsurvey.simulation import Population, Scenario, fixed_size, poisson, simulate

matplotlib.use("Agg")
SMALL = Scenario("S1", size=3000)


@pytest.fixture(scope="module")
def study():
    """Overlaps so small that NP often cannot be fitted."""
    units = Population(
        generate_population(np.random.default_rng(0), 400),
        "y",
        prob=fixed_size(25),
        nonprob=poisson("exp(y)", n=25),
        inclusion="~ 1",
    )
    return simulate(units, ["P", "NP", "NP-mean"], replications=30, alpha=0.1, progress=False)


def test_table_metrics_match_draws(study):
    table = study.table.set_index("method")
    for method, draws in study.draws.dropna(subset="estimate").groupby("method"):
        errors = (draws["estimate"] - draws["truth"]).to_numpy()
        covered = np.mean(draws["truth"].between(draws["conf_low"], draws["conf_high"]))
        root = np.sqrt(len(errors))
        expected = {
            "bias": errors.mean(),
            "sd": errors.std(ddof=1),
            "rmse": np.linalg.norm(errors) / root,
            "mean_se": draws["std_error"].mean(),
            "coverage": covered,
            "bias_mcse": errors.std(ddof=1) / root,
            "rmse_mcse": np.std(errors**2, ddof=1) / (2 * np.linalg.norm(errors)),
            "coverage_mcse": np.sqrt(covered * (1 - covered)) / root,
        }
        assert_close(table.loc[method, list(expected)].astype(float), list(expected.values()))
    plain = study.draws.query("method == 'P'")
    assert_close(plain["conf_high"] - plain["estimate"], 1.6448536 * plain["std_error"])


def test_simulate_failures_are_counted_by_reason():
    def fail_on_some_draws(formula, design, **options):
        if design.n_prob < 3000 and design.n_prob % 3 == 0:
            raise dfs.ConvergenceError("No root.")
        if design.n_prob % 3 == 1:
            warnings.warn("Hmm.", dfs.InclusionModelWarning, stacklevel=1)
        return dfs.svymean(formula, design, **options)

    study = simulate(SMALL, "P", statistic=fail_on_some_draws, replications=12, progress=False)
    sizes = np.array(
        [SMALL._draw_replication(0, number)[0]["in_prob"].sum() for number in range(12)]
    )
    failed, warned = sizes % 3 == 0, sizes % 3 == 1
    assert list(study.draws["failure"].notna()) == list(failed)
    counts = study.table.loc[0, ["replications", "failures", "warned"]]
    assert list(counts) == [12, failed.sum(), warned.sum()]
    assert list(study.failures.loc[0, ["reason", "count"]]) == ["No root.", failed.sum()]
    assert list(study.warnings.loc[0, ["count", "example"]]) == [warned.sum(), "Hmm."]


def test_simulate_failure_in_one_method_leaves_others(study):
    failures = study.table.set_index("method")["failures"]
    assert failures["P"] == failures["NP-mean"] == 0 < failures["NP"] < 30
    assert study.failures["count"].sum() == failures["NP"]
    assert study.failures["reason"].str.contains("overlap cannot identify").all()
    assert len(study.draws) == 90


def test_simulate_unexpected_exception_propagates():
    with pytest.raises(KeyError):
        simulate(SMALL, "P", record=lambda result: {"slope": result.params["x"]}, progress=False)


def test_simulate_finite_target_uses_truth_of_each_population(capsys):
    draws = simulate(SMALL, "P", replications=3, record=lambda fit: {"n": fit.nobs}).draws
    assert draws["truth"].nunique() == 3
    assert draws.loc[0, "n"] == SMALL.design().n_prob
    assert "3/3" in capsys.readouterr().err


def test_simulate_method_variants_receive_learner():
    methods = {"P": {}, "learnt": {"method": "Eff-sub"}, "Eff-sub": {"learner": None}}
    draws = simulate(SMALL, methods, learner=Ridge(), replications=2, progress=False).draws
    expected = [{"method": "P"}, {"learner": Ridge()}, {}]
    assert_close(
        draws["estimate"][:3], [dfs.svymean("y", SMALL.design(), **o).params["y"] for o in expected]
    )


@pytest.mark.parametrize(
    ("arguments", "code", "mentions"),
    [
        ({"scenarios": ["S1", "S1"]}, ErrorCode.INVALID_VALUE, ["`scenarios`"]),
        ({"scenarios": SMALL.draw()}, ErrorCode.INVALID_TYPE, ["DataFrame"]),
        ({"methods": "Eff-seive"}, ErrorCode.UNKNOWN_NAME, ["'Eff-sieve'"]),
        ({"method": "P"}, ErrorCode.UNKNOWN_ARGUMENT, ["`methods`"]),
        ({"replications": 1}, ErrorCode.INVALID_VALUE, ["`replications`"]),
        ({"tuning": "ritch"}, ErrorCode.INVALID_VALUE, ["'rich'"]),
        ({"truth": {"x": 0}}, ErrorCode.UNKNOWN_NAME, ["`truth`", "'x'"]),
        ({"formula": "~ x", "target": "superpopulation"}, ErrorCode.MISSING_ARGUMENT, ["`truth`"]),
        ({"methods": "NP", "inclusion": "~ x + I(-x)"}, ErrorCode.NOT_ESTIMABLE, []),
    ],
)
def test_simulate_invalid_arguments_raise_error(arguments, code, mentions):
    with raises_error(code, mentions=mentions):
        simulate(**{"scenarios": SMALL, "replications": 2, "progress": False} | arguments)


def run_two_tasks(**arguments):
    """Two tasks, with random folds and a mechanism that plain pickle cannot send."""
    units = Population(
        generate_population(np.random.default_rng(0), 500),
        "y",
        prob=fixed_size(80),
        nonprob=lambda table, rng: rng.random(len(table)) < table["p"],
        augment="~ x",
    )
    options = {"tuning": "linear", "replications": 12, "progress": False}
    return simulate(units, "Eff-sub", **options | arguments).draws


@pytest.fixture(scope="module")
def serial_results():
    return run_two_tasks(n_jobs=1)


def test_simulate_same_seed_reproduces_replications(serial_results):
    assert_frame_equal(run_two_tasks(replications=3), serial_results[:3], check_exact=True)
    assert not np.isin(
        run_two_tasks(replications=3, seed=1)["estimate"], serial_results["estimate"]
    ).any()


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_simulate_parallel_workers_give_same_results(serial_results, backend):
    with joblib.parallel_config(backend=backend):
        assert_frame_equal(run_two_tasks(n_jobs=2), serial_results, check_exact=True)


def test_simulate_backend_without_generator_gives_same_results():
    def draws(n_jobs):
        return simulate(SMALL, ["P"], replications=4, n_jobs=n_jobs, progress=False).draws

    with joblib.parallel_config(backend="multiprocessing"):
        assert draws(2)["estimate"].equals(draws(1)["estimate"])


def test_simulate_dask_backend_gives_same_results(serial_results):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, processes=True, **local) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        draws = run_two_tasks()
        (done,) = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert done >= 1
    assert_frame_equal(draws, serial_results, check_exact=True)


def test_plot_values_match_table(study):
    table = study.table
    rmse, coverage = study.plot()
    labels = [tick.get_text() for tick in rmse.get_yticklabels()]
    assert labels == ["P", f"NP ({table['failures'][1]} failed)", "NP-mean"]
    for panel, name in ((rmse, "rmse"), (coverage, "coverage")):
        points = np.vstack([line.get_xydata() for line in panel.lines[-2:]])
        assert_close(points[points[:, 1].argsort(), 0], table[name])
    assert list(coverage.lines[-1].get_ydata()) == [2]

    given = pyplot.subplots()[1]
    assert study.plot(given, metric="bias", methods=["P"]) is given
    with raises_error(ErrorCode.LENGTH_MISMATCH, mentions="`ax`"):
        study.plot(given)
    pyplot.close("all")
