import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import simstudy


@pytest.fixture
def start(tmp_path):
    """Start `python -m simstudy.<name>` in an empty folder, in a process group of its own."""
    started = []
    # A suite that runs as a shell's background job ignores Ctrl-C, and the commands would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)

    def begin(name, *arguments, **more):
        more = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **more}
        command = [sys.executable, "-m", f"simstudy.{name}", *map(str, arguments)]
        started.append(subprocess.Popen(command, cwd=tmp_path, start_new_session=True, **more))
        return started[-1]

    yield begin
    signal.signal(signal.SIGINT, inherited)
    for process in started:
        process.kill()
        process.communicate(timeout=60)


@pytest.fixture
def finish(start):
    """Run a command to its end, and return what it printed: (stdout, stderr)."""

    def call(name, *arguments, status=0):
        process = start(name, *arguments)
        printed = process.communicate(timeout=600)
        assert process.returncode == status and "Traceback" not in printed[1], printed
        return printed

    return call


@pytest.fixture
def wait_until():
    def wait(condition, seconds=300):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.02)

    return wait


@pytest.fixture
def same_as_one_process():
    def check(folder, *scenario, **settings):
        expected = simstudy.simulate(*scenario, jobs=1, **settings)
        for name in ("replicates", "missingness", "datasets"):
            found = pd.read_parquet(folder / f"{name}.parquet")
            pd.testing.assert_frame_equal(found, getattr(expected, name), check_exact=True)

    return check
