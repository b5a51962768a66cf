"""A sample of the robustness benchmark, beside SciPy."""

import warnings
from collections import Counter

import pytest

from benchmarks import robustness
from benchmarks.curves import FAMILIES


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_noisy_curves_from_good_and_far_starts():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy's, of overflow
        parts = [part for name in FAMILIES for part in robustness.on_family(name, 10, 2, "auto").values()]
    fits, false, missed, worse, better, _ = map(sum(parts, Counter()).__getitem__, robustness.COUNTS)
    assert fits == 10 * 6 * len(FAMILIES) and false + missed <= 0.002 * fits and 2 * worse <= better
