"""Running a simulation study from Python, and reading one back."""

from __future__ import annotations

import os
import shutil
import tempfile
import time
import warnings
import weakref
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.config.settings import choose_scenario, parse_settings
from simstudy.design.describe import describe
from simstudy.engine import groups, records, runner
from simstudy.engine.outputs import write_outputs
from simstudy.engine.replay import Replicate, rebuild
from simstudy.engine.store import Store
from simstudy.errors import SimstudyWarning, StoreError
from simstudy.report.runs import build, results

PathLike = str | os.PathLike[str]


class Results:
    """A run's results as data frames, each read when it is first used.

    `simstudy.simulate` and `simstudy.load` return it.

    Attributes
    ----------
    folder : pathlib.Path
        The run's folder.
    manifest : dict
        The settings, the design with its true values, and the versions of the packages.

    Examples
    --------
    >>> import simstudy
    >>> results = simstudy.simulate("miss25", n=200, reps=5, methods=["cc", "em"])
    >>> results.manifest["description"]["truth"]["x1"]
    -1.0
    >>> results.summary.query("term == 'x1'")[["method", "reps", "truth"]].to_dict("list")
    {'method': ['cc', 'em'], 'reps': [5, 5], 'truth': [-1.0, -1.0]}
    """

    def __init__(self, store: Store) -> None:
        self._store, folder = store, store.folder
        self.folder = folder.absolute()
        if group := groups.read_group(folder):
            raise StoreError(
                f"{folder} holds several runs. Load one of its folders: {', '.join(group.runs)}."
            )
        manifest = records.read_record(folder / "manifest.json")
        if manifest is None:
            raise StoreError(
                f"{folder} holds no collected run. If it has shards, run simstudy.collect on it."
            )
        self.manifest: dict[str, Any] = manifest
        if manifest["partial"]:
            warnings.warn(f"{folder} holds a partial run.", SimstudyWarning, stacklevel=3)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The performance measures of the outcome model, as in summary.csv.

        Returns
        -------
        pandas.DataFrame
            A row per `n`, `method` and `term`. Each measure, such as `bias`, is followed by `bias_mcse`.

        Examples
        --------
        >>> import simstudy
        >>> results = simstudy.simulate(n=200, reps=2, methods=["em"])
        >>> results.summary.term.tolist()
        ['intercept1', 'intercept2', 'x1', 'x3', 'x4']
        """
        return self._summaries.summary

    @cached_property
    def replicates(self) -> pd.DataFrame:
        """Every fit of the outcome model. A fit that failed keeps its rows, with NaN.

        Returns
        -------
        pandas.DataFrame
            `scenario, n, rep, method, term, estimate, se, lower, upper, status`.

        Examples
        --------
        >>> import simstudy
        >>> results = simstudy.simulate(n=200, reps=2, methods=["em"])
        >>> results.replicates.query("term == 'x1'").rep.tolist()
        [0, 1]
        """
        return self._table("replicates")

    @cached_property
    def missingness(self) -> pd.DataFrame:
        """Every fit of the missingness model, by the methods that have one.

        Returns
        -------
        pandas.DataFrame
            The columns of `replicates`. The term named after the response is α_y.

        Examples
        --------
        >>> import simstudy
        >>> results = simstudy.simulate(n=200, reps=2, methods=["em"])
        >>> results.missingness.term.unique().tolist()
        ['intercept', 'x1', 'x2', 'x3', 'x4', 'y']
        """
        return self._table("missingness")

    @cached_property
    def effects(self) -> pd.DataFrame:
        """Every estimate of the marginal effects, in a run with `effects=True`.

        Returns
        -------
        pandas.DataFrame
            The columns of `replicates`.

        Examples
        --------
        >>> import simstudy
        >>> results = simstudy.simulate(n=200, reps=2, methods=["em"], effects=True)
        >>> results.effects.term.unique().tolist()
        ['win_probability', 'win_odds', 'mean_difference']
        """
        self._require_effects()
        return self._table("effects")

    @cached_property
    def effects_summary(self) -> pd.DataFrame:
        """The performance measures of the marginal effects, as in effects_summary.csv.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary`. `rejection` tests each effect's own value of no effect.

        Examples
        --------
        >>> import simstudy
        >>> results = simstudy.simulate(n=200, reps=2, methods=["em"], effects=True)
        >>> results.effects_summary.set_index("term").truth.round(2).to_dict()["win_probability"]
        0.4
        """
        self._require_effects()
        return self._summaries.effects

    @cached_property
    def datasets(self) -> pd.DataFrame:
        """Each replicate's share of missing responses.

        Returns
        -------
        pandas.DataFrame
            `scenario, n, rep, missing_rate`.

        Examples
        --------
        >>> import simstudy
        >>> results = simstudy.simulate(n=200, reps=2, methods=["em"])
        >>> len(results.datasets)
        2
        """
        return self._table("datasets")

    def replay(self, n: int, rep: int) -> Replicate:
        """Draw one replicate again and fit its methods, as `simstudy.replay` does.

        Parameters
        ----------
        n : int
            One of the run's sample sizes.
        rep : int
            The replicate's number, counted from 0.

        Returns
        -------
        Replicate
            Its data, its fits, and the exceptions that they raised.

        Examples
        --------
        >>> import simstudy
        >>> simstudy.simulate(n=200, reps=2, methods=["em"]).replay(200, 0).fits["em"].status
        'ok'
        """
        return replay(self.folder, n, rep)

    def __repr__(self) -> str:
        return f"<Results of {self.manifest['description']['name']} in {self.folder}>"

    @cached_property
    def _summaries(self) -> results.RunSummary:
        return results.load(self.folder)

    def _require_effects(self) -> None:
        if "effects" not in self.manifest:
            raise StoreError(
                "This run has no marginal effects. Run it again with effects=true (effects=True in Python)."
            )

    def _table(self, name: str) -> pd.DataFrame:
        path = self.folder / f"{name}.parquet"
        try:
            return pd.read_parquet(path)
        except (OSError, ValueError) as error:
            raise StoreError(f"Cannot read {path}. `python -m simstudy.collect` writes it again.") from error


def simulate(
    scenario: PathLike | Mapping[str, Any] = "miss25",
    *,
    changes: Mapping[str, Any] | None = None,
    n: int | Iterable[int] | None = None,
    reps: int | None = None,
    methods: str | Sequence[str] | None = None,
    estimators: Mapping[str, Any] | None = None,
    effects: bool | None = None,
    seed: int | None = None,
    target_mcse: float | None = None,
    max_reps: int | None = None,
    jobs: int | None = None,
    out: PathLike | None = None,
    config_dir: PathLike | None = None,
) -> Results:
    """Run a simulation study, with the defaults and the results of `python -m simstudy.run`.

    Parameters
    ----------
    scenario : str, path or dict, default "miss25"
        The name of a shipped scenario, a scenario file, or the keys of such a file.
    changes : dict, optional
        Changes to the scenario, as in `{"missing_rate": 0.3, "outcome.slopes.x1": 0}`.
    n : int or iterable of int, optional
        The sample sizes. By default, the scenario's.
    reps : int, default 1000
        The number of replicates of each size.
    methods : str or sequence of str, default ("whole", "cc", "em", "mi")
        Built-in methods, and labels that `estimators` defines.
    estimators : dict, optional
        By label: a built-in method's options, as in `{"mi": {"imputations": 20}}`; a built-in method under
        another label, as in `{"wide": {"method": "bayes", "prior_sd": 10}}`; or a function of your own,
        which takes `(sample, rng)` and returns `(estimate, se)`, or a dict with those keys and, for the
        intervals of marginal effects, `covariance`.
    effects : bool, default False
        Whether to measure the marginal effects of the treatment too.
    seed : int, default 1
        A replicate's data depend only on the seed, the scenario, `n` and the replicate's number.
    target_mcse : float, optional
        Add replicates until the bias of the treatment's coefficient has this Monte Carlo standard error.
    max_reps : int, default 100000
        The most replicates that `target_mcse` may ask for.
    jobs : int, optional
        The number of worker processes. By default, all CPUs if the work is long enough. No result depends
        on it.
    out : path, optional
        A folder for the results and the report, which a later call can resume or extend. Without it the
        results are kept in a temporary folder for as long as the returned object exists.
    config_dir : path, optional
        A folder with your own scenarios and estimators.

    Returns
    -------
    Results
        The summary and every fit, as data frames.

    Raises
    ------
    SettingsError
        If a setting or the scenario cannot be used.
    StoreError
        If `out` holds another design, or cannot be written to.

    References
    ----------
    Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods.
    Statistics in Medicine 38, 2074-2102.

    Examples
    --------
    Complete-case analysis overstates the effect of the treatment, x1, whose true value is -1:

    >>> import simstudy
    >>> results = simstudy.simulate("miss25", n=500, reps=100, methods=["whole", "cc"])
    >>> results.summary.query("term == 'x1'").set_index("method")["mean"].round(1).to_dict()
    {'whole': -1.0, 'cc': -1.6}
    """
    began = time.perf_counter()
    given: dict[str, Any] = {"n": n, "reps": reps, "methods": methods, "estimators": estimators, "seed": seed}
    given |= {"effects": effects, "target_mcse": target_mcse, "max_reps": max_reps, "jobs": jobs, "out": out}
    chosen = choose_scenario(scenario, changes or {}, [] if config_dir is None else [Path(config_dir)])
    settings = parse_settings({key: value for key, value in given.items() if value is not None}, chosen)

    folder = Path(tempfile.mkdtemp(prefix="simstudy-")) if out is None else settings.out
    store = Store(folder)
    if out is None:  # the results keep the store, and with it the folder, alive
        weakref.finalize(store, shutil.rmtree, folder, ignore_errors=True)
    job = runner.Job(store, store.admit(settings.request))
    with runner.workers_for([job], settings.jobs) as workers:
        runner.complete([job], workers)
    write_outputs(store, describe(job.request.scenario), began, workers.count)
    if out is not None:
        build.prepare(folder).write()
    return Results(store)


def load(folder: PathLike) -> Results:
    """Read the results in a run's folder.

    Parameters
    ----------
    folder : path
        The `out` of a run that has finished, or whose shards have been collected.

    Returns
    -------
    Results
        The summary and every fit, as data frames.

    Examples
    --------
    >>> import simstudy
    >>> results = simstudy.simulate(n=200, reps=2, methods=["cc"])
    >>> simstudy.load(results.folder).replicates.equals(results.replicates)
    True
    """
    return Results(Store(Path(folder).expanduser()))


def replay(folder: PathLike, n: int, rep: int) -> Replicate:
    """Draw one replicate of a stored run again and fit its methods, to see why one of them failed.

    Parameters
    ----------
    folder : path
        The `out` of a run.
    n : int
        One of the run's sample sizes.
    rep : int
        The replicate's number, counted from 0.

    Returns
    -------
    Replicate
        Its data, its fits, and the exceptions that they raised.

    Warns
    -----
    SimstudyWarning
        If a method no longer gives the stored result.

    Examples
    --------
    >>> import simstudy
    >>> results = simstudy.simulate("cat5", n=40, reps=12, methods=["cc"])
    >>> failed = results.replicates.query("status == 'empty_level'").iloc[0]
    >>> replicate = simstudy.replay(results.folder, failed.n, failed.rep)
    >>> replicate.data.y.nunique() < 5
    True
    """
    return rebuild(Store(Path(folder).expanduser()), n, rep)
