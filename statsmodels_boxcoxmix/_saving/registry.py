"""The kinds of record, each with the writer and reader that its own layer registers.

Kinds and their keys are the file format, which docs/file-format.md describes. A reader
takes the keys as keywords, so a key that is added later needs a default there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

Fields = dict[str, Any]

WRITERS: dict[type, tuple[str, Callable[[Any], Fields]]] = {}
_READERS: dict[str, Callable[..., Any]] = {}


def register(
    kind: str, cls: type, write: Callable[[Any], Fields], read: Callable[..., Any]
) -> None:
    WRITERS[cls], _READERS[kind] = (kind, write), read


def register_attributes(kind: str, cls: type, keys: str, **renamed: str) -> None:
    """Register a class whose listed attributes are its keywords; ``renamed`` is key=attribute."""
    names = {key: key for key in keys.split()} | renamed
    register(
        kind,
        cls,
        lambda value: {key: getattr(value, name) for key, name in names.items()},
        lambda **fields: cls(**{names[key]: item for key, item in fields.items()}),
    )


@dataclass
class Record:
    """A saved object as plain data."""

    kind: str
    fields: Fields

    @cached_property
    def value(self) -> Any:
        return _READERS[self.kind](**rebuilt(self.fields))


def rebuilt(data: Any) -> Any:
    """``data`` with objects in place of its records."""
    if type(data) is dict:
        return {key: rebuilt(item) for key, item in data.items()}
    if type(data) in (list, tuple):
        return type(data)(map(rebuilt, data))
    return data.value if isinstance(data, Record) else data
