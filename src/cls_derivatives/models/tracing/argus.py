"""The ARGUS shape. Traced as zfit writes it, it has no derivatives at its end point or beyond."""

from __future__ import annotations

from ...likelihood import formula as f
from ...likelihood.formula import Formula, Table, X
from .regions import gauss_legendre


def argus(m0: Formula, c: Formula, p: Formula, window: tuple[float, float]) -> Formula:
    """x z^p exp(c z) with z = 1 - (x / m0)², normalised. In u = √z its integral is smooth, also in m0."""

    def z_of(x: f.Term) -> tuple[Formula, Formula]:
        z = 1.0 - (x / m0) * (x / m0)
        below_end = f.apply("less", 0.0, z)
        return below_end, f.where(below_end, z, 1.0)

    top, bottom = (
        f.where(below, f.apply("sqrt", z), 0.0) for below, z in (z_of(max(x, 0.0)) for x in window)
    )
    u, (nodes, weights) = bottom + (top - bottom) * X, gauss_legendre(0.0, 1.0, 8)
    terms = f.power(u, 2.0 * p + 1.0) * f.apply("exp", c * (u * u)) * f.WEIGHT
    area = m0 * m0 * (top - bottom) * f.total(terms, (Table(nodes), Table(weights)))
    below_end, z = z_of(X)
    return f.where(below_end, f.maximum(X, 0.0) * f.power(z, p) * f.apply("exp", c * z), 0.0) / area
