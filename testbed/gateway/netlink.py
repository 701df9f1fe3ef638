"""Interfaces, qdiscs and filters over rtnetlink, with their options left as bytes.

pyroute2 decodes the options of only some qdiscs, and drops what it does not know. Putting a qdisc back as it
was needs the kernel's own bytes.
"""

import socket
import struct
from dataclasses import dataclass
from typing import NamedTuple

from testbed.errors import InputError
from testbed.kernel import rtnetlink
from testbed.kernel.rtnetlink import (
    CREATE,
    EXCLUSIVE,
    NESTED,
    REPLACE,
    number,
    pack_attributes,
    unpack_attributes,
)
from testbed.kernel.tc import HEADER, KIND, OPTIONS, QDISC, SIZE_TABLE, STATS, reports
from testbed.scenario.document import suggestion

_GET_LINK = 18
_LINK = struct.Struct("xxHi8x")
_LINK_MTU, _LINK_QUEUE_LENGTH = 4, 13


def _exchange(*requests: bytes) -> list[bytes]:
    with rtnetlink.RouteSocket() as route:
        return route.exchange(requests)


class Interface(NamedTuple):
    name: str
    ifindex: int
    hardware: int
    """ARPHRD_*"""
    mtu: int
    queue_length: int


def find_interface(name: str) -> Interface:
    try:
        index = socket.if_nametoindex(name)
    except (OSError, ValueError):
        names = [known for _, known in socket.if_nameindex()]
        raise InputError(f"there is no interface {name!r}; {suggestion(name, names)}") from None
    [reply] = _exchange(rtnetlink.request(_GET_LINK, 0, _LINK.pack(0, index)))
    facts = unpack_attributes(reply[_LINK.size :])
    hardware, _ = _LINK.unpack_from(reply)
    return Interface(name, index, hardware, number(facts[_LINK_MTU]), number(facts[_LINK_QUEUE_LENGTH]))


@dataclass(frozen=True)
class TcObject:
    """A qdisc, class or filter."""

    kind: str
    handle: int
    parent: int
    options: bytes = b""
    info: int = 0
    """A filter's priority and protocol."""
    statistics: bytes = b""
    has_size_table: bool = False


def dump(family: int, interface: Interface, parent: int = 0) -> list[TcObject]:
    with rtnetlink.RouteSocket() as route:
        found = reports(route, family, interface.ifindex, parent)
    return [
        TcObject(
            one.kind(),
            one.handle,
            one.parent,
            one.options(),
            one.info,
            one.attribute(STATS),
            bool(one.attribute(SIZE_TABLE)),
        )
        for one in found
        if one.ifindex == interface.ifindex
    ]


def _request(command: int, flags: int, interface: Interface, item: TcObject, options: bytes) -> bytes:
    attributes = {KIND: item.kind.encode() + b"\0"} | ({OPTIONS | NESTED: options} if options else {})
    body = HEADER.pack(interface.ifindex, item.handle, item.parent, item.info) + pack_attributes(attributes)
    return rtnetlink.request(command, flags, body)


def put(family: int, interface: Interface, item: TcObject, new_parent: TcObject | None = None) -> None:
    """Creates it, or else changes or replaces what is in its place.

    A qdisc to hold it is made in the same system call, so that kill -9 cannot leave that one behind alone.
    """
    first = [_request(QDISC, CREATE | EXCLUSIVE, interface, new_parent, b"")] if new_parent else []
    _exchange(*first, _request(family, CREATE | REPLACE, interface, item, item.options))


def remove(family: int, interface: Interface, item: TcObject) -> None:
    _exchange(_request(family + 1, 0, interface, item, b""))
