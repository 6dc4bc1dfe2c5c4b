import shutil
import subprocess
from functools import cache

import pytest
from hypothesis import HealthCheck, settings

from simstudy.report.document import Document, Report, Text

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@cache
def succeeds(*command):
    try:
        return subprocess.run(command, capture_output=True, timeout=60).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


NEEDS = {
    "r": (
        lambda: succeeds(
            "Rscript", "-e", "library(MASS); library(ordinal); find.package(c('Hmisc', 'mice'))"
        ),
        "R with MASS, ordinal, Hmisc and mice",
    ),
    "slurm": (lambda: succeeds("sinfo"), "a running Slurm (see scripts/local-slurm)"),
    "browser": (lambda: shutil.which("chromium"), "chromium"),
    "latex": (lambda: shutil.which("pdflatex"), "pdflatex"),
}


@pytest.fixture
def stub_report(monkeypatch):
    """stub_report(module, text) replaces the module's report, whose figures take seconds, by some text."""

    def stub(module, text):
        def prepare(*arguments):
            return Report(Document("", [], brief=[Text(text(*arguments))]), None)

        monkeypatch.setattr(f"simstudy.{module}.prepare", prepare)

    return stub


def pytest_addoption(parser):
    parser.addoption("--require-tools", action="store_true", help="fail, not skip, where a tool is absent")


def pytest_runtest_setup(item):
    for marker, (available, tool) in NEEDS.items():
        if item.get_closest_marker(marker) and not available():
            (pytest.fail if item.config.getoption("--require-tools") else pytest.skip)(f"needs {tool}")
