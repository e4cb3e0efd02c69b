"""A slice of `benchmarks/mixed_features.py`: each problem through every public operation."""

import pytest
from mixed.features import DECLARED, FEATURES, features_of
from mixed.operations import trial

#: Together these have every feature, and each is quick.
SEEDS = [0, 2, 3, 33, 53, 85, 118, 124, 179, 347, 1458]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_operation_raises_or_disagrees_with_another(seed):
    report = trial(seed)
    assert report.solves and (report.faults, report.unverified) == ([], [])


def test_the_slice_has_every_feature():
    assert {name for seed in SEEDS for name in features_of(seed)} == {*DECLARED, *FEATURES}
