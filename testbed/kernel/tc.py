"""Qdiscs, classes and filters, as the kernel reports them."""

import struct
from typing import NamedTuple

from testbed.kernel import rtnetlink
from testbed.kernel.rtnetlink import RouteSocket, number, unpack_attributes

QDISC, CLASS, FILTER = 36, 40, 44
"""Each is RTM_NEW*; RTM_DEL* and RTM_GET* follow it."""
ROOT = 0xFFFFFFFF
ETHERNET_HEADER = 14
"""A qdisc counts it in a packet's length."""
HEADER = struct.Struct("4xiIII")
KIND, OPTIONS, STATS, SIZE_TABLE = 1, 2, 3, 8

_STATISTICS = 7
_BASIC, _QUEUE, _OWN, _PACKETS64 = 1, 3, 4, 8


class Statistics(NamedTuple):
    packets: int
    bytes: int
    drops: int
    queue_packets: int
    queue_bytes: int


class Report:
    """One entry of a dump. Most are never looked into, so it is decoded only when asked."""

    def __init__(self, body: bytes) -> None:
        self._body = body
        self.ifindex, self.handle, self.parent, self.info = HEADER.unpack_from(body)

    def attribute(self, kind: int) -> bytes:
        return unpack_attributes(self._body[HEADER.size :]).get(kind, b"")

    def kind(self) -> str:
        return self.attribute(KIND).rstrip(b"\0").decode()

    def options(self) -> bytes:
        return self.attribute(OPTIONS)

    def own_statistics(self) -> bytes:
        return unpack_attributes(self.attribute(_STATISTICS)).get(_OWN, b"")

    def statistics(self) -> Statistics:
        parts = unpack_attributes(self.attribute(_STATISTICS))
        size, packets = struct.unpack_from("QI", parts[_BASIC])
        queue_packets, queue_bytes, drops = struct.unpack_from("3I", parts[_QUEUE])
        packets = number(parts[_PACKETS64], code="Q") if _PACKETS64 in parts else packets
        return Statistics(packets, size, drops, queue_packets, queue_bytes)


def reports(socket: RouteSocket, family: int, ifindex: int = 0, parent: int = 0) -> list[Report]:
    """Every qdisc in the socket's namespace, or one device's classes or filters."""
    request = rtnetlink.request(family + 2, rtnetlink.DUMP, HEADER.pack(ifindex, 0, parent, 0))
    return [Report(body) for body in socket.exchange([request])]


def dump(
    socket: RouteSocket, family: int, ifindex: int = 0, parent: int = 0
) -> dict[tuple[int, int], Report]:
    """The same, by ifindex and handle."""
    return {(report.ifindex, report.handle): report for report in reports(socket, family, ifindex, parent)}
