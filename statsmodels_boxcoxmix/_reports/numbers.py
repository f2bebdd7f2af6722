"""Numbers as text, with as many digits as their precision deserves."""

import math


def figure(value: float, resolution: float = math.nan) -> str:
    """Four or more digits, and enough to show differences of size ``resolution``."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if value == 0:
        return "0"
    size = math.floor(math.log10(abs(value)))
    known = math.isfinite(resolution) and resolution > 0
    finest = math.floor(math.log10(resolution)) - 1 if known else size - 3
    digits = min(max(4, size - finest + 1), 15)
    if known and resolution >= 1e-3 and size < 0:
        return f"{value:.4f}"
    if size < -3 or size > 6:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - size, 4 if size < 3 else 1)}f}"


def fixed(value: float, decimals: int = 3) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.{decimals}f}" if abs(value) < 1e9 else f"{value:.{decimals}e}"
