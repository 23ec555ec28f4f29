"""The progress bar of a local or remote fit."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sidefill.schemas.progress import Progress

ProgressReporter = Callable[[Progress], None]


@contextmanager
def show_progress(enabled: bool | None) -> Iterator[ProgressReporter]:
    """If `enabled` is None, show the bar only in a terminal or a notebook."""
    if enabled is None:
        enabled = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not enabled:  # Even a disabled bar creates a multiprocessing lock, which starts a process.
        yield lambda _: None
        return
    from tqdm import tqdm

    layout = "{desc:<18}{percentage:3.0f}% |{bar:30}| {elapsed}{postfix}"
    with tqdm(total=1, bar_format=layout, leave=False, miniters=0) as bar:

        def update_bar(progress: Progress) -> None:
            seconds = progress.seconds_left
            bar.set_description_str(progress.stage, refresh=False)
            bar.set_postfix_str(f"about {seconds:.0f} s left" if seconds else "", refresh=False)
            bar.n = progress.fraction
            bar.update(0)

        yield update_bar
