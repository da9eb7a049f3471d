"""pyhf's q-tilde toys a CPU-second on JAX, its fastest back end. Run by `published.py`."""

import argparse
import json
import os
import time
from pathlib import Path

# One core, as for us: XLA's idle threads would otherwise count against pyhf.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jsonpatch
import numpy as np
import pyhf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("workspace", type=Path)
parser.add_argument("patch", type=Path)
parser.add_argument("--toys", type=int, default=60, help="for each of the two hypotheses")
parser.add_argument("--at", type=float, default=1.0)
options = parser.parse_args()

pyhf.set_backend("jax")
np.random.seed(1)  # noqa: NPY002  pyhf draws from the global stream
document, patch = (json.loads(path.read_text()) for path in (options.workspace, options.patch))
workspace = pyhf.Workspace(jsonpatch.apply_patch(document, patch))
model = workspace.model()


def seconds(toys: int) -> float:
    start = time.process_time()
    calculator = pyhf.infer.calculators.ToyCalculator(
        workspace.data(model), model, ntoys=toys, track_progress=False
    )
    calculator.distributions(options.at)
    return time.process_time() - start


# The first call compiles. After that, the extra toys over the extra time.
seconds(2)
few, many = seconds(2), seconds(2 + options.toys)
print(json.dumps({"toys_per_cpu_second": 2 * options.toys / (many - few)}))
