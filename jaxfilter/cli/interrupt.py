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

_WRITE_TIMEOUT = 1.0  # seconds to wait for a chunk that is being stored
_DEADLINE = 1.8  # seconds, for the second thread to get the interpreter's lock
_SIGNAL, _ACKNOWLEDGE = bytes([signal.SIGINT]), b"\0"


def exit_on_interrupt(code: int) -> None:
    """Make Ctrl-C end the process at once with `code`. Call this before any thread starts."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return  # a shell's background job ignores it
    wakeup, listener = socket.socketpair()

    def end() -> None:
        temporary.clean_up(_WRITE_TIMEOUT)
        _restore_terminal()
        os._exit(code)  # an orderly exit would wait for the threads that compute

    def watch() -> None:
        with contextlib.suppress(OSError):  # the other end is closed at exit
            while received := listener.recv(1):
                if received == _SIGNAL:
                    listener.send(_ACKNOWLEDGE)
                    end()

    signal.signal(signal.SIGINT, lambda *_: None if temporary.is_writing() else end())
    wakeup.setblocking(False)
    signal.set_wakeup_fd(wakeup.fileno())
    atexit.register(wakeup.close)
    atexit.register(signal.set_wakeup_fd, -1)
    if hasattr(os, "fork"):
        with contextlib.suppress(OSError):  # no process to spare
            listener = _start_watchdog(wakeup, listener)
    threading.Thread(target=watch, daemon=True).start()


def _restore_terminal() -> None:
    """Show the cursor that a progress bar hid, bypassing `sys.stderr`, whose lock may be held."""
    with contextlib.suppress(OSError):
        if os.isatty(2):
            os.write(2, b"\x1b[?25h\n")


def _start_watchdog(wakeup: socket.socket, listener: socket.socket) -> socket.socket:
    """Fork a watchdog that relays signals, and kills this process if it does not acknowledge one.

    Some of SciPy's routines hold the interpreter's lock, so that no thread here can run. Returns
    the socket on which the relayed signals arrive.
    """
    parent, (ours, theirs) = os.getpid(), socket.socketpair()
    if child := os.fork():
        listener.close()
        theirs.close()
        atexit.register(_stop_watchdog, child)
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


def _stop_watchdog(child: int) -> None:
    """Kill and reap the watchdog."""
    with contextlib.suppress(OSError):
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
