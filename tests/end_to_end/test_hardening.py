"""Quick slices of the differential test and of the fuzzing."""

import pytest
from differential import disagreements
from fuzzing import is_read


@pytest.mark.parametrize("seed", range(48))
def test_exact_methods_agree_on_random_models_with_badly_scaled_rows(seed):
    assert list(disagreements(seed)) == []


def test_damaged_smps_files_are_read_or_refused(tmp_path):
    assert 30 < sum(is_read(seed, tmp_path) for seed in range(600)) < 570
