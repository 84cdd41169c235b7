"""Simulators that other processes can import."""

import os
from pathlib import Path

import numpy as np


def decay(x, u):
    return 0.9 * x + 0.1 * np.sin(u["push"])


def dying(marker, x, u):
    """It kills its process once, in the third cycle."""
    if u["cycle"] == 2:
        try:
            Path(marker).touch(exist_ok=False)
        except FileExistsError:
            return decay(x, u)
        os._exit(1)
    return decay(x, u)
