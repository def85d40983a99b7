"""Ending a command at once on Ctrl-C.

Python runs a signal's handler only between the main thread's bytecodes, and a compiled call may
last minutes. But it writes to its wakeup socket at once, so a second thread can end the process.
"""

import atexit
import contextlib
import os
import select
import signal
import socket
import threading

from jaxfilter.runtime.caching import temporary

_PATIENCE = 1.0  # seconds, for a chunk that is being stored
_DEADLINE = 1.8  # seconds, for the second thread to get the interpreter's lock
_SIGNAL, _RECEIPT = bytes([signal.SIGINT]), b"\0"


def exit_on_interrupt(code: int) -> None:
    """Call it before any thread starts."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return  # a shell's background job ignores it
    wakeup, listener = socket.socketpair()

    def end() -> None:
        temporary.clean_up(_PATIENCE)
        _restore_terminal()
        os._exit(code)  # an orderly exit would wait for the threads that compute

    def watch() -> None:
        with contextlib.suppress(OSError):  # the other end is closed at exit
            while received := listener.recv(1):
                if received == _SIGNAL:
                    listener.send(_RECEIPT)
                    end()

    signal.signal(signal.SIGINT, lambda *_: None if temporary.is_writing() else end())
    wakeup.setblocking(False)
    signal.set_wakeup_fd(wakeup.fileno())
    atexit.register(wakeup.close)
    atexit.register(signal.set_wakeup_fd, -1)
    if hasattr(os, "fork"):
        with contextlib.suppress(OSError):  # no process to spare
            listener = _through_watchdog(wakeup, listener)
    threading.Thread(target=watch, daemon=True).start()


def _restore_terminal() -> None:
    """A progress bar hides the cursor. Another thread may hold the lock of `sys.stderr`."""
    with contextlib.suppress(OSError):
        if os.isatty(2):
            os.write(2, b"\x1b[?25h\n")


def _through_watchdog(wakeup: socket.socket, listener: socket.socket) -> socket.socket:
    """A small process passes the signal on, and kills this one if no receipt comes.

    Some of SciPy's routines keep the interpreter's lock, and no thread can run meanwhile.
    """
    parent, (ours, theirs) = os.getpid(), socket.socketpair()
    if child := os.fork():
        listener.close()
        theirs.close()
        atexit.register(_dismiss, child)
        return ours
    try:
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        wakeup.close()
        ours.close()
        while received := listener.recv(1):  # empty once the parent has ended
            theirs.send(received)
            is_stuck = received == _SIGNAL and not select.select([theirs], [], [], _DEADLINE)[0]
            if is_stuck and os.getppid() == parent:
                _restore_terminal()
                os.kill(parent, signal.SIGKILL)
    finally:
        os._exit(0)


def _dismiss(child: int) -> None:
    with contextlib.suppress(OSError):
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
