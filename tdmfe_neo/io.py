"""The neo reader of Blocks and Segments."""

from neo.io.basefromrawio import BaseFromRaw

from .rawio import TdmfeRawIO
from .support.output import PathLike


class TdmfeIO(TdmfeRawIO, BaseFromRaw):
    """Read a .tdmfe file as neo objects. The arguments are those of TdmfeRawIO."""

    name = "TdmfeIO"
    mode = "file"

    def __init__(self, filename: PathLike, gap_tolerance_ms: float | None = None) -> None:
        TdmfeRawIO.__init__(self, filename, gap_tolerance_ms)
        BaseFromRaw.__init__(self, str(filename))
