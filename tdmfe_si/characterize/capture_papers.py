"""The published figures beside which a capture is shown."""

import math
from typing import NamedTuple

from spikeinterface.core import BaseRecording

from ..core.coding import coding

NOT_GIVEN = "not given"
# The main chip's Mode-1 runs at 376 Hz and its Mode-2 at 6 kHz, so a capture's rate tells them apart.
_FASTEST_MODE1_HZ = 1000


class Paper(NamedTuple):
    """A paper's noise in its own band, and its distortion and SNDR for its own tone."""

    name: str
    low_hz: float
    high_hz: float
    noise_uv: float | str
    distortion_db: float | str = NOT_GIVEN
    sndr_db: float | str = NOT_GIVEN
    tone: str = NOT_GIVEN


_MODE1 = Paper("tdm32, Mode-1", 0.5, 200, 1.4, distortion_db=-75, tone="5 mVpp at 27 Hz")
_MODE2 = Paper("tdm32, Mode-2", 0.5, math.inf, 4.8, distortion_db=-75, tone="5 mVpp at 27 Hz, in Mode-1")
_NONE = Paper("no paper", 0.5, math.inf, NOT_GIVEN)
_OTHERS = (
    Paper("tdm32-prototype", 0.5, 200, 1.1),
    # The distortion is the converter's 0.146%.
    Paper("lms16", 1, 10_000, 2.6, distortion_db=-56.7, sndr_db=46.29, tone="of full scale"),
    Paper("reconfigurable-ap", 1, math.inf, 4.1),
    Paper("reconfigurable-fr", 1, math.inf, 2.8),
    # The distortion is 2.85%.
    Paper("bidirectional4", 1, 600, 7.5, distortion_db=-30.9, tone="120 mVpp"),
    Paper("hermese96", 1, math.inf, 2.2, sndr_db=60.3, tone="fed to the converter alone"),
)


def paper_for(recording: BaseRecording, profile: str | None) -> Paper:
    """The figures of the profile that was named, or else of the file's own front-end, or else of the main chip."""
    name = profile or coding(recording).get("front_end", "tdm32")
    for paper in _OTHERS:
        if paper.name == name:
            return paper
    if not name.startswith("tdm32"):
        return _NONE
    if "mode1" in name or recording.sampling_frequency < _FASTEST_MODE1_HZ:
        return _MODE1
    return _MODE2
