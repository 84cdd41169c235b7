"""The algebra of ensemble Kalman updates, as plain array functions.

S holds the whitened anomalies of the predicted observations over √(B − 1), and δ is the whitened innovation.
"""

from ._algebra import log_evidence, transform, whitened
from ._anomalies import inflate
from ._local import transform_each

__all__ = ["inflate", "log_evidence", "transform", "transform_each", "whitened"]
