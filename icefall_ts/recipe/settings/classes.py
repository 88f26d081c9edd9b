"""A user's own class, which a setting names as `package.module:Class`."""

import importlib
from typing import Any

from icefall_ts.errors import InputError


def names_a_class(text: str) -> bool:
    module, _, name = text.partition(":")
    return all(part.isidentifier() for part in (*module.split("."), name))


def import_class(text: str) -> Any:
    if not names_a_class(text):
        raise InputError(f"{text!r} is not of the form `package.module:Class`")
    module, _, name = text.partition(":")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"{text} cannot be imported: {error}; is its folder on PYTHONPATH?"
        ) from error
