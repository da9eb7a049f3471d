"""CLs curves from fast toys, differentiated into posteriors and χ² tables."""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that work on published curves never pays for TensorFlow.
_HOMES = {
    "Analysis": "posteriors.analysis",
    "AsymmetricConstraint": "model.constraints",
    "Chi2": "posteriors.chi2",
    "ClsError": "errors",
    "ClsWarning": "errors",
    "ConfidenceInterval": "calculator",
    "Discovery": "calculator",
    "FitError": "errors",
    "FrequentistCalculator": "calculator",
    "InputError": "errors",
    "Likelihood": "posteriors.likelihoods",
    "POI": "calculator",
    "POIarray": "calculator",
    "PoissonConstraint": "model.constraints",
    "Posterior": "posteriors.posterior",
    "Precision": "toys.scan",
    "RangeError": "errors",
    "Result": "posteriors.result",
    "SlowModelWarning": "errors",
    "StorageError": "errors",
    "UpperLimit": "calculator",
    "combine": "jobs.combine",
    "count": "jobs.count",
    "coverage": "jobs.coverage",
    "derive": "jobs.derive",
    "export": "jobs.export",
    "load": "output.folder",
    "merge": "jobs.merge",
    "run": "jobs.run",
    "save": "output.folder",
    "stored_toys": "jobs.merge",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
