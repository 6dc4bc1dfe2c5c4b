"""Against a real Slurm: `scripts/local-slurm python -m pytest -m slurm`."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import simstudy

pytestmark = pytest.mark.slurm

OWN = """
def own(sample, rng):
    return rng.normal(size=5), [1] * 5
"""
STUDY = {
    "cuts.txt": "-0.5 0.5",
    "drawn_on_slurm.py": """
from pathlib import Path
import numpy as np
import pandas as pd

def draw(n, rng, shift=0):
    trt, cuts = np.arange(n) % 2, np.loadtxt(Path(__file__).with_name("cuts.txt"))
    return pd.DataFrame({"trt": trt, "y": np.digitize(shift * trt + rng.logistic(size=n), cuts)})
""",
    "own.yaml": """
levels: 3
treatment: trt
generator: {_target_: drawn_on_slurm.draw, _files_: [cuts.txt], _population_: {data_sets: 20}}
missingness: {intercept: -1, response: 0}
fitted: {outcome: [trt], missingness: [trt]}
""",
}
SMALL = ["n=60", "reps=4", "methods=[cc]", "shards=2", "out=out"]


def slurm(*command, **more):
    return subprocess.run(command, capture_output=True, text=True, check=True, **more).stdout


def jobs_of(printed, kind=r"\w+"):
    return re.findall(rf"Submitted {kind} job (\d+)", printed)


@pytest.fixture
def wait_for(wait_until):
    def wait(jobs):
        wait_until(lambda: not set(slurm("squeue", "-h", "-o", "%F").split()) & set(jobs), 900)

    return wait


def test_a_cancelled_task_is_resubmitted_and_collected(finish, wait_for, tmp_path, same_as_one_process):
    folder = tmp_path / "my files"
    folder.mkdir()
    (folder / "on_slurm.py").write_text(OWN)
    (folder / "trial.yaml").write_text("defaults: [mar]\nn: [60, 150]\n")
    out = tmp_path / """it's "100%j" $HOME"""
    arguments = [f"scenario={folder}/trial.yaml", "reps=30", "shards=5", f"out={out}", "slurm.time=00:10:00"]
    arguments += ["methods=[em,mi,own]", "estimators.own._target_=on_slurm.own", "slurm.memory=1G"]

    # Held, so that the task is cancelled before it starts. Five shards exceed local-slurm's MaxArraySize.
    held = ['slurm.options=--hold --comment="it\'s \\"a\\" #1"', "slurm.max_running=2"]
    printed, _ = finish("submit", *arguments, *held)
    first, arrays = jobs_of(printed), jobs_of(printed, "array")
    assert 'it\'s "a" #1' in slurm("scontrol", "show", "job", arrays[0])
    assert "Nothing new was submitted" in finish("submit", *arguments)[0]
    slurm("scancel", f"{arrays[0]}_2")
    slurm("scontrol", "release", ",".join(first))
    wait_for(first)

    assert "missing shards: 2)" in (out / "slurm" / f"collect-{first[-1]}.log").read_text()
    assert not (out / "summary.csv").exists()
    printed, _ = finish("submit", *arguments)
    assert re.findall(r"array job \d+: (.*)\.", printed) == ["shard 2"]
    wait_for(jobs_of(printed))

    assert simstudy.load(out).manifest["settings"]["jobs"] == 1  # the one CPU that Slurm granted
    assert (out / "report.html").exists()
    own = {"methods": ["em", "mi", "own"], "estimators": {"own": {"_target_": "on_slurm.own"}}}
    same_as_one_process(out, folder / "trial.yaml", reps=30, **own)


def test_settings_take_precedence_over_sbatch_variables(finish, monkeypatch):
    variables = {
        "PARTITION": "other",
        "ACCOUNT": "theirs",
        "TIMELIMIT": "5",
        "MEM_PER_CPU": "77",
        "WAIT": "1",
    }
    variables |= {"ARRAY_INX": "0", "OUTPUT": "theirs.log", "ERROR": "theirs.log", "JOB_NAME": "theirs"}
    for name, value in variables.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    settings = ["slurm.account=mine", "slurm.time=00:10:00", "slurm.memory=1G", "slurm.options=--hold"]
    jobs = jobs_of(finish("submit", *SMALL, *settings)[0])
    array, collect = (slurm("scontrol", "show", "job", job) for job in jobs)
    with monkeypatch.context() as patch:
        patch.setenv("SLURM_CLUSTERS", "elsewhere")
        repeated, _ = finish("submit", *SMALL, *settings)
    slurm("scancel", *jobs)
    assert "Nothing new was submitted" in repeated
    for shown in (array, collect):
        # The partition was not set, so the variable applies.
        assert {"Account=mine", "TimeLimit=00:10:00", "MinMemoryNode=1G", "Partition=other"} <= set(
            shown.split()
        )
        assert "theirs" not in shown
    assert "ArrayTaskId=0-1 " in array and "ArrayTaskId" not in collect


@pytest.mark.parametrize("requeue", ["requeue", "requeuehold", "requeuehold State=SpecialExit"])
def test_a_requeued_task_is_not_submitted_twice(finish, wait_until, tmp_path, requeue):
    (tmp_path / "waiting.py").write_text("import time\ndef wait(sample, rng):\n    time.sleep(600)\n")
    arguments = [*SMALL, "shards=1", "methods=[wait]", "estimators.wait._target_=waiting.wait"]
    jobs = jobs_of(finish("submit", *arguments, "slurm.memory=1G")[0])
    try:
        wait_until(lambda: slurm("squeue", "-h", "-j", jobs[0], "-t", "RUNNING"))
        slurm("scontrol", *requeue.split(), f"{jobs[0]}_0")
        printed, _ = finish("submit", *arguments)
        assert "Nothing new was submitted" in printed
        if "hold" in requeue:
            wait_until(lambda: not slurm("squeue", "-h", "-j", jobs[0], "-t", "COMPLETING"))
            slurm(*re.search(r"To release it: (.*)", finish("submit", *arguments)[0])[1].split())
            assert "is held" not in finish("submit", *arguments)[0]
    finally:
        slurm("scancel", *reversed(jobs))


def test_a_study_with_a_generator_and_its_file_is_extended(finish, wait_for, tmp_path):
    folder = tmp_path / "my files"
    folder.mkdir()
    for name, text in STUDY.items():
        (folder / name).write_text(text)
    settings = ["--multirun", f"scenario={folder}/own.yaml", "figures=false", *SMALL]
    for values in ("0,1", "2"):
        jobs = jobs_of(finish("submit", *settings, f"scenario.generator.shift={values}")[0])
        wait_for(jobs)
    assert "3 cells" in (tmp_path / "out" / "slurm" / f"collect-{jobs[-1]}.log").read_text()
    sweep = {"scenario.generator.shift": [0, 1, 2]}
    here = simstudy.simulate(folder / "own.yaml", sweep=sweep, n=60, reps=4, methods="cc", jobs=1)
    pd.testing.assert_frame_equal(simstudy.load(tmp_path / "out").replicates, here.replicates)

    (folder / "cuts.txt").write_text("-1 1")
    assert "cuts.txt" in finish("submit", *settings, "scenario.generator.shift=2", "reps=5", status=2)[1]


def test_the_whole_paper(finish, wait_for, tmp_path):
    printed, _ = finish("submit", "--paper", "reps=10", "shards=2", "out=paper")
    wait_for(jobs_of(printed))
    comparison = pd.read_csv(tmp_path / "paper/comparison.csv")
    assert {"miss10", "miss25", "miss45", "cat5", "alt"} <= set(comparison.scenario)


def test_the_plain_template(wait_for, tmp_path):
    template = Path(__file__).parents[2] / "scripts/array.sbatch"
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    job = slurm(
        "sbatch", "--parsable", "--array=1", template, "reps=50", "n=60", cwd=tmp_path, env=environment
    )
    wait_for([job.strip()])
    assert "Shard 1 is done: 4 fits" in (tmp_path / f"simstudy-{job.strip()}_1.log").read_text()
