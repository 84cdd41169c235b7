"""A slice of the audit in docs/methods/audit.md."""

import collections

import pytest
from audit import findings, joint_estimates

pytestmark = pytest.mark.filterwarnings("ignore::jensbf.ReliabilityWarning")


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("family", "filter", "problems", "least_right"),
    [
        ("thin", "ETKF", 5, 15),
        slow("logarithm", "HybridBridge", 4, 12),
        slow("forced_field", "LETKF", 4, 12),
        slow("regression", "calibrate", 5, 5),
        slow("located_ring", "calibrate", 1, 1),
    ],
)
def test_what_is_trusted_is_right(family, filter, problems, least_right):
    found = list(findings(family, problems, 1, [filter]))
    outcomes = collections.Counter(finding.outcome for finding in found)
    assert outcomes["right"] >= least_right and not outcomes["wrong and trusted"], "\n".join(map(str, found))


@pytest.mark.long
def test_a_found_half_width_is_right_within_the_localized_likelihood_s_stated_bias():
    for finding in findings("unknown_width", 4, 1, ["LETKF"]):
        errors = dict(finding.errors)
        assert errors.pop("likelihood", 0) < 3 and max(errors.values()) < 1 and finding.status.trusted, str(finding)


@pytest.mark.long
@pytest.mark.parametrize(("family", "filter"), [("poisson", "ETKF"), ("town", "BlockParticleFilter")])
def test_paths_are_right_against_a_grid(family, filter):
    found = list(findings(family, 2, 1, [filter], joint_estimates))
    assert [finding.outcome for finding in found] == ["right"] * 6, "\n".join(map(str, found))
