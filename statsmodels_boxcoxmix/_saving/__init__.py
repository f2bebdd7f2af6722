"""Saved results: a pickle that holds one versioned tree of built-in values.

Files name `restore` by its path, so it must stay here under that name.
"""

from __future__ import annotations

import copy
from typing import Any, Self

from statsmodels.base.wrapper import ResultsWrapper

from . import format_1
from .codec import Decoder, Encoder
from .registry import Record, rebuilt

FORMAT = 3


def restore(saved: dict[str, Any]) -> Any:
    """Rebuild an object from its saved form."""
    if saved["format"] > FORMAT:
        raise ValueError(
            f"This file has format version {saved['format']}, and this release reads up to "
            f"{FORMAT}. Upgrade statsmodels_boxcoxmix."
        )
    decoder = Decoder(format_1.upgraded if saved["format"] == 1 else Record)
    return rebuilt(decoder.decode(saved["state"]))


class Saved:
    """Pickles as the record that is registered for its class."""

    def __copy__(self) -> Self:
        """A shallow copy. Without this, ``copy.copy`` would save and reload all the data."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        if isinstance(self, ResultsWrapper):  # it has no state but the results that it labels
            vars(twin)["_results"] = copy.copy(self._results)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, ({"format": FORMAT, "state": Encoder().encode(self)},)
