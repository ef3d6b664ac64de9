"""The neo reader of Blocks and Segments."""

from neo.io.basefromrawio import BaseFromRaw

from .rawio import TdmfeRawIO
from .support.output import PathLike


class TdmfeIO(TdmfeRawIO, BaseFromRaw):
    """Read a .tdmfe file as neo's blocks, segments and signals.

    It offers the same streams, events and epochs as `TdmfeRawIO`.

    Parameters
    ----------
    filename : path
        The .tdmfe file to read.
    gap_tolerance_ms : float, optional
        The longest gap of lost data to fill, in ms. Filled samples are flagged, and a longer gap starts a new segment,
        so every sample keeps its true time. By default, a damaged file is refused.

    Examples
    --------
    >>> import numpy as np
    >>> import tdmfe_neo
    >>> with tdmfe_neo.TdmfeWriter("rat.tdmfe", tdmfe_neo.ChipConfig(mode=1)) as writer:
    ...     writer.write(words=np.zeros((100, 32), int))
    >>> tdmfe_neo.TdmfeIO("rat.tdmfe").read_segment().analogsignals[0].shape
    (100, 32)
    """

    name = "TdmfeIO"
    mode = "file"

    def __init__(self, filename: PathLike, gap_tolerance_ms: float | None = None) -> None:
        TdmfeRawIO.__init__(self, filename, gap_tolerance_ms)
        BaseFromRaw.__init__(self, str(filename))
