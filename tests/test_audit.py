"""A slice of the audit in docs/audit.md."""

import collections

import pytest
from audit import findings

pytestmark = pytest.mark.filterwarnings("ignore::jensbf.ReliabilityWarning")


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("family", "filter", "problems", "least_right"),
    [
        ("thin", "ETKF", 5, 15),
        slow("logarithm", "HybridBridge", 4, 12),
        slow("forced_field", "LETKF", 4, 12),
    ],
)
def test_what_is_trusted_is_right(family, filter, problems, least_right):
    found = list(findings(family, problems, 1, [filter]))
    outcomes = collections.Counter(finding.outcome for finding in found)
    assert outcomes["right"] >= least_right and not outcomes["wrong and trusted"], "\n".join(map(str, found))
