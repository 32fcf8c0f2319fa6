"""The progress bar."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jax import Array
    from tqdm import tqdm as Bar


class _Bar:
    """A progress bar that opens at the first report and closes at the last.

    Compiled code can only report, and has no other way to open or close it.
    """

    def __init__(self) -> None:
        self.bar: Bar | None = None

    def __call__(self, fraction: Array | float) -> None:
        if self.bar is None:
            from tqdm.auto import tqdm  # on first use, since in a notebook importing it may warn

            self.bar = tqdm(total=100, bar_format="{l_bar}{bar}| {elapsed}<{remaining}")
        self.bar.update(int(100 * fraction) - self.bar.n)
        if fraction >= 1:
            self.close()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None


show_progress = _Bar()
