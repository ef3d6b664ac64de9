"""A recorder that blanks each pulse has marked it to the frame, though no sample shows the pulse itself."""

import numpy as np

from ..signals import Signals, equal_runs, find_limits

# Blocks hold about this many values, and are read with margins longer than any blanking.
_BLOCK_VALUES = 1 << 21
_LONGEST_BLANKING_MS = 20.0
# On average a pulse starts this long before the first frame that is blanked.
_LEAD_FRAMES = 0.5


def find_blanked_pulses(signals: Signals, transients: np.ndarray, progress_bar: bool) -> np.ndarray:
    """The frames at which blanking starts. There are none unless the transients lie at runs of equal frames."""
    limits = find_limits(signals, transients["onset"])
    if not limits.blanking_frames:
        return np.empty(0)
    rails, longest = limits.rails[:, signals.channels, None], round(signals.frames_in(_LONGEST_BLANKING_MS))
    starts = [np.empty(0)]
    for block in signals.timeline.blocks(_BLOCK_VALUES // signals.timeline.num_channels, "Finding gaps", progress_bar):
        piece = Signals(signals.timeline, signals.channels).read(signals.widened(block, longest + 1))
        firsts, ends = equal_runs(piece.traces).T
        within = piece.start + firsts - signals.timeline.starts[block.segment]
        is_blank = (ends - firsts >= limits.blanking_frames) & (ends - firsts <= longest)
        # Saturation, and a gap that a reader has filled, stand still too.
        is_blank &= ~(piece.traces[:, firsts] == rails).any(axis=(0, 1)) & ~piece.unusable[:, ends - 1].any(axis=0)
        starts.append(piece.start + firsts[is_blank & (within >= block.start) & (within < block.stop)] - _LEAD_FRAMES)
    return np.concatenate(starts)
