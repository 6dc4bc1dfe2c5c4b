"""Folders that earlier releases wrote. A fixture is never regenerated: a new format gets one beside it."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import simstudy
from simstudy.engine.records import FORMAT_VERSION
from simstudy.estimators.catalogue import METHODS

DATA = Path(__file__).parents[1] / "data"
TABLES = ("replicates", "missingness", "datasets")


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request):
    original = DATA / f"run_format_{request.param}"
    shutil.copytree(original, "out")
    return original


def test_it_loads_with_every_column_of_its_summary(stored):
    expected = pd.read_csv(stored / "summary.csv")
    pd.testing.assert_frame_equal(simstudy.load("out").summary[list(expected)], expected, check_dtype=False)


def test_it_is_collected_from_its_chunks_alone(stored, command, computed):
    for path in Path("out").glob("*.*"):
        path.unlink()
    command("collect", "out")
    for name in TABLES:
        expected = pd.read_parquet(stored / f"{name}.parquet")
        assert getattr(simstudy.load("out"), name)[list(expected)].equals(expected)
    assert not computed


def test_a_method_whose_numbers_change_has_a_new_version(stored):
    """This also holds the promise across CPUs, as the fixture was made on one of them."""
    old = simstudy.load("out")
    settings = old.manifest["settings"]
    unchanged = [
        name for name, was in settings["estimators"].items() if was["version"] == METHODS[name].version
    ]
    same = {key: settings[key] for key in ("n", "reps", "seed")}
    new = simstudy.simulate(settings["scenario"], methods=unchanged, jobs=1, **same)
    expected = old.replicates[old.replicates.method.isin(unchanged)].reset_index(drop=True)
    pd.testing.assert_frame_equal(new.replicates[list(expected)], expected, rtol=1e-7, atol=1e-9)


def test_it_can_be_added_to(stored, run, computed, replicates):
    before = replicates()
    run("scenario.missing_rate=0.35 seed=11 n=40 reps=10 methods=[cc]")
    assert sorted(computed) == [(40, "cc", 8), (40, "cc", 9)]
    assert replicates().query("rep < 8").reset_index(drop=True).equals(before)
