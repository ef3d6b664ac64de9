"""Gaussian noise with a given spectrum, readable at any sample."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import fft

from .base import MAX_SEED

# A hop needs two blocks. A third serves a chunk that reaches back over the end of the one before.
_CACHED_BLOCKS = 3
# Added to the diagonal, so that fully correlated channels still have a Cholesky factor.
_DIAGONAL_LOADING = 1e-9


class ShapedNoise:
    """Independently seeded blocks, cross-faded with a window that keeps the power constant.

    `density` gives the one-sided amplitude density in units per √Hz at each frequency. `mixing`
    (rows x channels) correlates the channels. A block lasts two hops. `rms` is the noise's size before mixing.
    """

    def __init__(
        self,
        density: Callable[[np.ndarray], np.ndarray],
        rate_hz: float,
        hop_samples: int,
        mixing: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._hop_samples = hop_samples
        self._mixing = mixing.astype(np.float32)
        self._seed = int(rng.integers(MAX_SEED))
        block_samples = 2 * hop_samples
        frequencies_hz = fft.rfftfreq(block_samples, 1 / rate_hz)
        # The noise has no DC.
        densities = np.append(0, density(frequencies_hz[1:]))
        self.rms = float(np.sqrt(np.sum(densities**2) * rate_hz / block_samples))
        # A bin's power is halved between the spectrum's two sides, and again between its real and imaginary parts.
        self._gains = (densities * np.sqrt(rate_hz * block_samples / 4)).astype(np.float32)
        window = np.sin(np.pi * (np.arange(block_samples) + 0.5) / block_samples)
        self._window = window.astype(np.float32)[:, None]
        self._block = functools.lru_cache(maxsize=_CACHED_BLOCKS)(self._make_block)

    def _make_block(self, index: int) -> np.ndarray:
        """The windowed block that starts at hop `index`."""
        # Blocks before time 0 have negative indices, which a seed cannot hold.
        rng = np.random.default_rng([self._seed, index % MAX_SEED])
        real_and_imaginary = rng.standard_normal((len(self._mixing), 2 * len(self._gains)), np.float32)
        spectra = real_and_imaginary.view(np.complex64) * self._gains
        return fft.irfft(spectra).T @ self._mixing * self._window

    def read(self, start: int, stop: int) -> np.ndarray:
        """The (samples, channels) noise from `start` to `stop`, which may be negative."""
        hop = self._hop_samples
        parts = []
        for index in range(start // hop, (stop - 1) // hop + 1):
            within = slice(max(start - index * hop, 0), min(stop - index * hop, hop))
            fading_out = self._block(index - 1)[hop:]
            fading_in = self._block(index)[:hop]
            parts.append(fading_out[within] + fading_in[within])
        return np.concatenate(parts)


def spatial_mixing(positions_um: np.ndarray, neighbour_correlation: float) -> np.ndarray:
    """The mixing that gives channels of unit variance, whose correlation falls exponentially with distance."""
    distances_um = np.linalg.norm(positions_um[:, None] - positions_um, axis=2)
    if len(distances_um) == 1:
        return np.ones((1, 1))
    # The smallest distance in each row is the electrode's to itself.
    nearest_um = np.sort(distances_um, axis=1)[:, 1]
    correlation = neighbour_correlation ** (distances_um / np.median(nearest_um))
    return np.linalg.cholesky(correlation + _DIAGONAL_LOADING * np.eye(len(distances_um))).T
