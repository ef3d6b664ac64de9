"""A user's captures and front-end, whose figures are known by construction."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from spikeinterface.core import NumpyRecording

import tdmfe_si as ts
from tdmfe_neo import DeviceConfig, Stream
from tdmfe_si.characterize import comparison
from tdmfe_si.cli.characterize import characterize

RATE_HZ = 6000.0
TIMES_S = np.arange(24_000) / RATE_HZ
NOISE_UV = np.random.default_rng(0).normal(0, 3, (len(TIMES_S), 2))


def measured(traces_uv, has_tone, names=(), **options):
    recording = NumpyRecording(traces_uv, RATE_HZ)
    recording.set_channel_gains(1.0)
    recording.set_channel_offsets(0.0)
    return comparison.measure_capture(recording, names, has_tone=has_tone, **options).findings


def test_a_shorted_capture_gives_its_noise_in_the_papers_band():
    (wide,) = measured(NOISE_UV + 5000, has_tone=False)
    (narrow,) = measured(NOISE_UV * [1, 10], has_tone=False, names=["tdm32-mode1"], channels=["1"])
    assert (wide.paper, narrow.paper) == (4.8, 1.4)
    assert [wide.ours, narrow.ours] == pytest.approx([3, 30 * math.sqrt(200 / 3000)], rel=0.05)


@pytest.mark.parametrize("frequency_hz", [27.0, 27.1234, 311.37])
def test_a_tone_gives_its_noise_distortion_and_sndr(frequency_hz):
    angles = 2 * np.pi * frequency_hz * TIMES_S
    tone_uv = 2500 * np.sin(angles + 1) + 3 * np.sin(2 * angles) + 4 * np.cos(3 * angles) + 700
    noise, distortion, sndr = measured(NOISE_UV + np.outer(tone_uv, [0, 1]), has_tone=True)
    assert noise.ours == pytest.approx(3, rel=0.03)
    assert distortion.ours == pytest.approx(20 * math.log10(5 / 2500), abs=0.2)
    assert sndr.ours == pytest.approx(10 * math.log10(2500**2 / (5**2 + 2 * 3**2)), abs=0.2)
    assert (distortion.paper, distortion.agrees) == (-75, False)


@pytest.mark.parametrize(
    ("traces_uv", "message"), [(NOISE_UV, "no tone"), (NOISE_UV[:100], "1 s or more"), (0 * NOISE_UV, "constant")]
)
def test_a_capture_that_cannot_be_measured_is_refused(traces_uv, message):
    with pytest.raises(ValueError, match=message):
        measured(traces_uv, has_tone=True)


def test_the_command_takes_a_capture(tmp_path, capsys):
    np.save(tmp_path / "a.npy", NOISE_UV)
    characterize(output=tmp_path / "a.html", shorted=tmp_path / "a.npy", sampling_rate_hz=RATE_HZ, gain_to_uv=1)
    assert "beside tdm32, Mode-2" in capsys.readouterr().out


@dataclass(frozen=True, kw_only=True)
class Plain12(ts.FrontEnd):
    num_channels: int = 16

    def power_up(self, rng, resting_uv):
        stream = Stream("adc", self.num_channels, bits=12, rails=(-2048, 2047))

        def convert(inputs_uv):
            noisy_uv = inputs_uv + rng.normal(0, 5, inputs_uv.shape)
            return {"adc": np.clip(np.rint(noisy_uv), -2048, 2047).astype(np.int16)}

        return ts.Circuit(DeviceConfig("plain", 1000.0, (stream,), (1.0,) * self.num_channels), convert)


def test_a_users_front_end_is_measured():
    (rig,) = comparison.measure([f"{__name__}:Plain12"], 0, None)
    low, high, noise, largest, _, _, sndr = (finding.ours for finding in rig.findings)
    assert np.isnan([low, high]).all()
    assert [noise, largest] == pytest.approx([5, 4.096], rel=0.03)
    assert sndr == pytest.approx(20 * math.log10(1024 / math.sqrt(2) / 5), abs=0.6)
