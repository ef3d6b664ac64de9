"""What can go wrong with a recording, and a report of it that stays short."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import DamagedFileError

# Later faults are only counted, so that a message stays short however damaged the file is.
_MAX_EXAMPLES = 8
_MS_PER_S = 1e3


def _counted(count: int, noun: str) -> str:
    if count == 1:
        return f"{count} {noun}"
    return f"{count} {noun}s"


@dataclass
class Damage:
    """Counts of each kind of fault, with the first few described."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.counts)

    def add(self, kind: str, description: str) -> None:
        self.counts[kind] += 1
        if len(self.examples) < _MAX_EXAMPLES:
            self.examples.append(description)

    def add_gap(self, first_frame: int, num_frames: int, frame_rate_hz: float) -> None:
        duration_ms = _MS_PER_S * num_frames / frame_rate_hz
        start_s = first_frame / frame_rate_hz
        lost = _counted(num_frames, "frame")
        self.add("gap", f"{lost} ({duration_ms:.3f} ms) lost from frame {first_frame} ({start_s:.6f} s)")

    def report(self) -> str:
        """The totals on one line, and each example on an indented line of its own."""
        totals = ", ".join(_counted(count, kind) for kind, count in self.counts.items())
        lines = [f"{totals}:", *self.examples]
        num_unlisted = self.counts.total() - len(self.examples)
        if num_unlisted > 0:
            lines.append(f"... and {num_unlisted} more")
        return "\n  ".join(lines)

    def error(self, path: Path) -> DamagedFileError:
        """The error to raise for the file at `path`, with the report and the remedy."""
        return DamagedFileError(
            f"{path} is damaged: {self.report()}\n"
            "To read what survives, pass gap_tolerance_ms (--gap-tolerance-ms): gaps up to that length are "
            "filled and flagged, longer ones start a new segment, and 0 splits at every gap."
        )
