"""CLs curves from fast toys, differentiated into posteriors and χ² tables."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import needing_zfit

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
    "HypothesisScan": "posteriors.hypothesis_scan",
    "InputError": "errors",
    "Likelihood": "posteriors.likelihoods",
    "POI": "calculator",
    "POIarray": "calculator",
    "PoissonConstraint": "model.constraints",
    "Posterior": "posteriors.posterior",
    "Precision": "toys.scan",
    "RangeError": "errors",
    "Result": "posteriors.result",
    "SimultaneousNLL": "model.losses",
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
    "weighted_limits": "jobs.weighted",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from .calculator import POI as POI
    from .calculator import ConfidenceInterval as ConfidenceInterval
    from .calculator import Discovery as Discovery
    from .calculator import FrequentistCalculator as FrequentistCalculator
    from .calculator import POIarray as POIarray
    from .calculator import UpperLimit as UpperLimit
    from .errors import ClsError as ClsError
    from .errors import ClsWarning as ClsWarning
    from .errors import FitError as FitError
    from .errors import InputError as InputError
    from .errors import RangeError as RangeError
    from .errors import SlowModelWarning as SlowModelWarning
    from .errors import StorageError as StorageError
    from .jobs.combine import combine as combine
    from .jobs.count import count as count
    from .jobs.coverage import coverage as coverage
    from .jobs.derive import derive as derive
    from .jobs.export import export as export
    from .jobs.merge import merge as merge
    from .jobs.merge import stored_toys as stored_toys
    from .jobs.run import run as run
    from .jobs.weighted import weighted_limits as weighted_limits
    from .model.constraints import AsymmetricConstraint as AsymmetricConstraint
    from .model.constraints import PoissonConstraint as PoissonConstraint
    from .model.losses import SimultaneousNLL as SimultaneousNLL
    from .output.folder import load as load
    from .output.folder import save as save
    from .posteriors.analysis import Analysis as Analysis
    from .posteriors.chi2 import Chi2 as Chi2
    from .posteriors.hypothesis_scan import HypothesisScan as HypothesisScan
    from .posteriors.likelihoods import Likelihood as Likelihood
    from .posteriors.posterior import Posterior as Posterior
    from .posteriors.result import Result as Result
    from .toys.scan import Precision as Precision
else:
    # Hidden from editors, which would otherwise accept any name.
    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        with needing_zfit(name):
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
