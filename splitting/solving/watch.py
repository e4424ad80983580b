"""What a person at the prompt sees and does: the progress bar and Ctrl-C."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm.auto import tqdm
import contextlib
import math
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType

# A run shorter than this shows no bar.
_PATIENCE = 2.0


class Keyboard:
    """Whether Ctrl-C has been pressed."""

    pressed = False


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[Keyboard]:
    """Note the first Ctrl-C instead of raising it, so that a sweep can end. A second one raises."""
    keyboard = Keyboard()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield keyboard
        return

    def note(number: int, frame: FrameType | None) -> None:
        if keyboard.pressed:
            raise KeyboardInterrupt
        keyboard.pressed = True

    signal.signal(signal.SIGINT, note)
    try:
        yield keyboard
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class Progress:
    """A tqdm bar: always, never or, for None, on a long run in a terminal or notebook."""

    def __init__(self, wanted: bool | None, total: int | None) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._next = 0.0 if wanted else _PATIENCE if wanted is None and watched else math.inf
        self._total, self._keep = total, bool(wanted)
        self._bar: tqdm | None = None

    def show(self, iteration: int, residual: float, seconds: float, *, last: bool = False) -> None:
        if seconds < self._next and not (last and self._bar is not None):
            return
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self._total, initial=iteration, desc="solve", leave=self._keep)
        if math.isfinite(residual):
            self._bar.set_postfix_str(f"residual {residual:.2e}", refresh=False)
        self._bar.update(iteration - self._bar.n)
        self._next = seconds + 0.1

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
