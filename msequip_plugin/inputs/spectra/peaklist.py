"""The numbers and peak lines that the text formats, MGF and MS2, have in common."""

import re

import numpy as np

_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?")


def number(text: str) -> float:
    """A number with a decimal point, or with the comma that converters write in some locales."""
    try:
        return float(text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text)
    except ValueError:
        raise ValueError(f"'{text}' is not a number") from None


def peaks(lines: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """m/z and intensity from the first two columns. Raises ValueError, quoting a bad line."""
    if not lines:
        return np.empty(0), np.empty(0)
    try:
        table = np.loadtxt(lines, usecols=(0, 1), ndmin=2, comments=None)
    except ValueError:
        table = np.array([_peak(line) for line in lines if line.strip()]).reshape(-1, 2)
    return table[:, 0], table[:, 1]


def _peak(line: str) -> tuple[float, float]:
    try:
        mz, intensity, *_ = line.split()
        return number(mz), number(intensity)
    except ValueError:
        raise ValueError(f"'{line.strip()[:60]}' is not an m/z and an intensity") from None
