"""Progress on standard error: a bar in a terminal, else a line for each evaluation."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from kqjax.storage.checkpoint import Record


@contextlib.contextmanager
def show(record: Record, enabled: bool) -> Iterator[Callable[[], None]]:
    """Gives a function to call whenever ``record`` has moved on."""
    console = Console(stderr=True, force_jupyter=False, quiet=not enabled, highlight=False)
    columns = (
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}"),
    )
    total = record.settings["steps"]
    with Progress(
        *columns, console=console, transient=True, disable=not (enabled and console.is_terminal)
    ) as bar:
        task = bar.add_task("compiling", total=total, completed=record.step)

        def update() -> None:
            text = "training"
            if record.latest:
                returns, orders = (
                    np.median(record.latest[name]) for name in ("eval_return", "model_order")
                )
                text = f"median return {returns:.1f}, order {orders:.0f}"
                if not console.is_terminal and record.metrics["step"][0, -1] == record.step:
                    console.print(f"step {record.step}/{total}: {text}")
            bar.update(task, completed=record.step, description=text)

        yield update
