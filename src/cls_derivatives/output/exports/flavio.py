"""A measurement that `flavio.measurements.read_file` loads."""

from __future__ import annotations

import numpy as np
import yaml

from ...results.posterior import Posterior

# flavio sums its cumulative distribution by rectangles, which shifts a limit by half a step.
_POINTS = 8001
_TAIL = 1e-12


def as_flavio(posterior: Posterior, unit: float, observable: str, name: str, description: str) -> bytes:
    curve = posterior.curve
    x = np.linspace(curve.lower, curve.crossing(_TAIL * curve(curve.lower)), _POINTS)
    # PyYAML writes floats with a decimal point, without which it would read 1e-09 back as text.
    values = {
        "distribution": "numerical",
        "x": (x * unit).tolist(),
        "y": [float(f"{y:.9g}") for y in posterior.pdf(x) / unit],
    }
    measurement = {name: {"description": description, "values": {observable: values}}}
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return yaml.dump(measurement, Dumper=dumper, default_flow_style=None, sort_keys=False).encode()
