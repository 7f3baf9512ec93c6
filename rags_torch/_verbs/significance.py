"""Student's paired t-test over queries."""

import math
from typing import NamedTuple

from numpy.typing import NDArray


class Difference(NamedTuple):
    """A mean difference, half the width of its 95% confidence interval, and its two-sided p."""

    mean: float
    margin: float
    p_value: float


def from_sums(count: int, total: float, squares: float) -> Difference:
    """Test per-query differences, given their number, their sum and the sum of their squares."""
    from scipy.special import stdtr, stdtrit

    mean = float(total / count)
    if count < 2:
        return Difference(mean, math.nan, math.nan)
    error = math.sqrt(max(squares - count * mean**2, 0) / (count - 1) / count)
    if error == 0:
        return Difference(mean, 0.0, float(mean == 0))
    margin, tail = error * stdtrit(count - 1, 0.975), stdtr(count - 1, -abs(mean) / error)
    return Difference(mean, float(margin), float(2 * tail))


def paired_test(differences: NDArray) -> Difference:
    return from_sums(len(differences), differences.sum(), differences @ differences)
