"""Finds the values from which every fit starts, however far from them the user's are."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...errors import FitError
from ...likelihood import POI, with_poi
from ..engine import Engine
from ..spec import FAILED, Fit
from .bounds import held_by_limits
from .expectation import Expectation

#: A fit that moves by more parameter scales than this was made with scales that do not suit where it ends.
_FAR = 30.0
_ROUNDS = 12
#: In the NLL.
_LOWER = 1e-3
_NOTHING = np.zeros(0)


def failed_fit(poi: str) -> FitError:
    return FitError(
        "The fit to the data failed. Check the start values and limits, and that the model is positive "
        f"at every event, also with {poi} = 0."
    )


def start_from_data(
    engine: Engine, expectation: Expectation, start: Floats, linear: bool, at_zero: bool
) -> tuple[Engine, list[str]]:
    """The engine, ready to fit from the best fit with s = 0 (or s free), and warnings about that fit."""
    engine, first = _approach(engine, expectation, start, linear, at_zero)
    loose, names = engine.setup.loose, engine.parameters.names
    fits = [fit for fit in (first, *_scattered_fits(engine, first, loose)) if not _failed(fit)]
    if not fits:
        raise failed_fit(names[POI])

    def lowest(among: list[Fit], nll: str) -> Fit:
        # The first of equally good fits, so that a parameter without effect keeps the user's value.
        return min(among, key=lambda f: round(getattr(f.record, nll)[0] - getattr(fits[0].record, nll)[0], 3))

    best, zero = lowest(fits, "nll_best"), lowest(fits, "nll_zero")
    start = (_least_pulled(engine, expectation, zero, fits).zero if at_zero else best.best).copy()
    if loose:
        best = lowest([fit for fit in fits if fit.best[POI] > 0] or fits, "nll_best")
        start[loose] = best.best[loose]
    setup = expectation.setup(start, linear, [best.best])
    engine = engine.on(setup)
    for _ in range(_ROUNDS):
        if _failed(fit := engine.fit(_NOTHING)):
            raise failed_fit(names[POI])
        # Multi-starts may find a lower minimum than any so far. Expected limits rest on the lowest.
        found = (lowest([fit, zero], "nll_zero").zero if at_zero else fit.best).copy()
        found[loose] = start[loose]
        if not engine.nll(found)[0] < engine.nll(start)[0] - _LOWER:
            break
        start = found
        engine = engine.on(replace(expectation.setup(start, linear, [best.best]), anchor=setup.anchor))
    return engine, _about_fit(engine, fit, best, loose)


def _about_fit(engine: Engine, used: Fit, best: Fit, loose: list[int]) -> list[str]:
    """`best` is the lowest of the fits from other start values."""
    names, warnings = engine.parameters.names, []
    if loose:
        warnings.append(
            f"Only the signal depends on {', '.join(names[i] for i in loose)}, with no "
            "constraint. Every fit starts at the data's largest excess and finds the nearest maximum, so "
            "p-values are local and limits are loose. Constrain it, or fix it and scan over it."
        )
    warnings += held_by_limits(engine, [used.best, used.zero])
    if (gap := used.record.nll_best[0] - best.record.nll_best[0]) > 0.01:
        warnings.append(
            f"The likelihood has several minima: one at {names[POI]} = {best.best[POI]:.4g} is lower by "
            f"{gap:.2g} than the one used. Data and toys are fitted alike, so p-values hold, but limits "
            "may be weaker."
        )
    return warnings


def _approach(
    engine: Engine, expectation: Expectation, start: Floats, linear: bool, at_zero: bool
) -> tuple[Engine, Fit]:
    """Fits, and fits again with new scales, until a fit ends near where it began."""
    for _ in range(_ROUNDS):
        engine = engine.on(expectation.setup(start, linear, [], multistart=False))
        fit, scales = engine.fit(_NOTHING), engine.setup.scales
        if _failed(fit):
            nll = offset_nll(lambda values, on=engine: float(on.nll(values)[0]), start)  # type: ignore[misc]
            found = expectation.minimised(
                nll, start, scales, engine.setup.nuisances if at_zero else list(range(len(start)))
            )[1]
        else:
            found = fit.zero if at_zero else fit.best
        if not np.any(np.abs(found - start) > (1e-3 if _failed(fit) else _FAR) * scales):
            break
        start = found.copy()
    return engine, fit


def _least_pulled(engine: Engine, expectation: Expectation, lowest: Fit, fits: list[Fit]) -> Fit:
    """Of the fits without signal that are nearly as low as the lowest, the one nearest the constraints.

    Fits go on from it to the lowest. But the fingerprints of stored toys are taken here, so it must stay.
    """
    ties = [fit for fit in fits if 0.01 < fit.record.nll_zero[0] - lowest.record.nll_zero[0] < 0.1]
    return (
        min([lowest, *ties], key=lambda fit: expectation.penalty(fit.zero, engine.centres)[0])
        if ties
        else lowest
    )


def offset_nll(nll: Callable[[Floats], float], start: Floats) -> Callable[[Floats], float]:
    """Small numbers, as SciPy's tolerances are absolute."""
    offset = np.nan_to_num(nll(start), posinf=0.0)
    return lambda values: nll(values) - offset


def _failed(fit: Fit) -> bool:
    return bool(fit.record.status[0] & FAILED)


def _scattered_fits(engine: Engine, first: Fit, loose: list[int]) -> list[Fit]:
    """From other start values, in case there are several minima."""
    setup, random, fits = engine.setup, np.random.default_rng(2), []
    lower, upper = engine.parameters.lower, engine.parameters.upper
    tries = (64 if loose else 8) if engine.fast else 8 * bool(loose)
    for n in range(tries if len(setup.start) > 1 else 0):
        start = first.zero + 2 * setup.scales * random.normal(size=len(setup.start))
        # A peak of unknown position may be anywhere between its limits.
        for place, i in enumerate(i for i in loose if np.isfinite(upper[i] - lower[i])):
            start[i] = lower[i] + (upper[i] - lower[i]) * (random.random() if place else (n + 0.5) / tries)
        other = copy.copy(engine)
        other.setup = replace(setup, start=with_poi(np.clip(start, lower, upper), setup.start[POI]))
        fits.append(other.fit(_NOTHING))
    return fits
