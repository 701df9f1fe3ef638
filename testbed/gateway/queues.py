"""Reads what an interface's queue is from its qdiscs."""

from collections.abc import Sequence

from testbed.errors import InputError
from testbed.gateway import netlink
from testbed.gateway.netlink import Interface, TcObject
from testbed.gateway.tuning import Bottleneck
from testbed.kernel import tc
from testbed.kernel.rtnetlink import number, unpack_attributes
from testbed.kernel.tc import ETHERNET_HEADER

_ETHERNET_HARDWARE = (1, 772)  # Ethernet and loopback
_BARE_IP_HARDWARE = (512, 519, 0xFFFE)  # PPP, raw IP, and none: tun and WireGuard
_UNREADABLE = {
    "noop": "is down",
    "noqueue": "has no queue (noqueue)",
    "pfifo_fast": "counts its queue for each CPU apart (pfifo_fast)",
    "netem": "counts delayed packets as queued (netem)",
} | {kind: f"has a queue for each transmit ring ({kind})" for kind in ("mq", "mqprio", "taprio")}
_PACKET_LIMIT_ATTRIBUTES = {"fq_codel": 2, "codel": 2, "pie": 2, "fq": 1, "fq_pie": 1}
TBF_PARAMETERS, TBF_RATE64, TBF_BURST = 1, 4, 6
_HTB_PARAMETERS, _HTB_CEIL64, _CAKE_RATE64, _RED_PARAMETERS = 1, 7, 2, 1


def has_ethernet_header(interface: Interface) -> bool:
    if interface.hardware not in (*_ETHERNET_HARDWARE, *_BARE_IP_HARDWARE):
        raise InputError(f"{interface.name} carries neither Ethernet nor bare IP (type {interface.hardware})")
    return interface.hardware in _ETHERNET_HARDWARE


def largest_frame(interface: Interface) -> int:
    return interface.mtu + ETHERNET_HEADER * has_ethernet_header(interface)


def root_of(qdiscs: Sequence[TcObject]) -> TcObject:
    return next((qdisc for qdisc in qdiscs if qdisc.parent == tc.ROOT), TcObject("noop", 0, tc.ROOT))


def _own_capacity(qdisc: TcObject, frame: int) -> int | None:
    if qdisc.kind in ("bfifo", "pfifo", "pfifo_head_drop"):
        return number(qdisc.options) * (1 if qdisc.kind == "bfifo" else frame)
    if qdisc.kind == "tbf":
        return number(unpack_attributes(qdisc.options)[TBF_PARAMETERS], 24)
    if qdisc.kind == "red":
        return number(unpack_attributes(qdisc.options)[_RED_PARAMETERS])
    if qdisc.kind in _PACKET_LIMIT_ATTRIBUTES:
        return number(unpack_attributes(qdisc.options)[_PACKET_LIMIT_ATTRIBUTES[qdisc.kind]]) * frame
    return None


def _bits_per_second(holder: TcObject, wide: int, narrow: int = 0, at: int = 0) -> int | None:
    """A rate that needs more than 32 bits is in an attribute of its own."""
    options = unpack_attributes(holder.options)
    return 8 * (number(options[wide], code="Q") if wide in options else number(options[narrow], at)) or None


def _capacity_and_rate(interface: Interface, qdiscs: Sequence[TcObject]) -> tuple[int | None, int | None]:
    root, frame = root_of(qdiscs), largest_frame(interface)
    leaves = [qdisc for qdisc in qdiscs if qdisc is not root and qdisc.parent >> 16 == root.handle >> 16]
    capacity = _own_capacity(leaves[0] if len(leaves) == 1 else root, frame)
    if root.kind == "tbf":
        return capacity, _bits_per_second(root, TBF_RATE64, TBF_PARAMETERS, 8)
    if root.kind == "cake":
        return None, _bits_per_second(root, _CAKE_RATE64)
    if root.kind == "htb":
        classes = [one for one in netlink.dump(tc.CLASS, interface) if one.kind == "htb"]
        tops = [one for one in classes if one.parent == tc.ROOT]
        if len(classes) == 1 and not leaves:
            capacity = interface.queue_length * frame
        return capacity, _bits_per_second(tops[0], _HTB_CEIL64, _HTB_PARAMETERS, 20) if len(
            tops
        ) == 1 else None
    return capacity, None


def read_bottleneck(interface: Interface, qdiscs: Sequence[TcObject]) -> Bottleneck:
    if problem := _UNREADABLE.get(root_of(qdiscs).kind):
        raise InputError(
            f"{interface.name} {problem}, so there is no backlog to read: "
            "use --shape RATE, a little under the line's rate, to give it a queue"
        )
    return Bottleneck(*_capacity_and_rate(interface, qdiscs), interface.mtu, has_ethernet_header(interface))


def backlog_and_drops(qdisc: TcObject) -> tuple[int, int]:
    """From struct tc_stats."""
    return (number(qdisc.statistics, 32), number(qdisc.statistics, 12)) if qdisc.statistics else (0, 0)
