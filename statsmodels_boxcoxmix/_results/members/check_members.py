"""What a fit says of its own faults."""

from __future__ import annotations

from functools import cached_property

from ..._runtime import RemovedDataError, progress
from .. import notes
from ..assumptions import examination
from ..assumptions.assumption_checks import AssumptionChecks
from .prediction_members import PredictionMembers

_GRAVEST_FIRST = ("correlated_effects", "nonlinear", "heteroskedastic", "miscalibrated")


class CheckMembers(PredictionMembers):
    """Flags, the notes that explain them, and tests of the model's assumptions."""

    @property
    def flags(self) -> tuple[str, ...]:
        """Short names for what is amiss with the fit, such as ``"spike"`` or ``"nonlinear"``."""
        return (*self._fit_flags, *self._faults)

    @property
    def notes(self) -> list[str]:
        """The `flags` in words, as the summary prints them."""
        own = notes.sentences(
            self._fit_flags,
            self._estimate.collapsed_rows,
            n_distinct=self.n_distinct,
            k=self.k_mass,
        )
        return [*own, *self._faults.values()]

    def check_assumptions(self) -> AssumptionChecks:
        """
        Test what the model takes for granted, and say how to cure each fault.

        - ``serial``: are a group's residuals correlated in time, or in row order?
        - ``heteroskedastic``: does σ depend on the covariates?
        - ``correlated_effects``: do the random effects depend on them? This is
          Mundlak's form of Hausman's test.
        - ``nonlinear``: is a covariate's effect curved on the model's scale?
        - ``miscalibrated``: does the model's mean differ from the data's?

        A fault matters if its test rejects at 1%, and its cure would move a
        coefficient or an average effect by more than its standard error and a
        tenth of itself, or λ by more than its error and 0.2. The last four are
        then among the `flags`, and in the summary, without this call.

        Returns
        -------
        AssumptionChecks
            With a ``table`` and a ``summary()``.

        Examples
        --------
        >>> import statsmodels_boxcoxmix as bcm
        >>> data = bcm.datasets.load("oxboys")
        >>> res = bcm.boxcoxmix("height ~ age + (1 | boy)", data, mixing="normal").fit()
        >>> print(res.check_assumptions().table.loc["serial", "matters"])
        True
        """
        return self._checks

    @cached_property
    def _checks(self) -> AssumptionChecks:
        if self._sample.rows is None:
            raise RemovedDataError(
                "This result was saved without its data, and before its assumptions were checked. "
                "Fit the model again."
            )
        with progress("Checking assumptions", None):
            found, n_checked = examination.findings(self, thorough=True)
        name = " + ".join(self._sample.endog_names)
        return AssumptionChecks._of(found, name, self._sample.n_rows, n_checked)

    @property
    def _fit_flags(self) -> list[str]:
        """The flags that do not come from `check_assumptions`."""
        return [*self._estimate.flags, *self._widening.flags]

    @cached_property
    def _faults(self) -> dict[str, str]:
        """The note for each assumption that fails by enough to be flagged."""
        if self._sample.rows is None:  # a companion of a fit whose data were removed
            return {}
        with progress("Checking assumptions", None):
            found = examination.findings(self, thorough=False)[0]
        names = [name for name in _GRAVEST_FIRST if name in found and found[name].raised]
        return {name: found[name].sentence for name in names}

    def _bias_notes(self) -> tuple[str, ...]:
        notes = list(self._faults.values())
        return (f"These estimates may be biased. {notes[0]}", *notes[1:]) if notes else ()
