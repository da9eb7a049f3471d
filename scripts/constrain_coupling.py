"""Constrains a coupling g from a CLs curve, and shows how far the usual Gaussian guess is off."""

from __future__ import annotations

import numpy as np
from iminuit import Minuit
from scipy.optimize import brentq
from scipy.stats import poisson

from cls_derivatives import derive
from cls_derivatives.results.chi2 import Chi2


def branching_fraction(g: float) -> float:
    return 2e-9 * g**2


def main() -> dict[str, float]:
    # The published curve: 7 events on a background of 3, and one signal event for each 1e-9.
    br = np.linspace(0, 20e-9, 41)
    result = derive(s=br, cls=poisson.cdf(7, 3 + br / 1e-9) / poisson.cdf(7, 3))

    chi2 = Chi2(result, branching_fraction)
    fit = Minuit(chi2, g=1.0).migrad().minos()

    # The usual guess: a Gaussian at zero, with the 95% limit at 1.96σ.
    sigma = result.limit(0.95).value / 1.96

    def guess(g: float) -> float:
        return (branching_fraction(g) / sigma) ** 2

    best = fit.values["g"]
    print(f"g = {best:.2f} +{fit.merrors['g'].upper:.2f} {fit.merrors['g'].lower:.2f}")
    figures = {"best": best}
    for name, function in (("curve", chi2), ("guess", guess)):
        bound = brentq(lambda g, function=function: function(g) - 1, best, 10)
        print(
            f"{name}: χ²(0) = {function(0.0):.2f}, χ²(best) = {function(best):.2f}, χ² = 1 at g = {bound:.2f}"
        )
        figures |= {f"{name} at zero": function(0.0), f"{name} bound": bound}
    return figures


if __name__ == "__main__":
    main()
