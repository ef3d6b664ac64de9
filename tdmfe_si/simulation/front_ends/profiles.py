"""Front-ends by name."""

import dataclasses

from tdmfe_neo import ChipConfig
from tdmfe_neo.errors import InputError
from tdmfe_neo.support.settings import brief, choose, from_mapping, match_keys
from tdmfe_neo.support.user_code import import_object

from .base import FrontEnd
from .bidirectional4 import Bidirectional4
from .clinical import Clinical
from .hermese96 import Hermese96
from .ideal import Ideal
from .lms16 import Lms16
from .reconfigurable import Reconfigurable
from .tdm32 import Tdm32
from .tdm32_prototype import Tdm32Prototype

PROFILES: dict[str, FrontEnd] = {
    "tdm32": Tdm32(),
    "tdm32-bipolar": Tdm32(sensing="bipolar"),
    "tdm32-mode1": Tdm32(mode=1),
    "tdm32-mode1-delta": Tdm32(mode=1, delta=True),
    "tdm32-mode1-bipolar": Tdm32(mode=1, sensing="bipolar"),
    # The published chip has no port for its servo's code.
    "tdm32-published": Tdm32(stores_servo=False),
    "tdm32-prototype": Tdm32Prototype(),
    "lms16": Lms16(),
    "reconfigurable-wb": Reconfigurable(band="wb"),
    "reconfigurable-lfp": Reconfigurable(band="lfp"),
    "reconfigurable-ap": Reconfigurable(band="ap"),
    "reconfigurable-fr": Reconfigurable(band="fr"),
    "bidirectional4": Bidirectional4(),
    "hermese96": Hermese96(),
    "ideal": Ideal(),
    "clinical": Clinical(),
}


def get_front_end(profile: ChipConfig | FrontEnd | str = "tdm32", **settings: object) -> FrontEnd:
    """Get a model of a recorder, with any of its settings changed.

    Parameters
    ----------
    profile : str, ChipConfig or FrontEnd, default "tdm32"
        The name of a built-in model such as "tdm32", "clinical" or "ideal", "module:Class" for a `FrontEnd` of your
        own, or an object to start from. The default is the 32-channel chip in Mode-2.
    **settings : object
        The settings to change, by name. The manual lists those of each model.

    Returns
    -------
    FrontEnd
        The model, which `simulate` and `run_benchmark` take.

    Examples
    --------
    >>> import tdmfe_si as ts
    >>> ts.get_front_end("tdm32", sensing="bipolar").sensing
    'bipolar'
    """
    model: object = profile
    if isinstance(profile, str):
        model = _look_up(profile)
    if isinstance(model, type) and issubclass(model, FrontEnd):
        return from_mapping(model, settings)
    if isinstance(model, ChipConfig) and not isinstance(model, FrontEnd):
        model = Tdm32(**dataclasses.asdict(model))
    if not isinstance(model, FrontEnd):
        raise InputError(f"a front-end is a ChipConfig, a profile's name or a FrontEnd; found {brief(model)}.")
    changes = match_keys(settings, [field.name for field in dataclasses.fields(model)])
    return dataclasses.replace(model, **changes)


def _look_up(name: str) -> object:
    """A built-in profile, or whatever a user's "module:name" stands for."""
    if ":" in name:
        return import_object(name)
    return PROFILES[choose("front-end", name, PROFILES)]
