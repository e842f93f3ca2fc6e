"""``disp=True``: a bar on a terminal, and plain lines elsewhere. Both go to stderr."""

import importlib.util
import sys
import time

from expmip._base._limits import NO_BUDGET
from expmip._base._status import Standing

# Plain lines thin out as a run goes on: one comes when the time has grown by this factor.
_LINE_GROWTH = 1.25
_LINE_SECONDS = (1.0, 600.0)


class Progress:
    def __init__(self, budget: int) -> None:
        self._started = self._next_line = time.monotonic()
        self._bar = None
        self._last_line = ""
        self._stream = sys.stderr
        if self._stream and self._stream.isatty() and importlib.util.find_spec("tqdm"):
            from tqdm import tqdm

            total = budget if budget < NO_BUDGET else None
            self._bar = tqdm(total=total, unit=" evals", miniters=0, dynamic_ncols=True)

    def show(self, nfev: int, standing: Standing, last: bool = False) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(str(standing), refresh=False)
            self._bar.update(nfev - self._bar.n)
            return
        now, line = time.monotonic(), f"{nfev} evaluations, {standing}"
        if self._stream and nfev and line != self._last_line and (last or now >= self._next_line):
            elapsed, (least, most) = now - self._started, _LINE_SECONDS
            print(f"{elapsed:8.1f} s  {line}", file=self._stream, flush=True)
            self._next_line = now + min(max((_LINE_GROWTH - 1) * elapsed, least), most)
            self._last_line = line

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
