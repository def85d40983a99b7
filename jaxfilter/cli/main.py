"""The entry point of the command line: process set-up and exit codes.

Slow imports wait until Ctrl-C is handled.
"""

import atexit
import gc
import io
import os
import sys

from jaxfilter.cli.interrupt import exit_on_interrupt


def run(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input prints one message and exits with 1, and misused flags with 2."""
    import typer

    from jaxfilter.cli.app import app
    from jaxfilter.cli.output import printable
    from jaxfilter.errors import JaxfilterError

    try:
        app(arguments, prog_name="jaxfilter")
    except (JaxfilterError, OSError, MemoryError) as error:
        message = printable(str(error) or "There is not enough memory.", as_flags=True)
        typer.echo(f"Error: {message}", err=True)
        sys.exit(1)


def main() -> None:
    """Set up interrupts, output streams, garbage collection and the cache, then run the command."""
    exit_on_interrupt(0 if sys.argv[1:2] == ["explore"] else 130)  # Ctrl-C is how explore ends
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy code page lacks most letters
            stream.reconfigure(errors="backslashreplace")
    # Imports and tracing make millions of objects that stay, and each collection walks them all.
    gc.set_threshold(200_000, 50, 100)
    atexit.register(gc.freeze)
    if sys.argv[1:] and not {"--help", "--version"}.intersection(sys.argv):
        import importlib.metadata

        # This release logs a false alarm about the processor whenever it loads from the cache.
        if importlib.metadata.version("jaxlib") == "0.10.0":
            os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
        from jaxfilter.runtime.caching.folder import use_cache  # and with it JAX

        use_cache()
    run()
