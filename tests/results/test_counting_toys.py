import numpy as np
import pytest

from cls_derivatives import count


@pytest.mark.parametrize("numbers", [(1, 0.5), pytest.param((4, 3, 1, 0.2), marks=pytest.mark.validation)])
def test_toys_agree_with_the_sums(numbers):
    toys, exact = count(*numbers, toys=20_000), count(*numbers)
    for ours, true in zip(toys.limits(), exact.limits(), strict=True):
        assert abs(ours.value - true.value) < 3 * ours.error
    assert abs(toys.p0 - exact.p0) < 3 * toys.p0_error


def test_the_errors_match_the_scatter_over_seeds():
    results = [count(1, 0.5, toys=5000, seed=seed, s=np.linspace(0, 6, 25)) for seed in range(30)]
    limits = [result.limit() for result in results]
    ratio = np.std([x.value for x in limits], ddof=1) / np.mean([x.error for x in limits])
    assert abs(ratio - 1) < 3 / np.sqrt(2 * 29)
    exact = count(1, 0.5)
    for name in ("delta", "phi", "epsilon"):
        # Every fourth point, so that no two differences share toys.
        raw, at = [result.points[name] for result in results], slice(2, 12, 4)
        pulls = np.array([((p.value - getattr(exact, name)(p.s)) / p.error)[at] for p in raw])
        assert abs(pulls.std() - 1) < 3 / np.sqrt(2 * pulls.size), name


def test_raw_differences_are_the_papers_and_seeded():
    first, again = (count(1, 0.5, toys=1000, seed=3).points for _ in range(2))
    assert np.array_equal(first["delta"].value, again["delta"].value)
    assert first["delta"].value == pytest.approx(-np.gradient(first["clsb"].value, first["clsb"].s))
