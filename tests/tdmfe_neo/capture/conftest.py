"""The codes that the captures are made of."""

import pytest

import tdmfe_si as ts


@pytest.fixture(scope="module")
def ports(simulations):
    """600 frames of Mode-2 with a busy loop, and 560 of Mode-1."""
    sources = {"adc": "mode2", "arl": "mode2", "words": "mode1"}
    return {
        name: ts.read_tdmfe(simulations[coding].file_path, name).get_traces()[:600].astype(int)
        for name, coding in sources.items()
    }
