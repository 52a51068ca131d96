"""Messages and progress, on standard error."""

import shutil
import sys
import time

from .._display import printable


def note(text: str) -> None:
    clear = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(clear + printable(text), file=sys.stderr, flush=True)


def clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}".removeprefix("0:")


class Progress:
    """A bar on a terminal; elsewhere a plain line now and then. Short stages show nothing."""

    def __init__(self, stage: str, total: int) -> None:
        self.stage, self.total, self.done = stage, total, 0
        self._start = self._shown = time.monotonic()
        self._terminal, self._pace = sys.stderr.isatty(), 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def left(self) -> float | None:
        """Seconds to go, at the pace up to the last advance: work may arrive in bursts."""
        return max(self._pace * self.total - self.elapsed, 0) if self.done else None

    def update(self, done: int) -> None:
        if done > self.done:
            self._pace = self.elapsed / done
        self.done, now = done, time.monotonic()
        pause = 0.2 if self._terminal else 2 if self._shown == self._start else 15
        if now - self._shown < pause or done >= self.total:
            return
        self._shown = now
        left = f"{clock(self.elapsed)} so far" if self.left is None else f"{clock(self.left)} left"
        if not self._terminal:
            note(f"{self.stage}: {done}/{self.total}, {left}")
            return
        filled = 24 * done // self.total
        line = f"{self.stage} [{'#' * filled}{'.' * (24 - filled)}] {done}/{self.total}, {left}"
        width = shutil.get_terminal_size().columns - 1
        print(f"\r\x1b[K{line[:width]}", end="", file=sys.stderr, flush=True)

    def advance(self) -> None:
        self.update(self.done + 1)
        if self.done == self.total:
            self.close()

    def close(self) -> None:
        if self.elapsed >= 1:
            note(f"{self.stage}: {self.done}/{self.total} in {clock(self.elapsed)}")
        elif self._terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
