"""The numbers and peak lines that the text formats, MGF and MS2, have in common."""

import csv
import io
import re

import numpy as np
import pandas as pd

_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?")


def number(text: str) -> float:
    """A number with a decimal point, or with the comma that converters write in some locales."""
    try:
        return float(text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text)
    except ValueError:
        raise ValueError(f"'{text}' is not a number") from None


def plain_peaks(texts: list[str]) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """The peaks of many spectra in one fast pass; None if any line needs a closer look."""
    ends = np.cumsum([text.count("\n") + bool(text) for text in texts])
    try:
        table = pd.read_csv(
            io.BytesIO("\n".join(filter(None, texts)).encode()),
            sep=r"\s+",
            header=None,
            usecols=[0, 1],
            dtype=np.float64,
            na_filter=False,
            quoting=csv.QUOTE_NONE,
        )
    except ValueError:
        return None
    if len(table) != ends[-1]:
        return None
    mz, intensity = (np.split(table[column].to_numpy(), ends[:-1]) for column in table)
    return list(zip(mz, intensity, strict=True))


def peaks(lines: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """m/z and intensity from the first two columns. Raises ValueError, quoting a bad line."""
    if not any(line.strip() for line in lines):
        return np.empty(0), np.empty(0)
    try:
        table = np.loadtxt(lines, usecols=(0, 1), ndmin=2, comments=None)
    except ValueError:
        table = np.array([_peak(line) for line in lines if line.strip()]).reshape(-1, 2)
    return table[:, 0], table[:, 1]


def _peak(line: str) -> tuple[float, float]:
    try:
        mz, intensity, *_ = line.split()
        if "." in mz and "," in intensity:  # Thousands or decimals?
            raise ValueError(line)
        return number(mz), number(intensity)
    except ValueError:
        raise ValueError(f"'{line.strip()[:60]}' is not an m/z and an intensity") from None
