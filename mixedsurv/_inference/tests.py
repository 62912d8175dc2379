"""Hypothesis tests."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TestResult:
    """A test statistic, its degrees of freedom, its p-value and the distribution behind that."""

    statistic: float
    df: int
    p_value: float
    null_distribution: str

    __test__ = False  # not a test for pytest to collect
