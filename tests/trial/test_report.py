"""What `analyze` says and writes with a treatment, with visits, and with --word and --check."""

import hashlib
import html
import re
import shlex
from functools import partial
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest

from simstudy import StoreError
from simstudy.analysis import calibration, tipping
from simstudy.analysis.analysis import analyse
from simstudy.analyze import _quoted, main
from simstudy.api.trial_report import _shared
from simstudy.engine.workers import Workers, granted_cpus
from simstudy.model.sample import MISSING
from simstudy.report import canvas
from simstudy.report.trial import check_tables, finding, sections
from simstudy.trial.data import prepare_trial

pytestmark = pytest.mark.filterwarnings("ignore::simstudy.SimstudyWarning")

FORMULA = "y ~ drug + x"
LONG = "subcutaneously every four weeks, after a loading dose and with best supportive care"
ARMS = {"north": f"<b>5 mg</b> & $x$ {LONG}", "south": f"=10 mg {LONG}", "west": "{{ placebo }}"}


def analysed(formula, frame, methods=("cc",), grid=(-2, -1, 0, 1, 2), **settings):
    trial = prepare_trial(formula, frame, **settings)
    return analyse(trial, methods, seed=1, imputations=2, other_modes=False, profile=False, grid=grid)


@pytest.fixture
def analyze(tmp_path, monkeypatch, frame):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(canvas, "PRINT_DPI", 40)
    monkeypatch.setattr(canvas, "SCREEN_DPI", 40)

    def run(*arguments, data=frame, formula=FORMULA):
        data.to_csv("trial.csv", index=False)
        main(["trial.csv", "--formula", formula, "--out", "out", "--grid", "-2,0,2", *arguments])
        return html.unescape(re.sub(r"<[^>]*>", " ", Path("out/report.html").read_text(encoding="utf-8")))

    return run


def test_the_files_are_those_of_fit_and_word_says_what_the_page_says(analyze, frame, fit, capsys):
    data = frame.assign(site=frame.site.map(ARMS))
    flags = [
        "--treatment",
        "site",
        "--reference",
        ARMS["west"],
        "--responder",
        "<=0",
        "--word",
        "--check-reps=2",
    ]
    page = analyze(
        *flags, "--methods", "bayes", "--option", "bayes.prior_sd=2", data=data, formula="y ~ site + x"
    )
    settings = {
        "treatment": "site",
        "reference": ARMS["west"],
        "responder": "<=0",
        "options": {"prior_sd": 2},
    }
    result = fit("y ~ site + x", data, method="bayes", **settings)
    for name, expected in {
        "effects": result.effects(),
        "arm_probabilities": result.arm_probabilities(),
        "tipping_map": result.tipping_map([-2, 0, 2]),
        "proportional_odds": result.check_proportional_odds(),
    }.items():
        numbers = expected.select_dtypes("number")
        np.testing.assert_allclose(pd.read_csv(f"out/{name}.csv")[list(numbers)], numbers)
    assert "'" + ARMS["south"] in set(pd.read_csv("out/effects.csv").arm)

    printed, checksum = (
        " ".join(capsys.readouterr().out.split()),
        hashlib.sha256(Path("trial.csv").read_bytes()),
    )
    for words in ("two readings", "Best and worst cases", "means more responders (y 0)", "simulated trials"):
        assert words in printed and words in page
    assert "too liberal" in printed and "too liberal" in page
    assert ARMS["north"] in page and checksum.hexdigest() in page and "--option bayes.prior_sd=2" in page

    word = docx.Document("out/report.docx")
    cells = [cell.text for table in word.tables for row in table.rows for cell in row.cells]
    assert ARMS["north"] in cells and len(word.inline_shapes) == len(list(Path("out").glob("*.png"))) == 6
    squeezed = "".join(page.split())
    for text in cells + [paragraph.text for paragraph in word.paragraphs]:
        assert "".join(text.removeprefix("Warning: ").split()) in squeezed

    # A later analysis takes away what it does not write again, but not a report that was edited.
    word.core_properties.last_modified_by = "a medical writer"
    word.save("out/report.docx")
    with pytest.raises(StoreError, match=r"report\.docx is in the way"):
        analyze("--word")
    Path("out/effects.csv").write_text("mine")
    page = analyze("--methods", "cc", formula="y ~ drug")
    stems = {path.stem for path in Path("out").iterdir()}
    assert stems == {"effects", "estimates", "forest", "proportional_odds", "report", "sensitivity"}
    assert Path("out/report.docx").exists() and Path("out/effects.csv").read_text() == "mine"
    assert "assume one α_y for all arms" in page and "With --treatment" in page


def test_the_tables_are_printed_before_a_figure_is_drawn_and_each_is_drawn_once(analyze, monkeypatch, capsys):
    drawn = []
    monkeypatch.setattr("simstudy.analyze.MOST_CPUS", 1)
    monkeypatch.setattr(
        canvas, "export", lambda draw, *_: drawn.append((draw, capsys.readouterr().out)) or ""
    )
    analyze("--treatment", "drug", "--methods", "cc")
    assert "How each fit ended" in drawn[0][1] and len(drawn) == len(dict(drawn)) == 5


@pytest.mark.parametrize(
    ("settings", "verdict", "sign"),
    [
        ({}, "lower on drug = 1 (odds ratio of a higher y", 1),
        ({"direction": "lower"}, "lower on drug = 1 (odds ratio of a lower y", -1),
        ({"reference": 1}, "higher on drug = 0 (odds ratio of a higher y", -1),
    ],
)
def test_the_finding_points_the_right_way(frame, fit, settings, verdict, sign):
    sentences = finding.finding(analysed(FORMULA, frame, ("profile",), treatment="drug", **settings))
    drug = fit(FORMULA, frame, method="profile").tidy().iloc[2]
    ends = np.sort(np.exp([sign * drug.lower, sign * drug.upper]))
    assert f"{verdict} {np.exp(sign * drug.estimate):.3f}, 95% interval {ends[0]:.3f} to" in sentences[0]
    assert "a lower y is missing more often" in sentences[2] and len(sentences) == 4
    assert "rejects too often" in sentences[2]


def test_with_an_interaction_the_finding_is_the_win_probability(frame):
    analysis = analysed("y ~ drug * x", frame, treatment="drug")
    assert f"for a higher y {analysis.effects['cc'].estimate[0]:.3f}" in finding.finding(analysis)[0]


@pytest.mark.parametrize("direction", ["higher", "lower"])
@pytest.mark.parametrize("levels", [[2, 1, 0], [0, 2, 1], [0, 1, 2]])
def test_numbers_listed_out_of_order_redefine_higher_before_it_is_used(frame, fit, levels, direction):
    settings = {"levels": levels, "direction": direction}
    opening = finding.finding(analysed(FORMULA, frame, grid=[0], **settings))[0]
    for text in (opening, fit(FORMULA, frame, method="cc", **settings).summary()):
        assert (f"later in the order {str(levels)[1:-1]}," in text) == (levels != sorted(levels))


@pytest.mark.parametrize(("dose", "reference", "power"), [(1, 0, None), (1, 1, "-1"), (10, 0, "10")])
def test_an_odds_ratio_per_unit_says_how_it_gives_that_of_the_arms(frame, fit, dose, reference, power):
    data = frame.assign(drug=dose * frame.drug)
    text = fit(FORMULA, data, method="cc", treatment="drug", reference=reference).summary()
    assert re.findall(r"odds ratio of drug to the power (-?\d+)", text) == ([power] if power else [])


def test_the_nearest_tipping_point_and_the_extreme_cases(frame, fit):
    analysis = analysed(FORMULA, frame, treatment="drug")
    cells = analysis.alpha_map.frame().query("term == 'drug' and upper > 0")
    nearest = cells.loc[np.hypot(cells.alpha_reference, cells.alpha_treated).idxmin()]
    assert (
        f"α_y is {nearest.alpha_reference:g} on drug = 0 and {nearest.alpha_treated:g} on drug = 1, and the "
        f"missing subjects' mean y is {nearest.missing_mean_reference:.2f} on drug = 0 "
        f"(completers {frame.y[frame.drug == 0].mean():.2f})"
    ) in finding.nearest_tipping_point(analysis.alpha_map)
    assert "no tipping point" in finding.nearest_tipping_point(tipping.alpha_map(analysis.trial, [0.1]))

    table = check_tables.extremes_table(analysis.trial, analysis.extremes)
    filled = fit(FORMULA, frame.assign(y=frame.y.fillna(2 * frame.drug)), method="cc")
    assert table.columns[2].label == "reference at 0, treated at 2"
    assert table.rows[0][2].text.startswith(f"{np.exp(filled.tidy().estimate[2]):.3f} (")


@pytest.mark.parametrize("text", ["ARM == 'A'", "`a b` == 'A'", "it's $5", "'a' \\ \"b\"", "<=1", ""])
def test_the_reported_command_is_read_back_by_a_shell(text):
    assert shlex.split(_quoted(text)) == [text]
    assert _quoted(text).startswith('"') == (text == "ARM == 'A'")


def test_dropout_by_arm_and_visit(frame):
    rng = np.random.default_rng(0)
    frame["first"] = np.where(rng.random(len(frame)) < 0.2, np.nan, rng.integers(3, size=len(frame)))
    analysis = analysed(FORMULA, frame, grid=[0], treatment="drug", earlier="first", direction="lower")
    table = sections.results(analysis, Path())[1].parts[2]
    arm = frame[frame.drug == 1]
    left, stayed = arm["first"][arm.y.isna()], arm["first"][arm.y.notna()]
    assert [cell.text for cell in table.rows[2]] == [
        "drug = 1",
        "first",
        str(arm["first"].count()),
        str(stayed.isna().sum()),
        f"{left.isna().sum()} ({left.isna().sum() / len(arm):.1%})",
        *(f"{each.mean():.2f} ({each.count()})" for each in (left, stayed)),
    ]


def test_the_check_shows_that_complete_cases_fail_where_em_does_not(frame, fit):
    trial = prepare_trial(FORMULA, frame)
    truths, alpha_y = calibration.truths(trial), fit(FORMULA, frame, method="profile").tidy().iloc[-1]
    assert list(truths) == pytest.approx([alpha_y.lower, alpha_y.estimate, alpha_y.upper, 0], abs=0.006)
    lowest = min(truths)
    y = calibration.draw(trial, truths[lowest], 1, range(200))
    assert (y == MISSING).mean() == pytest.approx(frame.y.isna().mean(), abs=0.01)

    cases = {value: truths[value] for value in (lowest, 0)}
    found = calibration.check(trial, {"cc": {}, "em": {}}, cases, 200, 1).set_index(
        ["term", "alpha_y", "method"]
    )
    at_random, cc, em = found.loc["x", 0, "cc"], found.loc["x", lowest, "cc"], found.loc["x", lowest, "em"]
    assert at_random.truth == pytest.approx(fit(FORMULA, frame, method="cc").tidy().estimate[3], abs=1e-5)
    assert at_random.coverage == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 200))
    assert abs(cc.bias) > 4 * cc.bias_mcse and abs(em.bias) < abs(cc.bias)


def test_the_check_is_the_same_with_workers_and_for_any_batches(frame, monkeypatch):
    trial = prepare_trial("y ~ drug + center(x)", frame, treatment="drug")
    arguments = trial, {"cc": {}, "mi_ordinal": {"imputations": 2}}, calibration.truths(trial), 5, 1
    alone = calibration.check(*arguments)
    monkeypatch.setattr(calibration, "MOST_IN_BATCH", 2)
    monkeypatch.setattr(Workers, "worth_using", lambda self, seconds: True)
    with Workers(min(2, granted_cpus())) as workers:
        pd.testing.assert_frame_equal(calibration.check(*arguments, partial(_shared, workers)), alone)


def test_the_check_fits_a_trial_that_lacks_a_level_as_an_analysis_would(frame, fit):
    frame.loc[frame.y.idxmax(), "y"] = 3
    trial = prepare_trial(FORMULA, frame)
    truth = calibration.truths(trial)[0]
    y = calibration.draw(trial, truth, 1, range(8))
    assert len(set(y.max(axis=1))) == 2
    each = [fit(FORMULA, frame.assign(y=np.where(row < 0, np.nan, row)), method="cc").tidy() for row in y]
    found = calibration.check(trial, {"cc": {}}, {0: truth}, 8, 1).iloc[1]
    assert found.failed == 0
    assert found.truth + found.bias == pytest.approx(np.mean([table.estimate.iloc[-1] for table in each]))
