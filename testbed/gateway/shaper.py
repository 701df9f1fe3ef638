"""`--shape`: a token bucket of our own as the root qdisc, and the way back to what was there."""

import errno
import struct
from collections.abc import Sequence
from typing import Any

from testbed.errors import InputError, TestbedError
from testbed.gateway import netlink, queues
from testbed.gateway.netlink import Interface, TcObject
from testbed.kernel import tc
from testbed.kernel.rtnetlink import number, pack_attributes, unpack_attributes

HANDLE = 0x0E37 << 16
BUFFER_SECONDS = 0.1
LEAST_BUFFER_PACKETS = 20
BURST_SECONDS = 0.001

_HOOK_QDISCS = ("clsact", "ingress")
# Those whose dumped options recreate them, and that have no classes to be made by hand.
_RESTORABLE = {"bfifo", "pfifo", "pfifo_head_drop", "pfifo_fast", "noqueue", "mq", "prio", "tbf"}
_RESTORABLE |= {"cake", "codel", "fq", "fq_codel", "pie"}
_CODEL_TIMES = {"codel": (1, 3, 5), "fq_codel": (1, 3, 7)}  # target, interval and ce_threshold
_LINK_LAYER_ETHERNET = 1


def is_ours(qdisc: TcObject) -> bool:
    return (qdisc.kind, qdisc.handle) == ("tbf", HANDLE)


def token_bucket(interface: Interface, rate: int, buffer: int | None) -> TcObject:
    frame, byte_rate = queues.largest_frame(interface), rate // 8
    if buffer is None:
        buffer = max(round(byte_rate * BUFFER_SECONDS), LEAST_BUFFER_PACKETS * frame)
    # A small burst makes tbf cut aggregates into single packets.
    burst = max(round(byte_rate * BURST_SECONDS), 2 * frame)
    narrow_rate, limit = min(byte_rate, 2**32 - 1), min(buffer, 2**32 - 1)
    options = {
        queues.TBF_PARAMETERS: struct.pack("xB6xI12xI8x", _LINK_LAYER_ETHERNET, narrow_rate, limit),
        queues.TBF_RATE64: struct.pack("Q", byte_rate),
        queues.TBF_BURST: struct.pack("I", burst),
    }
    return TcObject("tbf", HANDLE, tc.ROOT, pack_attributes(options))


def install(interface: Interface, bucket: TcObject) -> None:
    try:
        netlink.put(tc.QDISC, interface, bucket)
    except OSError as error:
        advice = ": sudo modprobe sch_tbf" if error.errno == errno.ENOENT else ""
        raise TestbedError(f"cannot shape {interface.name} ({error.strerror}){advice}") from None


def _depth(qdisc: TcObject, by_major: dict[int, TcObject]) -> int:
    above = by_major.get(qdisc.parent >> 16)
    return 1 + _depth(above, by_major) if above else 0


def _options(qdisc: TcObject) -> bytes:
    """CoDel rounds a time down when it is set and again when it is dumped; a microsecond more undoes that."""
    if qdisc.kind not in _CODEL_TIMES:
        return qdisc.options
    options = unpack_attributes(qdisc.options)
    for time in options.keys() & _CODEL_TIMES[qdisc.kind]:
        options[time] = struct.pack("I", number(options[time]) + 1)
    return pack_attributes(options)


def describe_for_restoring(interface: Interface, qdiscs: Sequence[TcObject]) -> list[dict[str, Any]]:
    """The qdiscs that somebody added, parents first. The kernel's defaults return by themselves."""
    added = {qdisc.handle >> 16: qdisc for qdisc in qdiscs if qdisc.handle and qdisc.kind not in _HOOK_QDISCS}
    for qdisc in added.values():
        filters = netlink.dump(tc.FILTER, interface, qdisc.handle)
        if qdisc.kind not in _RESTORABLE or qdisc.has_size_table or filters:
            raise InputError(
                f"{interface.name} has a {qdisc.kind} qdisc that detach could not put back as it is: "
                "attach without --shape to use its queue, or remove it first"
            )
    return [
        {"kind": qdisc.kind, "handle": qdisc.handle, "parent": qdisc.parent, "options": _options(qdisc).hex()}
        for qdisc in sorted(added.values(), key=lambda qdisc: _depth(qdisc, added))
    ]


def saved_qdiscs(saved: Sequence[dict[str, Any]]) -> list[TcObject]:
    return [
        TcObject(one["kind"], one["handle"], one["parent"], bytes.fromhex(one["options"])) for one in saved
    ]


def restore(interface: Interface, saved: Sequence[dict[str, Any]]) -> None:
    """Does nothing if somebody has replaced our shaper: theirs stays."""
    if not is_ours(root := queues.root_of(netlink.dump(tc.QDISC, interface))):
        return
    qdiscs = saved_qdiscs(saved)
    if queues.root_of(qdiscs) not in qdiscs:
        netlink.remove(tc.QDISC, interface, root)
    for qdisc in qdiscs:
        netlink.put(tc.QDISC, interface, qdisc)
