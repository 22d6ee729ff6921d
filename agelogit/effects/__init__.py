"""What a fitted model says about an exposure: risks, differences, odds ratios and joint tests."""

from agelogit.effects._contrasts import joint_test, odds_ratios
from agelogit.effects._risks import attributable_fraction, compare_risks, standardized_risks

__all__ = [
    "attributable_fraction",
    "compare_risks",
    "joint_test",
    "odds_ratios",
    "standardized_risks",
]
