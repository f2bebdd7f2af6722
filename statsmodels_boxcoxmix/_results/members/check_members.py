"""What a fit says of its own faults."""

from __future__ import annotations

from .. import notes
from .prediction_members import PredictionMembers


class CheckMembers(PredictionMembers):
    """Flags, and the notes that explain them."""

    @property
    def flags(self) -> tuple[str, ...]:
        """Short names for what is amiss with the fit, such as ``"spike"``."""
        return (*self._estimate.flags, *self._widening.flags)

    @property
    def notes(self) -> list[str]:
        """The `flags` in words, as the summary prints them."""
        return notes.sentences(list(self.flags), n_distinct=self.n_distinct, k=self.k_mass)
