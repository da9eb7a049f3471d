"""Failed fits: when they end a run, and what the reader is told of them."""

from __future__ import annotations

from typing import Any

from ..errors import FitError

#: Beyond this share of failed toys, what is left is no fair sample.
MOST_FAILED = 0.25


def check_failures(failed: int, total: int, detail: str = "", most: float = MOST_FAILED) -> None:
    if failed > most * total:
        raise FitError(
            f"The fits to {_share(failed, total)} failed, even when retried. Check the minimiser, and give "
            "limits or constraints to parameters that the data do not determine." + detail
        )


def with_fractions(health: dict[str, int]) -> dict[str, Any]:
    total = max(health["total"], 1)
    return health | {f"{name}_fraction": health[name] / total for name in ("retried", "failed")}


def failure_warnings(health: dict[str, Any]) -> list[str]:
    total, failed, mended = health["total"], health["failed"], health["retried"] - health["failed"]
    found = []
    if failed:
        found.append(
            f"The fits to {_share(failed, total)} failed even when retried. Those toys are left out, which "
            "can move a p-value by about that share."
        )
    if mended > 0.01 * total:
        found.append(f"The fits to {_share(mended, total)} failed at first, and succeeded when retried.")
    if health["redrawn"] > 1e-3 * total:
        found.append(
            f"{_share(health['redrawn'], total)} had a density sharper than the sampler expected, and were "
            "drawn again. Give the widths of narrow peaks a lower limit."
        )
    return found


def _share(count: int, total: int) -> str:
    return f"{count:,} of {total:,} toys ({float(f'{100 * count / total:.2g}'):g}%)"
