"""The main job: `python scripts/run_limit.py CONFIG`, the same as `cls-derivatives run CONFIG`."""

import sys

from cls_derivatives.cli import main

if __name__ == "__main__":
    main(["run", *sys.argv[1:]])
