"""Workers, progress bars and warnings: how the package affects its caller's process."""

import pickle
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from numbers import Integral
from typing import Any

import numpy as np

_QUIET_SECONDS = 2.0  # work shorter than this shows no bar unless asked to
_PULSE: ContextVar[Callable[[], Any] | None] = ContextVar("pulse", default=None)
_QUIET: ContextVar[bool] = ContextVar("quiet", default=False)


class RemovedDataError(ValueError, AttributeError):
    """An AttributeError too, so that ``hasattr`` works on results without data."""


class NotDefinedError(ValueError, AttributeError):
    """An AttributeError too, so that ``hasattr`` works for what a model does not have."""


@contextmanager
def quietly() -> Iterator[None]:
    """Silence this package's warnings, and numpy's about arithmetic, in this thread alone.

    ``warnings.catch_warnings`` swaps the filters of the whole process, and threads that overlap
    can leave one another's in place for good.
    """
    token = _QUIET.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _QUIET.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first frame outside this package, statsmodels and decorators."""
    if _QUIET.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("statsmodels", "functools", "contextlib", "numpy")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _interactive() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def progress(
    label: str, disp: bool | None, total: int | None = None
) -> Iterator[Callable[[], Any]]:
    """Show a bar, and yield a function to call after each of ``total`` steps.

    Without a total, the bar counts the calls of `pulse`.
    """
    if _PULSE.get():  # the outermost work has the bar, or has declined one
        yield lambda: None
        return
    with _bar(label, disp, total) as update:
        token = _PULSE.set(lambda: update(int(total is None)))
        try:
            yield update
        finally:
            _PULSE.reset(token)


@contextmanager
def _bar(label: str, disp: bool | None, total: int | None) -> Iterator[Callable[..., Any]]:
    if not (_interactive() if disp is None else disp):
        yield lambda steps=1: None
        return
    from tqdm import tqdm

    if "ipykernel" in sys.modules:
        with suppress(ImportError):  # without widgets, tqdm.auto warns and gives the plain bar
            import ipywidgets  # noqa: F401
            from tqdm.auto import tqdm
    delay = _QUIET_SECONDS if disp is None else 0
    settings = {"delay": delay, "leave": disp is not None, "unit": "step", "miniters": 0}
    with tqdm(desc=label, total=total, smoothing=0, **settings) as bar:
        yield bar.update


def pulse() -> None:
    """Keep the bar moving, if one is shown. Each step of long work calls this."""
    if update := _PULSE.get():
        update()


def _run(call: bytes) -> bytes:
    import cloudpickle

    function, task = pickle.loads(call)
    return cloudpickle.dumps(function(*task))


class Workers:
    """Runs tasks through joblib, and returns their results in order."""

    def __init__(self, n_jobs: Any, tick: Callable[[], Any] = lambda: None) -> None:
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise ValueError(f"n_jobs must be a non-zero integer or None, not {n_jobs!r}.")
        self.n_jobs, self.tick = n_jobs, tick

    def _results(self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> Any:
        # Unless joblib is loaded, nobody can have configured a backend.
        if len(tasks) < 2 or (self.n_jobs == 1 and "joblib" not in sys.modules):
            return (function(*task) for task in tasks)
        import joblib

        if not joblib.parallel.get_active_backend()[0].supports_return_generator:
            return self._all_at_once(function, tasks)
        calls = (joblib.delayed(function)(*task) for task in tasks)
        return joblib.Parallel(self.n_jobs, return_as="generator", max_nbytes=None)(calls)

    def _all_at_once(self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> Any:
        """For backends such as multiprocessing, which return nothing until all tasks are done."""
        import cloudpickle
        import joblib

        if joblib.effective_n_jobs(self.n_jobs) == 1:
            yield from (function(*task) for task in tasks)
            return
        # They use plain pickle, which refuses a function or a link defined inside another.
        calls = (joblib.delayed(_run)(cloudpickle.dumps((function, task))) for task in tasks)
        yield from map(pickle.loads, joblib.Parallel(self.n_jobs, max_nbytes=None)(calls))

    def __call__(self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> list[Any]:
        done = []
        with closing(self._results(function, tasks)) as results:
            for result in results:
                done.append(result)
                self.tick()
        return done
