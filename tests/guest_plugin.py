"""Runs tests marked `guest` inside a guest kernel, and reports them as if they had run here.

Each kernel boots once for all its tests, on the virtual clock, where the host's load cannot be felt. Guests
run beside the tests that need no root, at the lowest priority, and end before a lab needs the CPU.
"""

import io
import json
import multiprocessing
import os
import shlex
import signal
import sys

import pytest

from scripts.guest import machine
from scripts.guest.host import GuestError, UnavailableError

KERNELS = ("6.1", "6.12")
RUNNING_KERNEL = os.environ.get("TESTBED_GUEST")
BOOT_LIMIT_SECONDS = 1500
REPORT_DESCRIPTOR = 3
_BOOTS = pytest.StashKey[dict]()


@pytest.fixture(params=[pytest.param(kernel, marks=pytest.mark.guest(kernel)) for kernel in KERNELS])
def guest_kernel(request):
    """Runs the test once in each kernel."""
    return request.param


def _kernel_of(item):
    marker = item.get_closest_marker("guest")
    return marker and (marker.args[0] if marker.args else KERNELS[0])


def _turn(item):
    return 1 if _kernel_of(item) else 2 if item.get_closest_marker("root") else 0


class _Reporter:
    def __init__(self, config):
        self.config = config

    def pytest_runtest_logreport(self, report):
        data = self.config.hook.pytest_report_to_serializable(config=self.config, report=report)
        with open(REPORT_DESCRIPTOR, "w", closefd=False) as stream:
            print(json.dumps(data, default=str), file=stream)


def pytest_configure(config):
    config.addinivalue_line("markers", f"guest(kernel='{KERNELS[0]}'): runs as root in that guest kernel")
    if RUNNING_KERNEL and os.environ.get("TESTBED_GUEST_REPORTS"):
        config.pluginmanager.register(_Reporter(config))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    for item in filter(_kernel_of, items):
        if not RUNNING_KERNEL:
            item.add_marker(pytest.mark.timeout(0), append=False)  # the guest's own pytest keeps the time
        elif _kernel_of(item) != RUNNING_KERNEL:
            item.add_marker(pytest.mark.skip(f"this guest runs {RUNNING_KERNEL}"))
    items.sort(key=_turn)


def _boot(kernel, node_ids):
    """The reports that came back, and the outcome and explanation for any test without one."""
    settings = "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 TESTBED_GUEST_REPORTS=1"
    command = f"{settings} pytest -q -p pytest_timeout -p no:cacheprovider {shlex.join(node_ids)}"
    output, reports = io.BytesIO(), io.BytesIO()
    try:
        status = machine.run(
            command, kernel, output, output, report=reports, clock="virtual", timeout=BOOT_LIMIT_SECONDS
        )
        problem = f"pytest in the guest ended with status {status} before it finished this test"
    except GuestError as error:
        if isinstance(error, UnavailableError) and not os.environ.get("CI"):
            return [], "skipped", (__file__, 0, str(error))
        problem = str(error)
    whole_lines = reports.getvalue().split(b"\n")[:-1]
    explanation = f"{problem}\n{output.getvalue().decode(errors='replace')[-5000:]}"
    return [json.loads(line) for line in whole_lines], "failed", explanation


def _stand_back():
    os.nice(19)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that the guest is ended too


def _start_boots(session):
    """In processes, since tests patch this one's environment and count its threads."""
    node_ids = {}
    for item in filter(_kernel_of, session.items):
        node_ids.setdefault(_kernel_of(item), []).append(item.nodeid)
    if not node_ids:
        return {}
    pool = multiprocessing.get_context("fork").Pool(len(node_ids), _stand_back)
    session.config.add_cleanup(pool.terminate)
    boots = {kernel: pool.apply_async(_boot, (kernel, ids)) for kernel, ids in node_ids.items()}
    pool.close()
    return boots


def _revived(config, data):
    report = config.hook.pytest_report_from_serializable(config=config, data=data)
    if isinstance(report.longrepr, list):  # the reason for a skip, which JSON made a list
        report.longrepr = tuple(report.longrepr)
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item):
    if not RUNNING_KERNEL and _BOOTS not in item.session.stash:
        item.session.stash[_BOOTS] = _start_boots(item.session)
    if RUNNING_KERNEL or not _kernel_of(item):
        return None
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    returned, outcome, explanation = item.session.stash[_BOOTS][_kernel_of(item)].get(2 * BOOT_LIMIT_SECONDS)
    reports = [_revived(item.config, data) for data in returned if data["nodeid"] == item.nodeid]
    if not any(report.when == "teardown" for report in reports):
        reports = [pytest.TestReport(item.nodeid, item.location, {}, outcome, explanation, "call")]
    for report in reports:
        item.ihook.pytest_runtest_logreport(report=report)
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True
