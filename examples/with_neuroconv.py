"""
Use the reader in a neuroconv conversion
========================================

If your laboratory already converts its data with neuroconv, a small interface class lets it read ``.tdmfe`` files too.
This script defines that class, converts a simulated file to NWB, and checks that the voltages are unchanged. It writes
``neuroconv.tdmfe`` and ``neuroconv.nwb`` into the current folder.

neuroconv needs zarr 2, while SpikeInterface 0.106 needs zarr 3, so this page shows the script without running it. To
run it, make an environment of its own, and install these packages from a clone of tdmfe:

.. code-block:: console

    pip install . "spikeinterface==0.105.*" neuroconv

If you do not use neuroconv, ``ts.write_nwb`` is all that you need, as :doc:`/converting` explains.
"""

from datetime import datetime

from neuroconv.datainterfaces.ecephys.baserecordingextractorinterface import BaseRecordingExtractorInterface

import tdmfe_si as ts


class TdmfeRecordingInterface(BaseRecordingExtractorInterface):
    display_name = "tdmfe recording"
    associated_suffixes = (".tdmfe",)

    @classmethod
    def get_extractor_class(cls):
        return ts.read_tdmfe

    def _initialize_extractor(self, interface_kwargs):
        return ts.read_tdmfe(interface_kwargs["file_path"])

    def __init__(self, file_path: str):
        super().__init__(file_path=file_path)


simulation = ts.simulate(ts.generate_lfp(2), "neuroconv.tdmfe", overwrite=True)
interface = TdmfeRecordingInterface(str(simulation.file_path))
metadata = interface.get_metadata()
metadata["NWBFile"]["session_start_time"] = datetime.fromisoformat("2024-05-17T09:30:00+02:00")
metadata["NWBFile"]["session_description"] = "Simulated data."
interface.run_conversion("neuroconv.nwb", metadata=metadata, overwrite=True)

difference_uv = ts.open_recording("neuroconv.nwb").get_traces(return_in_uV=True) - simulation.recording.get_traces(
    return_in_uV=True
)
print(f"The NWB file differs by {abs(difference_uv).max():.3f} µV at most.")
