"""hepstats' tests, which make the most of our calculator's toys."""

from __future__ import annotations

import warnings
from typing import Any

import hepstats.hypotests
import numpy as np
from hepstats.hypotests.exceptions import POIRangeError
from scipy.special import ndtri

from ..arrays import Floats
from ..errors import ClsWarning, InputError, RangeError
from .calculator import FrequentistCalculator

_BANDS = {"expected": 0, "expected_p1": 1, "expected_m1": -1, "expected_p2": 2, "expected_m2": -2}


class POIBoundError(RangeError, POIRangeError):
    """Caught as either package's range error."""


class UpperLimit(hepstats.hypotests.UpperLimit):
    """hepstats' `UpperLimit`. With our calculator every toy informs every s, and the scan extends itself."""

    def pvalues(self, CLs: bool = True) -> dict[str, Floats]:
        if not self._is_pooled:
            return super().pvalues(CLs)
        return self.calculator._pooled(self).one_sided_pvalues(self.poinull.values, _BANDS, CLs)

    def upperlimit(
        self, alpha: float = 0.05, CLs: bool = True, printlevel: int = 1
    ) -> dict[str, float | None]:
        """The observed limit and the expected ones. `derive(self).limit()` gives their errors too."""
        if not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1 (0.05 for 95%), not {alpha}.")
        curves: Any = (
            self.calculator._pooled(self, min(1e-3, alpha / 30)) if self._is_pooled else self.pvalues(CLs)
        )
        limits: dict[str, float | None] = {}
        for key, band in ({"observed": None} | _BANDS).items():
            try:
                if self._is_pooled:
                    limits[key] = curves.limit(1 - alpha, "cls" if CLs else "clsb", band)
                else:
                    name = key if band is not None else "cls" if CLs else "clsb"
                    limits[key] = _crossing(self.poinull.values, curves[name], alpha)
            except RangeError as error:
                if key == "observed":
                    raise POIBoundError(str(error)) from None
                warnings.warn(str(error), ClsWarning, stacklevel=2)
                limits[key] = None
        if printlevel > 0:
            for key, value in limits.items():
                shown = "not reached" if value is None else f"{self.poinull.name} < {value:.5g}"
                print(f"{key:12} {shown} at {100 * (1 - alpha):g}% CL")
        return limits

    @property
    def _is_pooled(self) -> bool:
        return isinstance(self.calculator, FrequentistCalculator) and not np.any(self.poialt.values)


class ConfidenceInterval(hepstats.hypotests.ConfidenceInterval):
    """hepstats' `ConfidenceInterval`."""


class Discovery(hepstats.hypotests.Discovery):
    """hepstats' `Discovery`, with a significance that stays exact far into the tail."""

    def result(self, printlevel: int = 1) -> tuple[float, float]:
        p_value = float(super().result(printlevel)[0])
        return p_value, float(-ndtri(p_value))


def _crossing(s: Floats, level: Floats, alpha: float) -> float:
    """The last fall through alpha, interpolated in the logarithm."""
    order = np.argsort(s)[np.isfinite(level[np.argsort(s)])]
    s, level = s[order], level[order]
    above = np.flatnonzero(level > alpha)
    if not len(above) or above[-1] == len(s) - 1:
        raise RangeError(
            f"The p-values do not cross {alpha} between {s[0]:g} and {s[-1]:g}. Extend the scan."
        )
    pair = [above[-1] + 1, above[-1]]
    scale = np.log if level[pair[0]] > 0 else np.asarray
    return float(np.interp(scale(alpha), scale(level[pair]), s[pair]))
