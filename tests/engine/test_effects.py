"""Marginal effects in a stored run."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import simstudy
from simstudy import SettingsError, SimstudyWarning, StoreError

EFFECTS = "effects=true scenario.responder='\">=1\"'"


def effects(folder="out"):
    return pd.read_parquet(f"{folder}/effects.parquet")


def test_an_effect_is_standardised_over_the_replicates_own_subjects(run, replicates):
    run(EFFECTS)
    assert effects().dtypes.equals(replicates().dtypes)
    replicate = simstudy.replay("out", 80, 3)
    beta = replicate.fits["cc"].estimate
    others = beta[0] + replicate.data[["x3", "x4"]].to_numpy() @ beta[3:]
    [row] = effects().query("n == 80 and rep == 3 and method == 'cc' and term == 'risk_difference'").estimate
    assert row == pytest.approx(np.mean(expit(others + beta[2]) - expit(others)))


def test_turning_them_on_later_and_shards_give_the_files_of_a_fresh_run(run, command, replicates, computed):
    methods = "methods=[cc,em,mi,profile,bayes]"
    run(f"{methods} {EFFECTS} out=fresh")
    run(methods)
    assert not Path("out/effects.parquet").exists()
    run(f"{methods} {EFFECTS} shard=0 shards=2")
    with pytest.raises(StoreError, match=r"effects=true.*missing shards: 1"):
        command("collect", "out")
    command("run", "--resume out")
    assert effects().equals(effects("fresh")) and replicates().equals(replicates("fresh"))
    computed.clear()
    run(methods)
    assert not computed and effects().equals(effects("fresh"))


def test_effects_of_another_definition_are_not_reused(run):
    def truth(folder):
        return json.loads(Path(folder, "manifest.json").read_text())["effects"]["truth"]

    other = EFFECTS.replace(">=1", ">=2")
    run(EFFECTS)
    run(f"{other} reps=8")
    run(f"{other} reps=8 out=fresh")
    assert effects().equals(effects("fresh")) and truth("out") == truth("fresh")


def test_a_users_estimator_has_no_effects_and_is_not_fitted_again(computed):
    def own(sample, rng):
        return np.zeros(5), np.ones(5)

    settings = {"n": 60, "reps": 3, "methods": ["cc", "own"], "estimators": {"own": own}, "out": "out"}
    simstudy.simulate(jobs=1, **settings)
    computed.clear()
    with pytest.warns(SimstudyWarning, match="no marginal effects for own"):
        results = simstudy.simulate(effects=True, jobs=1, **settings)
    assert set(results.effects.method) == {method for _, method, _ in computed} == {"cc"}
    with pytest.raises(SettingsError, match="needs a built-in method"):
        simstudy.simulate(effects=True, **{**settings, "methods": ["own"]})


def test_effects_need_a_treatment_with_arms(run):
    with pytest.raises(SettingsError, match="effects=true needs a treatment with arms"):
        run("effects=true scenario.treatment=x3")
    assert not Path("out").exists()
