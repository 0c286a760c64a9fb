"""The shapes of a summer day."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pybilevel.program import Floats

DAY = pd.date_range("2026-07-01", periods=24, freq="h", name="time")
_HOUR = np.arange(24)


def bump(centre: float, width: float) -> Floats:
    """A bell around an hour, which wraps at midnight."""
    away = np.abs((_HOUR - centre + 12) % 24 - 12)
    return np.exp(-0.5 * (away / width) ** 2)


def demand_shape(mean_over_peak: float) -> Floats:
    """1 at hour 17, with a shoulder in the morning and the given mean."""
    shape = bump(17, 3.0) + 0.5 * bump(9.5, 2.5)
    return 1 - (1 - mean_over_peak) * (shape.max() - shape) / (shape.max() - shape.mean())


def wind_shape() -> Floats:
    return 0.3 + 0.25 * bump(2, 5.0)


def solar_shape() -> Floats:
    return 0.85 * np.maximum(np.sin(np.pi * (_HOUR - 5.5) / 14), 0) ** 1.5
