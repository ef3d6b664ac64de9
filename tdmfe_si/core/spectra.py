"""Power spectra for pictures and scores."""

import numpy as np
from scipy import fft, signal


def spectrum(trace_uv: np.ndarray, rate_hz: float, window_s: float = 2.0) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and µV²/Hz, with a window whose leakage hides nothing beside a strong line."""
    window_frames = min(fft.next_fast_len(round(window_s * rate_hz), real=True), len(trace_uv))
    finite_uv = np.nan_to_num(trace_uv.astype(np.float64))
    return signal.welch(finite_uv, rate_hz, "blackmanharris", window_frames, axis=0)


def log_binned(frequencies_hz: np.ndarray, density: np.ndarray, num_bins: int) -> list[np.ndarray]:
    """The frequencies and the density, averaged over bins of equal width on a logarithmic axis."""
    edges = np.unique(np.geomspace(1, len(density) - 1, num_bins).astype(int))
    return [np.add.reduceat(values, edges)[:-1] / np.diff(edges) for values in (frequencies_hz, density)]
