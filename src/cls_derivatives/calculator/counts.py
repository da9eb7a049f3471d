"""Counts written as `zfit.pdf.Poisson`, whose "events" are the numbers that were counted."""

from __future__ import annotations

from typing import Any

import numpy as np
import zfit

from ..errors import InputError


def with_counts_as_bins(loss: Any) -> Any:
    """The same likelihood with a bin for each count. The range of the count's observable plays no part."""
    models = list(loss.model or ())
    counted = [_is_count(model) for model in models]
    if not any(counted):
        return loss
    if type(loss) is not zfit.loss.UnbinnedNLL or not all(counted):
        raise InputError(
            "A count written as a Poisson PDF needs an UnbinnedNLL of such counts alone. Beside other data, "
            "write a control count as a PoissonConstraint, and a signal region as an extended PDF."
        )
    pdfs, data = zip(*map(_as_bins, range(len(models)), models, loss.data), strict=True)
    return zfit.loss.ExtendedBinnedNLL(list(pdfs), list(data), constraints=list(loss.constraints) or None)


def _is_count(model: Any) -> bool:
    return getattr(getattr(model, "_distribution", None), "__name__", "") == "Poisson"


def _as_bins(c: int, model: Any, data: Any) -> tuple[Any, Any]:
    counts = np.ravel(data.value(model.obs)).astype(float)
    if not len(counts) or data.has_weights or np.any((counts < 0) | (counts % 1 != 0)):
        raise InputError(
            f"Data set {c} has a Poisson PDF, so it must hold whole, unweighted counts within its range."
        )
    size, name = len(counts), model.obs[0]
    space = zfit.Space(name, binning=zfit.binned.RegularBinning(size, 0, size, name=name))
    total = zfit.ComposedParameter(
        f"total_of_count_{c}",
        lambda **_: size * model.dist_params()["rate"],
        params=dict(model.params),
        unpack_params=True,
    )
    shape = zfit.data.BinnedData.from_tensor(space, np.ones(size), np.ones(size))
    observed = zfit.data.BinnedData.from_tensor(space, counts, counts)
    return zfit.pdf.HistogramPDF(shape, extended=total), observed
