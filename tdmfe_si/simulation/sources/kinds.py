"""The kinds of source, by the names that scenarios and saved recordings give them."""

import dataclasses
from collections.abc import Iterable
from typing import TypeAlias

from spikeinterface.core import BaseRecording

from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import brief

from .base import Source
from .continuous import ContinuousStimulator
from .electrodes import Electrodes
from .evoked import Evoked
from .interference import Mains, Motion, Tone
from .spikes import Spikes
from .stimulator import Stimulator

SOURCE_KINDS: dict[str, type[Source]] = {
    "stimulator": Stimulator,
    "motion": Motion,
    "mains": Mains,
    "tone": Tone,
    "electrodes": Electrodes,
    "evoked": Evoked,
    "spikes": Spikes,
    "continuous_stimulator": ContinuousStimulator,
}
# A source's model, or a recording to replay.
AnySource: TypeAlias = Source | BaseRecording
# The same, with a model as its "kind" and its settings.
PlainSource: TypeAlias = dict[str, object] | BaseRecording


def as_sources(name: str, sources: AnySource | Iterable[AnySource]) -> list[AnySource]:
    """The argument `name`, which is one source or several, as a checked list."""
    listed = list(sources) if isinstance(sources, list | tuple) else [sources]
    for source in listed:
        if type(source) not in SOURCE_KINDS.values() and not isinstance(source, BaseRecording):
            raise InputError(f"{name} takes source models, such as Stimulator(), or recordings; found {brief(source)}.")
    return listed


def to_plain(source: AnySource) -> PlainSource:
    """A source as SpikeInterface can store it among a recording's arguments."""
    if isinstance(source, BaseRecording):
        return source
    kind = next(name for name, cls in SOURCE_KINDS.items() if type(source) is cls)
    return {"kind": kind, **dataclasses.asdict(source)}


def from_plain(plain: PlainSource) -> AnySource:
    """The source that `to_plain` stored."""
    if isinstance(plain, BaseRecording):
        return plain
    settings = dict(plain)
    kind = str(settings.pop("kind"))
    return SOURCE_KINDS[kind](**settings)
