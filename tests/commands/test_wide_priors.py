"""Case 40 and its kind: one count whose systematic error is far above its counting error."""

import numpy as np
import pytest
from scipy import stats

from cls_derivatives import run
from cls_derivatives.commands.loading import load_model
from cls_derivatives.commands.settings import read_config

CARD = """imax 1
jmax 1
kmax 1
bin sr
observation {n}
bin sr sr
process sig bkg
process 0 1
rate {signal} {background}
norm lnN - {kappa}
"""
SLOW = pytest.mark.validation


@pytest.mark.parametrize(
    ("ensemble", "statistic", "background", "kappa", "pull", "toys"),
    [
        ("frequentist", "qtilde", 2e9, 1.02, 0.75, 30_000),
        ("hybrid", "R", 2e9, 1.02, 0.75, 100_000),
        pytest.param("hybrid", "qtilde", 2e9, 1.02, 0.75, 500_000, marks=SLOW),
        pytest.param("hybrid", "R", 1e6, 1.3, -1.0, 400_000, marks=SLOW),
        pytest.param("hybrid", "R", 1e6, 1.05, 4.5, 400_000, marks=SLOW),
    ],
)
def test_case_40(tmp_path, ensemble, statistic, background, kappa, pull, toys):
    n, signal = round(background * kappa**pull), background * np.log(kappa) / 40
    (tmp_path / "card.txt").write_text(CARD.format(n=n, signal=signal, background=background, kappa=kappa))
    overrides = [f"ensemble={ensemble}", f"statistics=[{statistic}]", "cross_checks=[]"]
    analysis = run(tmp_path / "card.txt", toys=toys, seed=1, overrides=overrides)
    result, prior = analysis[statistic], stats.lognorm(np.log(kappa), scale=background)

    # With the counting error left out, CLs+b(r) is the chance that the background is below n - r × signal.
    r = (n - prior.ppf(stats.norm.cdf(np.linspace(-3, 3, 61)))) / signal
    r = r[r * signal > -background / 2]
    delta = signal * prior.pdf(n - r * signal)
    assert np.max(np.abs(result.delta(r) - delta)) < 0.02 * delta.max()
    limit = result.limit()
    assert abs(limit.value - (n - prior.ppf(0.05 * prior.cdf(n))) / signal) < 3 * limit.error
    assert (
        abs(result.mode - (n - background * np.exp(-(np.log(kappa) ** 2))) / signal) < 3 * result.mode_error
    )
    assert abs(result.p0 - prior.sf(n)) < 3 * result.p0_error < prior.sf(n)
    assert len(result.expected_limits([0.95])) == 5
    assert not result.warnings


def test_a_toy_without_events_is_fitted_though_a_million_are_expected(tmp_path):
    """Its best fit cancels the nominal background, and has an NLL of zero."""
    (tmp_path / "card.txt").write_text(CARD.format(n=769_231, signal=6559, background=1e6, kappa=1.3))
    engine = load_model(read_config(tmp_path / "card.txt", ["ensemble=hybrid"], None)).experiment.engine
    record = engine.with_data([np.zeros(1)]).fit(np.zeros(0)).record
    # A fit along a curved valley ends when under 0.01 is left to gain.
    assert record.succeeded.all() and record.nll_best[0] == pytest.approx(0, abs=0.01)
