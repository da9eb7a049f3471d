"""Compares generated searches with their exact answers: python -m tests.generated.survey --seeds 0:300."""

import argparse
import json
import sys
from collections import Counter, defaultdict
from dataclasses import asdict
from pathlib import Path

import numpy as np

from .comparison import TOYS, config_text, judge
from .searches import search


def survey(seeds, toys=TOYS, verbose=False):
    """Prints a line a search and then the counts, and returns the verdicts by seed."""
    verdicts = {}
    for seed in seeds:
        verdicts[seed] = verdict = judge(search(seed), toys, seed + 1)
        notes = [f"[deficits by {ordering}]" for ordering in verdict.orderings]
        notes += [f"[warns: {text if verbose else text[:70]}]" for text in verdict.warnings]
        print(f"{seed:3} {verdict.word:9} {search(seed)} |", verdict.message, *notes, flush=True)
        for check in verdict.checks if verbose else ():
            print("     ", check)
    print(summary(verdicts))
    return verdicts


def summary(verdicts):
    seeds, pulls = defaultdict(list), defaultdict(list)
    for seed, verdict in verdicts.items():
        seeds[verdict.word].append(seed)
        for check in verdict.checks if verdict.word == "agrees" else ():
            pulls[check.kind] += [] if check.one_sided else [check.pull]
    lines = [f"agrees: {len(seeds.pop('agrees', []))} of {len(verdicts)}"]
    lines += [f"{word}: {len(found)} (--seeds {','.join(map(str, found))})" for word, found in seeds.items()]
    lines.append(f"with warnings: {sum(bool(verdict.warnings) for verdict in verdicts.values())}")
    orderings = Counter(ordering for verdict in verdicts.values() for ordering in verdict.orderings)
    lines.append(f"results where the ordering of deficits matters, by the better one: {dict(orderings)}")
    lines.append("pulls of the searches that agree:")
    for kind, values in ((kind, np.array(values)) for kind, values in pulls.items() if values):
        lines.append(
            f"  {kind:6}{len(values):6} numbers, mean {values.mean():+.2f}, "
            f"rms {np.mean(values**2) ** 0.5:.2f}, "
            f"{np.mean(abs(values) > 3):.1%} beyond 3, largest {abs(values).max():.1f}"
        )
    running, enumerating = np.sum([verdict.seconds for verdict in verdicts.values()], axis=0)
    return "\n".join([*lines, f"CPU seconds: {running:.0f} for the runs, {enumerating:.0f} to enumerate"])


def _seeds(text):
    ends = [[int(end) for end in part.split(":")] for part in text.split(",")]
    return [seed for part in ends for seed in (range(*part) if len(part) > 1 else part)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=_seeds, default="0:300", help="such as 0:300 or 4,17,20:30")
    parser.add_argument("--toys", type=int, default=TOYS)
    parser.add_argument("--verbose", action="store_true", help="print every number that is compared")
    parser.add_argument("--config", action="store_true", help="print the configs, and run nothing")
    parser.add_argument("--out", type=Path, help="write every verdict to this JSON file")
    options = parser.parse_args()
    if options.config:
        for seed in options.seeds:
            print(f"# {search(seed)}\n{config_text(search(seed))}seed: {seed + 1}\ntoys: {options.toys}")
        return 0
    verdicts = survey(options.seeds, options.toys, options.verbose)
    if options.out:
        options.out.write_text(json.dumps({seed: asdict(verdict) for seed, verdict in verdicts.items()}))
    return int(any(verdict.word != "agrees" for verdict in verdicts.values()))


if __name__ == "__main__":
    sys.exit(main())
