from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from spiremap.core.errors import InputError
from spiremap.report.page import write_report
from spiremap.results import verdict
from spiremap.results.loading import load
from tests.helpers.pages import Page
from tests.helpers.results import synthetic

RESULT, _ = synthetic(size=32)


def test_the_page_is_self_contained_and_header_text_stays_text(tmp_path):
    text = "</title><em>Rho & $\\Oph_$ é"
    detectors = RESULT.detectors.copy()
    detectors["name"] = [text, *detectors["name"][1:]]
    detectors["residual"][0] = 3
    replace(
        RESULT,
        detectors=detectors,
        chains=RESULT.chains | {text: RESULT.chains["eta"]},
        settings=RESULT.settings | {"target": text, "min_ess": text, text: text},
        diagnostics=RESULT.diagnostics | {text: np.nan},
    ).save(tmp_path / "map.fits")
    write_report(load(tmp_path / "map.fits"), tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not {"em", "script", "link"} & set(page.tags)
    assert f"{text}, PMW" in page.text and f"Poorly fitted: {text}" in page.text
    assert len(page.links) == 6
    assert all(link.startswith("data:image/png;base64,") for link in page.links)
    assert "The chains converged." in page.text


def test_a_quick_run_is_not_called_converged_and_nothing_is_overwritten(tmp_path):
    quick, _ = synthetic(quick=True, kept=0, size=32)
    path = tmp_path / "report.html"
    path.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        write_report(quick, path)
    assert path.read_text() == "mine"
    write_report(quick, path, overwrite=True)
    text = Page(path).text
    assert "without --quick" in text and "--keep-draws" in text
    assert "chains converged" not in text


@pytest.mark.parametrize(
    "change",
    [{"converged": False}, {"max_rhat": 1.4}, {"max_rhat": np.nan}, {"min_ess": None}],
)
def test_doubtful_chains_are_called_poor(change):
    judged = verdict.convergence(replace(RESULT, diagnostics=RESULT.diagnostics | change))
    assert judged.grade == "poor"
    assert "--resume" in judged.advice[0] and "--max-draws" in judged.advice[0]


@pytest.mark.parametrize(
    "column, rows, value, grade",
    [
        ("residual", slice(None), 1.15, "poor"),
        ("residual", slice(6), 2.0, "poor"),
        ("residual", slice(1), np.nan, "good"),
        ("residual", slice(None), np.nan, "unknown"),
        ("residual_correlation", slice(None), 0.15, "poor"),
        ("noise", slice(1), 5.0, "good"),
    ],
)
def test_the_fit_is_judged_on_the_residuals(column, rows, value, grade):
    detectors = RESULT.detectors.copy()
    detectors[column][rows] = value
    judged = verdict.fit(replace(RESULT, detectors=detectors))
    assert judged.grade == grade
    assert ("--noise one-over-f" in " ".join(judged.advice)) == (grade == "poor")


def test_advice_leaves_out_what_was_already_used():
    judged = verdict.fit(
        replace(
            RESULT,
            settings={"noise": "one-over-f", "fit_beam": True},
            diagnostics={"glitches": 500, "samples": 10_000},
        )
    )
    advice = " ".join(judged.advice)
    assert "--point-sources" in advice and "--noise" not in advice and "--fit-beam" not in advice


def test_the_verdict_says_what_was_held_and_never_vouches_for_a_held_prior():
    def said(diagnostics, **settings):
        diagnostics, settings = RESULT.diagnostics | diagnostics, RESULT.settings | settings
        judged = verdict.convergence(replace(RESULT, diagnostics=diagnostics, settings=settings))
        return judged.grade, " ".join([judged.headline, *judged.findings, *judged.advice])

    grade, text = said({}, calibrate=False)
    assert grade == "good" and "prior" not in text and "calibration" not in text
    for quick in (False, True):
        text = said({"roughness_contrast": 30.0}, calibrate=True, quick=quick)[1]
        assert "held fixed: the prior's" in text and "calibration" in text
        assert "cannot vouch" in text and "publish" not in text
    grade, text = said({"warm_start_converged": False})
    assert grade == "unknown" and "warm start did not converge" in text


@pytest.mark.parametrize(
    "diagnostics, said",
    [
        ({"ring_depth": 0.6, "ring_depth_at": "here", "narrowest_peak": 1.3}, "ring at here"),
        ({"worst_misfit": 12.0, "worst_misfit_at": "there"}, "At there the model misses"),
        ({"trough_beams": 9.0, "narrowest_peak": 1.3}, "over 9 beams"),
        ({"ringing": 0.2, "narrowest_peak": 1.3}, "take 20% of the flux"),
        ({"converged": False}, "did not converge"),
    ],
)
def test_the_worst_place_decides_and_the_verdict_is_in_the_file(diagnostics, said, tmp_path):
    for result, grade in (
        (RESULT, "good"),
        (replace(RESULT, diagnostics=RESULT.diagnostics | diagnostics), "poor"),
    ):
        result.save(tmp_path / "map.fits", overwrite=True)
        header = fits.getheader(tmp_path / "map.fits")
        assert result.verdict.grade == load(tmp_path / "map.fits").verdict.grade == grade
        assert header["VERDICT"] == grade and f"verdict: {grade}" in result.summary()
        assert (said in header["VERDWHY"]) == (grade == "poor")
