"""How a capture stores the chip's words. docs/importing.md explains each key."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from ..config import WORD_BITS, ChipConfig
from ..errors import InputError, located
from ..format.packets import MAX_PACKET_BYTES
from ..support.output import PathLike
from ..support.settings import Settings, brief, choose, match_keys, ranged
from ..support.text import read_document

ADC_BITS = 10
Coding = Literal["twos-complement", "offset-binary", "sign-magnitude"]

PRESETS: dict[str, dict[str, Any]] = {
    "mode1": {"chip": {"mode": 1}},
    "mode1-spi": {"chip": {"mode": 1}, "byte_order": "big", "justify": "left"},
    "mode1-packed": {"chip": {"mode": 1}, "packing": "packed"},
    "mode2": {},
    "mode2-spi": {"byte_order": "big", "justify": "left"},
    "mode2-packed": {"packing": "packed"},
    "mode2-joined": {"interleave": "joined", "word_bytes": 4},
}


@dataclass(frozen=True, kw_only=True)
class Layout(Settings):
    chip: ChipConfig = field(default_factory=ChipConfig)
    packing: Literal["padded", "packed"] = "padded"
    word_bytes: int = ranged(2, 2, 4)
    justify: Literal["right", "left"] = "right"
    ignore_padding: bool = False
    byte_order: Literal["little", "big"] = "little"
    bit_order: Literal["msb-first", "lsb-first"] = "msb-first"
    coding: Coding = "twos-complement"
    interleave: Literal["word", "frame", "joined"] = "word"
    arl_first: bool = False
    arl_bits: int = ranged(9, 9, 16)
    arl_coding: Coding = "twos-complement"
    arl_sign: Literal[1, -1] = 1
    arl_delay_frames: int = ranged(0, -4, 4)
    first_channel: int = ranged(1, 1, 128)
    cold_start: bool = False
    skip_bytes: int = ranged(0, 0, 2**40)
    sync: str = ""
    counter_bytes: int = ranged(0, 0, 4)
    counter_step: int = ranged(1, 1, 65535)
    frames_per_packet: int = ranged(1, 1, 4096)
    trailer_bytes: int = ranged(0, 0, 1024)
    columns: tuple[str, ...] = ()
    radix: Literal[10, 16] = 10

    @property
    def sync_bytes(self) -> bytes:
        return bytes.fromhex(re.sub("0x", "", self.sync, flags=re.IGNORECASE))

    @property
    def port_bits(self) -> dict[str, int]:
        """The chip's ports, in the order in which they are stored."""
        ports = [("words", WORD_BITS)] if self.chip.mode == 1 else [("adc", ADC_BITS), ("arl", self.arl_bits)]
        return dict(ports[::-1] if self.arl_first else ports)

    @property
    def is_joined(self) -> bool:
        return self.interleave == "joined" and self.chip.mode == 2

    def _check(self) -> None:
        if not re.fullmatch(r"( *(0[xX])?[0-9a-fA-F]{2}){0,16} *", self.sync):
            raise InputError(f'sync = {brief(self.sync)} is not up to 16 bytes in hex. Write it as "a5 5a".')
        if self.first_channel > self.chip.num_channels:
            raise InputError(f"first_channel counts from 1 to the chip's {self.chip.num_channels} channels.")
        if self.is_joined and self.packing == "padded" and sum(self.port_bits.values()) > 8 * self.word_bytes:
            raise InputError(f"joined codes do not fit into word_bytes = {self.word_bytes}. Use 3 or 4.")
        if self.counter_bytes and 8 * self.counter_step > 256**self.counter_bytes:
            raise InputError("counter_step wraps the counter within eight packets. Check counter_bytes.")
        if self.frames_per_packet * self.chip.num_channels * len(self.port_bits) * self.word_bytes > MAX_PACKET_BYTES:
            raise InputError(f"a packet would exceed {MAX_PACKET_BYTES} bytes. Lower frames_per_packet.")


def _merged(base: dict[str, Any], changes: object) -> dict[str, Any]:
    keys = match_keys(changes, ["preset", *(each.name for each in dataclasses.fields(Layout))])
    if "preset" in keys:
        base = PRESETS[choose("preset", keys.pop("preset"), PRESETS)]
    if "chip" in keys:
        chip_keys = [each.name for each in dataclasses.fields(ChipConfig)]
        chip = (
            {key: getattr(keys["chip"], key) for key in chip_keys}
            if isinstance(keys["chip"], ChipConfig)
            else keys["chip"]
        )
        with located("[chip]"):
            keys["chip"] = base.get("chip", {}) | match_keys(chip, chip_keys)
    return base | keys


def read_layout(layout: PathLike | Mapping[str, Any], changes: Mapping[str, Any] | None = None) -> Layout:
    """From a preset's name, a TOML file or a mapping, with `changes` on top."""
    place: object = "layout"
    if not isinstance(layout, Mapping):
        if Path(layout).suffix or Path(layout).is_file():
            place, layout = layout, read_document(layout, "TOML")
        else:
            layout = {"preset": layout}
    with located(place):
        return Layout(**_merged(_merged({}, layout), changes or {}))
