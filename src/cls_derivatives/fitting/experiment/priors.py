"""The priors of the hybrid ensemble: each is exp(-penalty), so prior and penalty are one distribution."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...arrays import Array, Floats
from ...errors import InputError
from ...likelihood import POI, Constraints, Parameters
from ...likelihood import formula as f
from ...likelihood.derivative import Differentiator
from ...likelihood.formula import Evaluator, Formula
from ...likelihood.quantiles import DEVIATES, quantile_table
from ..spec import Priors

#: A drift that ends abruptly at a limit dies within this share of the usual distance from it.
ABRUPT = 1e-6
_OTHERWISE = (
    "Constrain independent parameters one by one or with one Gaussian, or use the frequentist ensemble."
)


def hybrid_priors(parameters: Parameters, constraints: Constraints) -> Priors:
    terms = [(term, f.parameters_of(term)) for term in constraints.terms()]
    drawn = sorted({i for _, indices in terms for i in indices})
    if POI in drawn:
        raise InputError(
            f"Hybrid toys cannot have a constraint on '{parameters.names[POI]}' itself. {_OTHERWISE}"
        )
    linked = np.zeros((len(parameters.names),) * 2, dtype=bool)
    for _, indices in terms:
        linked[np.ix_(indices, indices)] = True
    group = connected_components(linked)[1][drawn]
    tables, correlation = np.empty((len(drawn), len(DEVIATES))), np.eye(len(drawn))
    for rows in (np.flatnonzero(group == g) for g in np.unique(group)):
        members = [drawn[row] for row in rows]
        penalty = f.add_all(term for term, indices in terms if set(indices) & set(members))
        if len(members) == 1:
            tables[rows] = _single(penalty, members[0], parameters, constraints.centres)
        else:
            mean, covariance = _gaussian(penalty, members, parameters, constraints.centres)
            sigma = np.sqrt(np.diag(covariance))
            tables[rows] = mean[:, None] + sigma[:, None] * DEVIATES
            correlation[np.ix_(rows, rows)] = covariance / np.outer(sigma, sigma)
    cholesky = np.linalg.cholesky(correlation).astype(float)
    return Priors(np.array(drawn, dtype=np.int64), tables, cholesky, np.zeros(len(drawn)))


def pulls(priors: Priors, values: Floats) -> Floats:
    """The standard normal draws that give these parameter values."""
    deviates = [
        np.interp(values[i], table, DEVIATES) for i, table in zip(priors.drawn, priors.tables, strict=True)
    ]
    return np.linalg.solve(priors.cholesky, np.clip(deviates, -6, 6))


def drawn_at(priors: Priors, values: Floats, z: Floats) -> Floats:
    """`values`, with the drawn parameters as these standard normal draws give them."""
    changed = values.copy()
    pairs = zip(priors.cholesky @ z, priors.tables, strict=True)
    changed[priors.drawn] = [np.interp(deviate, DEVIATES, table) for deviate, table in pairs]
    return changed


def conditional(priors: Priors, held: Array, values: Floats, narrow: Floats) -> Priors:
    """The conditional priors. A held parameter is still drawn, so that toys keep their random numbers."""
    _, rows, own = np.intersect1d(priors.drawn, held, return_indices=True)
    if not len(rows):
        return priors
    values = values[own]
    deviates = [np.interp(value, priors.tables[k], DEVIATES) for k, value in zip(rows, values, strict=True)]
    correlation = priors.cholesky @ priors.cholesky.T
    gain = np.linalg.solve(correlation[np.ix_(rows, rows)], correlation[rows]).T
    covariance = correlation - gain @ correlation[rows]
    covariance[rows], covariance[:, rows] = 0.0, 0.0
    covariance[rows, rows] = 1.0
    widths = np.sqrt(np.diag(covariance))
    shifted = (gain @ deviates)[:, None] + widths[:, None] * DEVIATES
    tables = np.array(
        [np.interp(x, DEVIATES, table) for x, table in zip(shifted, priors.tables, strict=True)]
    )
    tables[rows] = values[:, None] + narrow[own, None] * DEVIATES
    cholesky = np.linalg.cholesky(covariance / np.outer(widths, widths)).astype(float)
    return priors._replace(tables=tables, cholesky=cholesky)


def drifts_over_limit(priors: Priors) -> bool:
    """Whether a toy's weight drops to zero at the s where one of its drifting values meets a limit."""
    if not len(priors.drift):
        return False
    low, high = priors.tables[:, np.searchsorted(DEVIATES, [-1, 1])].T
    return bool(np.any(np.abs(priors.softness) < ABRUPT * (high - low)))


def modes(priors: Priors) -> Floats:
    middle = (DEVIATES[1:] + DEVIATES[:-1]) / 2
    # Further out, the table of a prior that is cut off is too coarse to give its density.
    core = np.flatnonzero(np.abs(middle) < 2)
    with np.errstate(divide="ignore"):
        density = (np.exp(-(middle**2) / 2) / np.diff(priors.tables))[:, core]
    # A density that is highest at an end of the core peaks at the limit beyond it.
    at_limit = [density[:, end] >= 0.995 * density.max(axis=1) for end in (0, -1)]
    peak = np.select(at_limit, list(np.searchsorted(DEVIATES, [-4, 4])), core[np.argmax(density, axis=1)])
    return priors.tables[np.arange(len(density)), peak]


def _single(penalty: Formula, i: int, parameters: Parameters, centres: Floats) -> Floats:
    evaluate = Evaluator([penalty])
    table = quantile_table(
        lambda x: evaluate({i: x}, centres)[0], parameters.start[i], parameters.lower[i], parameters.upper[i]
    )
    if table is None:
        raise InputError(
            f"The constraint on '{parameters.names[i]}' is no proper prior; give the parameter limits."
        )
    return table


def _gaussian(
    penalty: Formula, members: list[int], parameters: Parameters, centres: Floats
) -> tuple[Floats, Floats]:
    differentiate = Differentiator()
    slopes = [differentiate(penalty)[i] for i in members]
    second = [differentiate(slope).get(j, f.ZERO) for slope in slopes for j in members]
    names = ", ".join(parameters.names[i] for i in members)
    if f.parameters_of(*second):
        raise InputError(
            f"Hybrid toys cannot draw {names}: their joint constraint is not Gaussian. {_OTHERWISE}"
        )
    precision = np.reshape(Evaluator(second)(parameters.start, centres), (len(members), -1))
    unit = 1 / np.sqrt(np.diag(precision))
    scaled = precision * np.outer(unit, unit)
    if np.linalg.eigvalsh(scaled).min() < 1e-10:
        raise InputError(
            f"Hybrid toys cannot draw {names}: only a combination of them is constrained. {_OTHERWISE}"
        )
    covariance = np.linalg.inv(scaled) * np.outer(unit, unit)
    mean = parameters.start[members] - covariance @ Evaluator(slopes)(parameters.start, centres)
    sigma = np.sqrt(np.diag(covariance))
    if np.any(
        (mean < parameters.lower[members] - 2 * sigma) | (mean > parameters.upper[members] + 2 * sigma)
    ):
        raise InputError(f"The constraint on {names} lies far outside the parameters' limits.")
    return mean, covariance
