"""Saved results: a pickle that holds one versioned tree of built-in values.

Files name `restore` by its path, so it must stay here under that name.
"""

from __future__ import annotations

import dataclasses
from typing import Any

FORMAT = 1


def restore(saved: dict[str, Any]) -> Any:
    """Rebuild an object from its saved form."""
    from .codec import Decoder

    if saved["format"] > FORMAT:
        raise ValueError(
            f"This file has format version {saved['format']}, and this release reads up to "
            f"{FORMAT}. Upgrade statsmodels_boxcoxmix."
        )
    return Decoder().decode(saved["state"])


def fields_of(instance: Any) -> dict[str, Any]:
    fields = [f.name for f in dataclasses.fields(instance) if f.metadata.get("saved", True)]
    return {name: getattr(instance, name) for name in fields}


class Saved:
    """Pickles as its state. A dataclass needs no more; other classes define `_state`."""

    def _state(self) -> dict[str, Any]:
        """The keywords from which ``_restored``, or else the class, rebuilds this."""
        return fields_of(self)

    def __reduce__(self) -> tuple[Any, ...]:
        from .codec import Encoder

        return restore, ({"format": FORMAT, "state": Encoder().encode(self)},)
