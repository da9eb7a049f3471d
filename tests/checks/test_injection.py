import numpy as np
import pytest
from counted import B, S, binned, gaussian, known, limit, outcome, signal_for, significance, uncertain
from scipy.stats import norm

from cls_derivatives.checks.diagnostics.discovery import signal_needed
from cls_derivatives.checks.diagnostics.injection import inject
from cls_derivatives.checks.diagnostics.sampling import Sampler
from cls_derivatives.toys.make import Workers

SAMPLER = Sampler(1, Workers(1), 20_000)


@pytest.mark.parametrize(
    ("experiment", "s", "model"),
    [
        (known, 5.0, {"b": 3.0}),
        pytest.param(
            lambda: uncertain(blind=True),
            8.0,
            {"b": 6.0, "b_error": 1.0, "e_error": 0.1},
            marks=pytest.mark.validation,
        ),
    ],
)
def test_a_count_gives_the_exact_limits_significances_and_signals(experiment, s, model):
    found = inject(experiment(), ["R", "qtilde"], s, SAMPLER)
    assert len(found.limits) == 20
    pairs = [(x, limit(outcome(x.band, s, **model), cl=x.cl, **model)) for x in found.limits]
    pairs += [(x, significance(outcome(x.band, s, **model), **model)) for x in found.significances]
    pairs += [(x, signal_for(x.significance, **model)) for x in found.signals_needed]
    # Four errors, as there are 27 figures; the next test shows that the errors are right.
    for one, exact in pairs:
        assert one.value == pytest.approx(exact, abs=4 * one.error), one
    assert np.median([one.error / one.value for one, _ in pairs]) < 0.006


@pytest.mark.validation
def test_the_limits_scatter_from_seed_to_seed_as_their_errors_say():
    exact = [limit(outcome(band, 5.0, 3.0), 3.0) for band in range(-2, 3)]
    runs = [inject(known(), ["R"], 5.0, Sampler(seed, Workers(1), 8000)).limits[5:] for seed in range(100)]
    misses = np.array(
        [[(x.value - true) / x.error for x, true in zip(run, exact, strict=True)] for run in runs]
    )
    assert misses.mean(axis=0) == pytest.approx(0, abs=0.3)
    assert misses.std(axis=0) == pytest.approx(1, abs=0.21)


@pytest.mark.parametrize("ensemble", ["hybrid", "frequentist"])
def test_five_sigma_where_the_background_error_dominates(ensemble):
    experiment = binned([S + B], [40_000], {"b": 4e4}, [gaussian((B - 4e4) * 1e-3)], ensemble)
    found = signal_needed(experiment, 5.0, SAMPLER)
    # The count's variance is that of the background which would have made the excess.
    assert found.value == pytest.approx(5 * np.sqrt(1000**2 + 44_900), abs=3 * found.error + 5)
    assert found.error < 30


def test_an_outcome_without_events_has_a_limit_but_no_significance():
    found = inject(known(0, 0.5), ["Q"], 0.0, Sampler(1, Workers(1), 4000))
    assert [x.value for x in found.significances[:3]] == [None] * 3
    assert found.significances[3].value == pytest.approx(norm.isf(1 - np.exp(-0.5)), abs=0.06)
    assert found.limit().value == pytest.approx(2.996, abs=3 * found.limit().error)


@pytest.mark.validation
def test_a_tail_that_hardly_falls_is_followed_closely():
    """The efficiency rests on one simulated event."""
    experiment = binned([S * B * 4.2 + 0.11, B + 0.0], [0, 1], {"b": 1.0}, ensemble="frequentist")
    found = inject(experiment, ["qtilde"], 4.0, SAMPLER)
    # The median outcome has one simulated event and about 17 seen. CLs+b is then the efficiency, 18 / 4.2 s.
    assert found.limit().value == pytest.approx(18 / 4.2 / 0.05, rel=0.25)
    assert found.limit(band=1).value is None
