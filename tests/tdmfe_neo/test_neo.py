import neo
import numpy as np
import pytest
from neo.test.rawiotest import rawio_compliance as compliance
from support import CODINGS, run_python, uv, without_packets

import tdmfe_si as ts
from tdmfe_neo import Flag, TdmfeIO, TdmfeRawIO

CHECKS = (
    "header_is_total",
    "check_signal_stream_buffer_hierachy",
    "count_element",
    "read_analogsignals",
    "read_spike_times",
    "read_spike_waveforms",
    "read_events",
    "has_annotations",
)


@pytest.mark.parametrize("is_split", [False, True])
@pytest.mark.parametrize("coding", CODINGS)
def test_neos_own_compliance_functions_pass(simulations, tmp_path, coding, is_split):
    path = without_packets(simulations[coding].file_path, tmp_path / "a.tdmfe", [4] * is_split)
    reader = TdmfeRawIO(path, gap_tolerance_ms=0)
    reader.parse_header()
    assert reader.segment_count(0) == 1 + is_split
    for check in CHECKS:
        getattr(compliance, check)(reader)


def test_get_io_gives_signals_events_and_epochs_by_channel(simulations):
    simulation = simulations["mode2"]
    reader = neo.io.get_io(str(simulation.file_path))
    assert isinstance(reader, TdmfeIO)
    (segment,) = reader.read_block().segments
    assert [signal.name for signal in segment.analogsignals] == ["voltage", "adc", "arl", "servo"]
    np.testing.assert_allclose(segment.analogsignals[0].rescale("uV").magnitude, uv(simulation.recording), rtol=1e-6)
    np.testing.assert_allclose(segment.events[0].times.magnitude, simulation.pulse_times_s, atol=1e-8)
    epochs = next(epoch for epoch in segment.epochs if epoch.name == "saturation")
    adc, rate_hz = ts.read_tdmfe(simulation.file_path, "adc").get_traces(), simulation.recording.sampling_frequency
    marked = np.zeros(adc.shape, bool)
    for start_s, duration_s, label in zip(
        epochs.times.magnitude, epochs.durations.magnitude, epochs.labels, strict=True
    ):
        marked[round(start_s * rate_hz) : round((start_s + duration_s) * rate_hz), int(label)] = True
    assert marked.any()
    np.testing.assert_array_equal(marked, np.isin(adc, (-512, 511)))


def test_mode1_marks_where_the_loop_attenuates(simulations):
    simulation = simulations["mode1"]
    is_marked = ts.get_flags(simulation.recording).get_traces() & Flag.ATTENUATED != 0
    # Marking starts one DAC step inside the dead zone, at about 2500 - 560 µV.
    below_edge_uv, above_edge_uv = 1900, 2000
    assert is_marked[np.abs(uv(simulation.recording)) > above_edge_uv].all()
    assert not is_marked[np.abs(uv(simulation.recording)) < below_edge_uv].any()
    assert len(next(e for e in TdmfeIO(simulation.file_path).read_segment().epochs if e.name == "attenuation")) > 0


def test_tdmfe_neo_imports_neither_spikeinterface_nor_pynwb():
    result = run_python("-c", "import sys, tdmfe_neo; print({'spikeinterface', 'pynwb'} & set(sys.modules))")
    assert result.stdout.strip() == "set()"
