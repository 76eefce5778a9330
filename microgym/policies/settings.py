"""A named policy's parameters, from keywords or from text such as "risk_weight=1,n_kept=20"."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from pydantic import ValidationError

from microgym.data.errors import InputError, fault_report, suggest
from microgym.data.system.faults import key_faults
from microgym.data.system.fields import Table

_WORDS = {"true": True, "false": False, "none": None}


def read_settings(name: str, text: str) -> dict[str, object]:
    """Parse "key=value,other=value" into numbers, flags and words."""
    settings: dict[str, object] = {}
    for part in text.split(","):
        key, has_value, value = (word.strip() for word in part.partition("="))
        if not (key and has_value and value):
            raise InputError(
                f"{name}: cannot read {part!r} as a parameter. Give one policy, and write its "
                f"parameters like {name},key=1.5,other=2, with a decimal point"
            )
        if key in settings:
            raise InputError(f"{name}: {key} is set twice; remove one")
        settings[key] = _value(value)
    return settings


def _value(text: str) -> object:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return _WORDS.get(text.lower(), text)


def checked(name: str, kind: type[Table], settings: Mapping[str, object]) -> Table:
    """A policy's parameters from these settings, or an error with every fault."""
    plain = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in settings.items()
    }
    known = {key: value for key, value in plain.items() if key in kind.model_fields}
    faults = [
        f"{key}: unknown parameter; {suggest(key, kind.model_fields)}"
        for key in plain
        if key not in known
    ]
    try:
        parameters = kind.model_validate(known)
        if not faults:
            return parameters
    except ValidationError as error:
        faults += key_faults(known, error)
    raise fault_report(f"The policy {name}", faults)


def as_text(name: str, settings: Mapping[str, object]) -> str:
    """A name with its settings, in the form that `read_settings` reads."""
    words = {repr(value): word for word, value in _WORDS.items()}
    return ",".join([name, *(f"{key}={words.get(repr(v), v)}" for key, v in settings.items())])
