"""Progress and tables. Users' text is printed as text, never as markup."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from torchdpp.cli.options import is_first_rank


def plain(text: object) -> str:
    return "".join(c if c.isprintable() else "?" for c in str(text))


def say(text: object) -> None:
    print(plain(text), flush=True)


@contextmanager
def saying_the_log() -> Iterator[None]:
    """For a command whose answer is what the library logs: that goes to standard output."""

    def is_left_to_the_log(record: logging.LogRecord) -> bool:
        if record.levelno == logging.INFO:
            for line in record.getMessage().splitlines():
                say(line)
        return record.levelno != logging.INFO

    log = logging.getLogger("torchdpp")
    log.addFilter(is_left_to_the_log)
    try:
        yield
    finally:
        log.removeFilter(is_left_to_the_log)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    grid = Table(box=None, pad_edge=False)
    for at, heading in enumerate(headings):
        grid.add_column(Text(plain(heading)), justify="right" if at else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(plain(cell)) for cell in row))
    Console().print(grid)


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, and a line for each quarter in a log."""
    console = Console(stderr=True, quiet=not is_first_rank())
    columns = (label, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    bar = Progress(*columns, console=console, transient=True)
    with bar if console.is_terminal else nullcontext():
        task, done = bar.add_task(label, total=total), 0

        def advance(count: int) -> None:
            nonlocal done
            quarter, done = 4 * done // max(total, 1), done + count
            bar.advance(task, count)
            if not console.is_terminal and 4 * done // max(total, 1) > quarter and total > 100:
                console.print(f"{label} {done:,}/{total:,}", highlight=False)

        yield advance
