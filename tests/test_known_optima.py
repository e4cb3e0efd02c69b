"""A slice of the generated problems of benchmarks/known_optima.py."""

import pytest
from known_optima import trial


@pytest.mark.parametrize("seed", range(36))
def test_a_generated_problem_is_right_or_says_that_it_failed(seed):
    result = trial(seed, time_limit=600)
    assert result.verdict == "right" or (result.verdict == "failed" and not result.smooth), result
