"""The one door to pylsl, and publishing through it."""

import socket
import time
from types import ModuleType

import numpy as np

from tdmfe_neo.errors import InputError
from tdmfe_neo.format.header import Header

from .blocks import LiveBlock

# liblsl keeps so much for each consumer that stalls, and then drops the oldest frames.
_BUFFER_S = 30
# An outlet that closes drops what it has not sent yet, and cannot say when it has.
_LINGER_S = 0.3


def load_pylsl() -> ModuleType:
    """liblsl uses the network, so it is loaded only for a user who has asked for it."""
    try:
        import pylsl
    except (ImportError, RuntimeError) as error:
        raise InputError(f"Lab Streaming Layer needs pylsl ({error}). Run: pip install 'tdmfe[live]'") from error
    return pylsl


def lsl_clock_offset_s() -> float:
    """LSL's clock less `time.perf_counter`."""
    return load_pylsl().local_clock() - time.perf_counter()


class Publisher:
    """The signal as the stream `name`, and its pulses as `name`-markers."""

    def __init__(self, name: str, header: Header, lag_s: float) -> None:
        pylsl = load_pylsl()
        # A consumer finds a stream again by this, after we have been restarted.
        source_id = f"tdmfe-{socket.gethostname()}-{name}"
        device = header.device
        info = pylsl.StreamInfo(name, "EEG", device.num_channels, device.frame_rate_hz, "float32", source_id)
        channels = info.desc().append_child("channels")
        for label in header.names:
            channel = channels.append_child("channel")
            for key, value in (("label", label), ("type", "EEG"), ("unit", "microvolts")):
                channel.append_child_value(key, value)
        info.desc().append_child("acquisition").append_child_value("compensated_lag", f"{lag_s:.6f}")
        marker_info = pylsl.StreamInfo(f"{name}-markers", "Markers", 1, 0, "string", f"{source_id}-markers")
        self._markers = pylsl.StreamOutlet(marker_info)
        self._signal = pylsl.StreamOutlet(info, max_buffered=_BUFFER_S)

    def push(self, block: LiveBlock, origin_s: float) -> None:
        """`origin_s` is when frame 0 was sampled, by `time.perf_counter`."""
        origin_s += lsl_clock_offset_s()
        for time_s in block.pulse_times_s:
            self._markers.push_sample(["pulse"], origin_s + time_s)
        if len(block.traces_uv):
            last_frame = block.first_frame + len(block.traces_uv) - 1
            traces_uv = np.array(block.traces_uv, np.float32, order="C")
            self._signal.push_chunk(traces_uv, origin_s + last_frame / block.sampling_rate_hz)

    def mark(self, text: str, at_s: float) -> None:
        """Send a marker other than a pulse. `at_s` is by `time.perf_counter`."""
        self._markers.push_sample([text], at_s + lsl_clock_offset_s())

    def close(self) -> None:
        if self._signal.have_consumers():
            time.sleep(_LINGER_S)
        del self._signal, self._markers
