"""Maximum likelihood and profile intervals. The search is float64 NumPy, on the host."""

from .call import maximum_likelihood
from .profile import Profile
from .result import Maximum

__all__ = ["Maximum", "Profile", "maximum_likelihood"]
