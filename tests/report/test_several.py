from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from simstudy import SettingsError, StoreError
from simstudy.compare import main
from simstudy.report.runs import results
from simstudy.report.runs.several import labels, prepare


def summarise(folder):
    return results.load(folder).summary


def compare(runs, out, term=None):
    return prepare(runs, out, term).write()


@pytest.fixture
def runs(synthetic, tmp_path):
    """Two runs that share neither all their sizes, methods nor terms."""
    other = {"intercept1": 0.5, "<b>dose": 2.0}
    frame = synthetic.replicates(other, [250, 500], ["cc", "mine"])
    synthetic.fail(frame, "error", 500, "mine", range(3))
    return [
        synthetic.write_run(tmp_path / "a", name="first"),
        synthetic.write_run(tmp_path / "b", frame, other, name="=second", partial=True),
    ]


def test_runs_are_summarised_together_and_left_as_they_were(runs, synthetic, tmp_path, capsys):
    before = {path: path.read_bytes() for run in runs for path in run.iterdir()}
    out = tmp_path / "both"
    main([*map(str, runs), str(runs[0]), "--out", str(out)])
    assert before == {path: path.read_bytes() for run in runs for path in run.iterdir()}

    summary = pd.read_csv(out / "summary.csv")
    assert summary["run"].unique().tolist() == ["first", "'=second"]
    assert summary["mse"].tolist() == pytest.approx(pd.concat(map(summarise, runs))["mse"].tolist())
    row = summarise(runs[1]).set_index(["n", "method", "term"]).loc[(500, "mine", "<b>dose")]
    markdown = (out / "table.md").read_text().replace("|", " ").replace("\\", "")
    for text in (capsys.readouterr().out, markdown, synthetic.page_text(out / "report.html")):
        words = " ".join(text.split())
        assert f"mine 37 {row['bias']:.3f} (" in words
        assert "<b>dose" in words and "mine 3 of 80 (3 error)" in words
        assert "PARTIAL" in words and "This holds for =second." in words
    assert (out / "runs.png").stat().st_size and (out / "runs.pdf").stat().st_size

    assert "Performance for intercept1" in compare(runs, out, term="intercept1")  # over the first


@pytest.mark.parametrize("name", ["report.html", "runs.png", "runs.pdf", "table.tex", "effects_summary.csv"])
def test_other_results_are_never_overwritten(runs, tmp_path, name):
    (tmp_path / name).write_text("mine")
    for out in (runs[0], tmp_path):
        with pytest.raises(StoreError, match="Choose another --out"):
            compare(runs, out)
    assert (tmp_path / name).read_text() == "mine" and not (tmp_path / "summary.csv").exists()


def test_mistakes_are_named_before_anything_is_written(runs, tmp_path):
    with pytest.raises(SettingsError, match="=second has no term 'x1'"):
        compare(runs, tmp_path / "out", term="x1")
    with pytest.raises(StoreError, match="nowhere is not a folder"):
        compare([*runs, tmp_path / "nowhere"], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def run(name="s", seed=1, **scenario):
    return SimpleNamespace(manifest=SimpleNamespace(name=name, settings={"seed": seed, "scenario": scenario}))


@pytest.mark.parametrize(
    ("runs", "folders", "expected"),
    [
        ([run("a"), run("b", seed=2)], ["x", "y"], ["a", "b"]),
        ([run(), run(seed=2), run("b")], ["x", "y", "z"], ["s: seed=1", "s: seed=2", "b"]),
        (
            [
                run(title=str(rate), missing_rate=rate, missingness={"intercept": 9 * rate})
                for rate in (0.1, 0.3)
            ],
            ["x", "y"],
            ["missing_rate=0.1", "missing_rate=0.3"],
        ),
        (
            [run(missingness={"intercept": 1.0, "response": value}) for value in (0.0, -2.0)],
            ["x", "y"],
            ["missingness.response=0", "missingness.response=-2"],
        ),
        ([run(), run()], ["x", "y"], ["x", "y"]),
        ([run(), run()], ["p/x", "q/x"], ["p/x", "q/x"]),
        ([run(), run()], ["a/p/x", "b/p/x"], ["p/x (1)", "p/x (2)"]),
    ],
)
def test_runs_are_labelled_by_what_sets_them_apart(runs, folders, expected):
    assert labels([Path(folder) for folder in folders], runs) == expected
