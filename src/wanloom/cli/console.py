"""Output to the terminal. Users' names are printed as they are, never read as markup."""

import contextlib
import json
import time
from collections.abc import Iterable, Iterator, Sequence

import typer
from rich import progress as bars
from rich.console import Console

from wanloom.errors import WanloomError
from wanloom.progress import Progress

_REDRAW_S = 0.25
MAX_LINES_SHOWN = 20


def say(lines: Iterable[str | None], style: str | None = None, *, to_stderr: bool = False) -> None:
    console = Console(stderr=to_stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
    for line in filter(None, lines):
        console.print(line, style=style)


def say_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table with text in its first column and numbers in the others. No cell is cut to fit the terminal."""
    depth = max(heading.count("\n") for heading in headings)
    head = zip(*(("\n" * (depth - each.count("\n")) + each).split("\n") for each in headings), strict=True)
    cells = [*head, *rows]
    first, *others = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]).rstrip() for row in cells]
    say(lines[: depth + 1], "bold")
    say(lines[depth + 1 :])


def say_json(document: object) -> None:
    typer.echo(json.dumps(document, indent=2))


def shortened(lines: Sequence[str], most: int, rest: str = "") -> list[str]:
    more = len(lines) - most
    return [*lines[:most], f"... and {more:,} more{rest}"] if more > 1 else list(lines)


@contextlib.contextmanager
def reporting_errors(*, as_json: bool) -> Iterator[None]:
    """Print wanloom's own errors without a traceback, and leave with their exit status."""
    try:
        yield
    except WanloomError as error:
        lines = str(error).split("\n")
        say(shortened(lines, 50), "red", to_stderr=True)
        if as_json:
            say_json({"ok": False, "errors": lines})
        raise typer.Exit(error.exit_status) from None


@contextlib.contextmanager
def showing_progress() -> Iterator[Progress]:
    """Show progress on standard error: a bar on a terminal, and elsewhere one line for each long stage."""
    console = Console(stderr=True)
    columns = (bars.TextColumn("{task.description}", markup=False), bars.BarColumn(), bars.MofNCompleteColumn())
    with bars.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, auto_refresh=False
    ) as bar:
        task, current, due = bar.add_task("Reading", total=None), "", 0.0

        def update(stage: str, done: int, total: int) -> None:
            nonlocal current, due
            if stage != current and not console.is_terminal and total > 10:
                say([f"{stage} ..."], to_stderr=True)
            # Drawn here and not by a thread, as a process that has threads can't fork.
            if stage != current or time.monotonic() > due:
                current, due = stage, time.monotonic() + _REDRAW_S
                bar.update(task, description=stage, completed=done, total=total, refresh=True)

        yield update
