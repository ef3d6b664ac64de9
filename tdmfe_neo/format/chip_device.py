"""What a header's `device` must say, and may leave out, when it has a `chip` (docs/format.md, clause 3.3)."""

import dataclasses
from collections.abc import Iterator

from ..config import ChipConfig, DeviceConfig, Stream, describe_chip
from ..errors import InputError
from ..support.settings import brief, from_mapping, match_keys

# Another encoder may print its floats with fewer digits than we do. Six decimals pass all of these.
_RELATIVE_TOLERANCE = 1e-6
_SHIFT_TOLERANCE_FRAMES = 1e-3
_DELAY_TOLERANCE_S = 1e-6
_DERIVED_KEYS = ("shifts", "delay_s", "bipolar")


def _stated(kind: type[DeviceConfig | Stream], table: object) -> dict:
    return match_keys(table, [field.name for field in dataclasses.fields(kind)])


def completed_device(table: object, chip: ChipConfig) -> DeviceConfig:
    """The device of a header's table, with what that leaves out derived from `chip`."""
    expected = describe_chip(chip, with_servo=True)
    stated = _stated(DeviceConfig, table)
    for key in _DERIVED_KEYS:
        if stated.get(key) is None:
            stated[key] = getattr(expected, key)
    if isinstance(stated.get("streams"), list):
        weights = {stream.name: stream.weight for stream in expected.streams}
        stated["streams"] = [_stated(Stream, stream) for stream in stated["streams"]]
        for stream in stated["streams"]:
            # A stream of another name is refused later, with the names that the chip has.
            stream.setdefault("weight", weights.get(str(stream.get("name")), 1))
    return from_mapping(DeviceConfig, stated)


def check_device(device: DeviceConfig, chip: ChipConfig) -> None:
    """Refuse a device that contradicts the chip, since a reader cannot tell which of the two is right."""
    with_servo = any(stream.name == "servo" for stream in device.streams)
    for key, found, wanted in _disagreements(device, describe_chip(chip, with_servo)):
        raise InputError(
            f"the device has {key} = {brief(found)}, but the chip's settings give {brief(wanted)}. "
            "Correct the encoder that wrote them (docs/format.md, clause 3.3)."
        )


def _disagreements(found: DeviceConfig, wanted: DeviceConfig) -> Iterator[tuple[str, object, object]]:
    """The key and both values of each difference. Only the first may be asked for, as later ones rely on it."""
    for key, value, wanted_value in _exact_pairs(found, wanted):
        if value != wanted_value:
            yield key, value, wanted_value
    for key, number, wanted_number, tolerance in _approximate_pairs(found, wanted):
        if abs(number - wanted_number) > tolerance:
            yield key, number, wanted_number


def _exact_pairs(found: DeviceConfig, wanted: DeviceConfig) -> Iterator[tuple[str, object, object]]:
    yield "streams", [stream.name for stream in found.streams], [stream.name for stream in wanted.streams]
    for stream, wanted_stream in zip(found.streams, wanted.streams, strict=True):
        for key in ("num_channels", "bits", "weight"):
            yield f"{stream.name}.{key}", getattr(stream, key), getattr(wanted_stream, key)
        if not stream.held:
            # The chip's decoder needs a row for each frame.
            yield f"{stream.name}.frames_per_sample (without held)", stream.frames_per_sample, 1
    yield "bipolar", found.bipolar, wanted.bipolar


def _approximate_pairs(found: DeviceConfig, wanted: DeviceConfig) -> Iterator[tuple[str, float, float, float]]:
    yield "frame_rate_hz", found.frame_rate_hz, wanted.frame_rate_hz, _RELATIVE_TOLERANCE * wanted.frame_rate_hz
    yield "delay_s", found.delay_s, wanted.delay_s, _DELAY_TOLERANCE_S
    for channel, (gain_uv, wanted_uv) in enumerate(zip(found.gains_uv, wanted.gains_uv, strict=True)):
        yield f"gains_uv[{channel}]", gain_uv, wanted_uv, _RELATIVE_TOLERANCE * wanted_uv
    for channel, (shift, wanted_shift) in enumerate(zip(found.shifts or (), wanted.shifts or (), strict=True)):
        yield f"shifts[{channel}]", shift, wanted_shift, _SHIFT_TOLERANCE_FRAMES
