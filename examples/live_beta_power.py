"""Follow beta power block by block under deep brain stimulation, raw and cleaned, and plot both against the truth."""

import math

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

import tdmfe_si as ts

BETA_HZ = (13, 30)
SMOOTHING_HZ = 2
# The cleaner and the filters need this long to settle.
SETTLING_S = 1


class BetaPower:
    """Power in the beta band, from the past alone, as a controller needs it."""

    def __init__(self, rate_hz: float) -> None:
        self._band = signal.butter(2, BETA_HZ, "bandpass", fs=rate_hz, output="sos")
        self._smoothing = signal.butter(1, SMOOTHING_HZ, fs=rate_hz, output="sos")
        self._band_state = np.zeros((len(self._band), 2))
        self._smoothing_state = np.zeros((len(self._smoothing), 2))
        self.history_uv2: list[float] = []

    def update(self, trace_uv: np.ndarray) -> None:
        beta_uv, self._band_state = signal.sosfilt(self._band, trace_uv, zi=self._band_state)
        power_uv2, self._smoothing_state = signal.sosfilt(self._smoothing, beta_uv**2, zi=self._smoothing_state)
        self.history_uv2.extend(power_uv2)


simulation = ts.simulate_scenario("dbs", "dbs.tdmfe", duration_s=2.5, overwrite=True)
rate_hz = simulation.recording.sampling_frequency
# This is the channel that the pulses disturb most.
channel = int(np.argmax(simulation.recording.get_traces().std(axis=0)))
powers = {name: BetaPower(rate_hz) for name in ("truth", "raw", "cleaned")}


def on_block(block) -> None:
    if len(block.traces_uv):
        powers["raw"].update(block.raw_uv[:, channel])
        powers["cleaned"].update(block.traces_uv[:, channel])


# With hardware, the source would be such as "tcp://192.168.1.20:5000", and there would be no speed.
ts.run_live("dbs.tdmfe", clean=True, on_block=on_block, speed=math.inf)
powers["truth"].update(simulation.truth.get_traces()[:, channel])

first_frame = round(SETTLING_S * rate_hz)
curves_uv2 = {name: np.array(power.history_uv2[first_frame:]) for name, power in powers.items()}
times_s = simulation.recording.get_times()[first_frame:]
figure, axes = plt.subplots(figsize=(8, 3.5), layout="constrained")
axes.semilogy(times_s, curves_uv2["truth"], color="0.75", linewidth=5, label="truth")
for name, color in (("raw", "tab:red"), ("cleaned", "tab:blue")):
    axes.semilogy(times_s, curves_uv2[name], color=color, label=name)
    print(f"{name}: beta power is off by {np.mean(np.abs(curves_uv2[name] / curves_uv2['truth'] - 1)):.0%}")
axes.set(xlabel="Time (s)", ylabel="Power in 13–30 Hz (µV²)", title="Beta power under deep brain stimulation")
figure.legend(loc="outside right upper")
figure.savefig("live_beta_power.png", dpi=120)
plt.close(figure)
