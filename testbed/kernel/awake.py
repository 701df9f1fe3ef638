"""Keeps CPUs from sleeping. A hypervisor can take milliseconds to wake one, and packets wait meanwhile."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from testbed.errors import TestbedError

# It also ends by itself, so that kill -9 leaves nothing behind.
_SPIN = "import os, sys\nowner = int(sys.argv[1])\nwhile os.getppid() == owner: pass"
_LOWEST_PRIORITY = "19"


def _spin_on(cpu: int, stack: ExitStack) -> None:
    command = [sys.executable, "-I", "-S", "-c", _SPIN, str(os.getpid())]
    spinner = stack.enter_context(
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, start_new_session=True)
    )
    stack.callback(_end, spinner)
    os.sched_setaffinity(spinner.pid, {cpu})
    os.sched_setscheduler(spinner.pid, os.SCHED_IDLE, os.sched_param(0))
    with suppress(OSError):  # where sessions are scheduled as groups, only the group's priority counts
        Path(f"/proc/{spinner.pid}/autogroup").write_text(_LOWEST_PRIORITY)


def _end(spinner: subprocess.Popen[bytes]) -> None:
    spinner.kill()
    with suppress(OSError):  # else it waits for an idle CPU to exit on
        os.sched_setscheduler(spinner.pid, os.SCHED_OTHER, os.sched_param(0))


@contextmanager
def keep_awake() -> Iterator[None]:
    """Fills the idle time of every CPU that this process may use. Any other work goes first."""
    with ExitStack() as stack:
        try:
            for cpu in os.sched_getaffinity(0):
                _spin_on(cpu, stack)
        except OSError as error:
            raise TestbedError(f"cannot keep the CPUs awake: {error.strerror}") from None
        yield
