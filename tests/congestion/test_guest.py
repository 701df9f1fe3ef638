"""Our variants on Debian's kernels, beside those kernels' own modules. Add `-rP` to see the figures.

Python is slow there, so the paths are plain netem, and the kernel alone moves the data.
"""

import socket
import struct
import subprocess
import time
from contextlib import ExitStack
from statistics import fmean

import pytest
from pytest import approx

from testbed.kernel.congestion import available, kernel_has
from testbed.kernel.namespaces import throwaway_namespace
from testbed.lab import congestion
from testbed.scenario.congestion import VARIANTS, module_for

RATE, RTT, SECONDS, SAMPLES = 4_000_000, 0.04, 5, 25
WARM_UP_SECONDS = 2
"""A connection's first IP identifier is random, and so is the point in slow start of its first loss."""
PACKET_SECONDS = 1514 * 8 / RATE
SO_SNDBUFFORCE, SO_RCVBUFFORCE = 32, 33
RTT_AND_BYTES_ACKED = struct.Struct("=68x I 48x Q")


def lay_paths(lossy):
    """One for each port from 1 on. Loss goes by the IP identifier, so that every path gets the same share."""
    links = ["link set lo up mtu 1500 gso_max_segs 1"]
    queues = ["qdisc add dev lo ingress"]
    for port, loses in enumerate(lossy, 1):
        links.append(f"link add path{port} up type ifb")
        queues.append(f"qdisc add dev path{port} root netem rate {RATE} delay {RTT}s limit 35")
        match = f"filter add dev lo ingress protocol ip prio 1 u32 match ip dport {port} 0xffff"
        if loses:  # full-sized packets only, which spares the handshake
            queues.append(f"{match} match u16 0x400 0x400 at 2 match u16 0 0x3f at 4 action drop")
        queues.append(f"{match} action mirred egress redirect dev path{port}")
    for tool, lines in (("ip", links), ("tc", queues)):
        subprocess.run([tool, "-batch", "-"], input="\n".join(lines) + "\n", text=True, check=True)


def connected(cleanup, port, name):
    listener = cleanup.enter_context(socket.create_server(("127.0.0.1", port)))
    listener.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 25)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, 1 << 24)  # or unread data delays the ACKs
    sender = cleanup.enter_context(socket.socket())
    sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
    sender.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 1 << 25)
    sender.connect(listener.getsockname())
    return sender


def play(flows, seconds):
    """For each (kernel name, lossy): its goodput, and how many packets it kept queued."""
    with throwaway_namespace(), ExitStack() as cleanup:
        lay_paths([lossy for _, lossy in flows])
        senders = [connected(cleanup, port, name) for port, (name, _) in enumerate(flows, 1)]
        data = bytes(RATE // 8 * (WARM_UP_SECONDS + seconds + 1))
        for sender in senders:
            sender.sendall(data)

        def sample():
            asked = (socket.IPPROTO_TCP, socket.TCP_INFO, RTT_AND_BYTES_ACKED.size)
            return [RTT_AND_BYTES_ACKED.unpack(sender.getsockopt(*asked)) for sender in senders]

        time.sleep(WARM_UP_SECONDS)
        began, samples = time.monotonic(), [sample()]
        for _ in range(SAMPLES):
            time.sleep(seconds / SAMPLES)
            samples.append(sample())
        elapsed = time.monotonic() - began
    return [
        (
            (own[-1][1] - own[0][1]) * 8 / elapsed,
            (fmean(rtt for rtt, _ in own) / 1e6 - RTT) / PACKET_SECONDS - 1,
        )
        for own in zip(*samples, strict=True)
    ]


@pytest.fixture
def names(tmp_path):
    congestion.acquire(VARIANTS, tmp_path)
    yield congestion.names_for(tmp_path)
    congestion.release(tmp_path)
    assert not [name for name in available() if name.startswith("tb_")]


def test_ours_track_the_modules_and_the_rest_carry_data(guest_kernel, names):
    cases = [(variant, lossy) for variant in ("vegas", "westwood+", "veno") for lossy in (False, True)]
    others = [variant for variant in VARIANTS if not VARIANTS[variant].module]
    theirs = [(module_for(f"kernel/{variant}"), lossy) for variant, lossy in cases]
    assert all(kernel_has(name) for name, _ in theirs)
    ours = [(names[variant], lossy) for variant, lossy in cases]
    figures = play(ours + theirs + [(names[variant], True) for variant in others], SECONDS)

    pairs = list(zip(cases, figures, figures[len(cases) :], strict=False))
    for case, (goodput, queued), (its_goodput, its_queued) in pairs:
        print(
            *case, f"{goodput / 1e6:.2f} {its_goodput / 1e6:.2f} Mbit/s, {queued:.1f} {its_queued:.1f} queued"
        )
    for case, (goodput, queued), (its_goodput, its_queued) in pairs:
        assert goodput == approx(its_goodput, rel=0.15), case
        assert queued == approx(its_queued, rel=0.25, abs=2), case
    assert all(goodput > RATE / 10 for goodput, _ in figures)
