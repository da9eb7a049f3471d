"""hepstats' calculator and tests on our toy engines. The only package that knows hepstats' internals."""

from hepstats.hypotests.calculators import AsymptoticCalculator
from hepstats.hypotests.parameters import POI, POIarray

from .calculator import FrequentistCalculator
from .hypotests import ConfidenceInterval, Discovery, POIBoundError, UpperLimit

__all__ = [
    "POI",
    "AsymptoticCalculator",
    "ConfidenceInterval",
    "Discovery",
    "FrequentistCalculator",
    "POIBoundError",
    "POIarray",
    "UpperLimit",
]
