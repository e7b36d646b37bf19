"""What the commands print. Users' text is never read as markup or as terminal codes."""

import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

_OUT, _ERR = (
    Console(stderr=to_stderr, markup=False, highlight=False, emoji=False, soft_wrap=True) for to_stderr in (False, True)
)


def visible(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(text: str, *, error: bool = False) -> None:
    console = _ERR if error else _OUT
    console.print(visible(text).encode(console.encoding, "backslashreplace").decode(console.encoding))


@contextmanager
def say_warnings() -> Iterator[None]:
    """Print each distinct warning once, below what the block printed."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        say(f"  warning: {message}")


def progress_bar(shown: bool = True) -> Progress:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    return Progress(*columns, console=_ERR, transient=True, disable=not (shown and _ERR.is_terminal))


@contextmanager
def exit_on_bad_input() -> Iterator[None]:
    """Turn an error in the arguments into a message and exit status 2."""
    try:
        yield
    except (ValueError, OSError) as error:
        say(f"error: {error}", error=True)
        raise typer.Exit(2) from error


@contextmanager
def exit_on_interrupt(say_last: Callable[[], object]) -> Iterator[None]:
    """After Ctrl-C, or the SIGTERM of a job scheduler, say what was done and exit as a shell would report it."""
    received = signal.SIGINT

    def interrupt(*_: object) -> None:
        nonlocal received
        received = signal.SIGTERM
        raise KeyboardInterrupt

    def interrupt_again(ignored: "sys.UnraisableHookArgs") -> None:
        """Python drops an exception that is raised in a destructor, and the run would go on."""
        if ignored.exc_type is KeyboardInterrupt:
            threading.Timer(0.01, signal.raise_signal, [received]).start()
        else:
            earlier_hook(ignored)

    earlier_hook, sys.unraisablehook = sys.unraisablehook, interrupt_again
    may_handle = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGTERM, interrupt) if may_handle else None
    try:
        yield
    except KeyboardInterrupt:
        say_last()
        raise typer.Exit(128 + received) from None
    finally:
        sys.unraisablehook = earlier_hook
        if earlier is not None:
            signal.signal(signal.SIGTERM, earlier)
