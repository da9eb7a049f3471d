from dataclasses import replace

import pytest

from .comparison import compare, judge, run_search
from .searches import Search, search
from .survey import survey

#: Every statistic, ensemble and law of the yield; odd units, an empty bin, a control region, a large count.
HANDFUL = (33, 40, 48, 59, 84, 103)


@pytest.mark.parametrize("seed", HANDFUL)
def test_a_generated_search_agrees_with_its_enumeration(seed):
    verdict = judge(search(seed), seed=seed + 1)
    assert verdict.word == "agrees", f"{search(seed)}: {verdict.message}"


def test_the_comparison_sees_a_signal_that_is_off_by_three_per_cent():
    right = Search((4, 9), (0.7, 0.3), (3.0, 8.0))
    analysis, _ = run_search(right)
    assert compare(right, analysis).word == "agrees"
    assert compare(replace(right, signal=(0.721, 0.309)), analysis).word == "disagrees"


@pytest.mark.validation
def test_three_hundred_generated_searches_agree():
    # Every generated search is sound, so a refusal fails too.
    verdicts = survey(range(300))
    assert not {seed: verdict.message for seed, verdict in verdicts.items() if verdict.word != "agrees"}
