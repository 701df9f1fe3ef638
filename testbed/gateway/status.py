"""What an attachment is doing, as the JSON of `testbed ewt status`. That is a stored format."""

import heapq
import ipaddress
import socket
import time
from collections.abc import Iterator
from typing import Any

from testbed.errors import InputError
from testbed.gateway import hooks, layout, netlink, queues, shaper
from testbed.gateway.attachment import Attachment, find, require
from testbed.kernel import tc
from testbed.scenario.tailoring import MODES

FORMAT = 1
COARSE_SCALE = 11
"""From this window scale on, one step of the window field is more than a segment."""


def describe_settings(settings: layout.Settings) -> dict[str, Any]:
    return {
        "mode": MODES[settings.mode],
        "ecn": bool(settings.ecn),
        "observe": bool(settings.observe),
        "buffer_bytes": settings.buffer,
        "usable_bytes": settings.usable,
        "start_bytes": settings.start,
        "mark_above_bytes": settings.mark_above,
        "rate_bps": settings.rate * 8 or None,
    }


def _endpoint(address: bytes, port: int) -> str:
    parsed = ipaddress.IPv6Address(address)
    return f"{parsed.ipv4_mapped or f'[{parsed}]'}:{port}"


def _describe_flow(raw_key: bytes, flow: layout.Flow) -> dict[str, Any]:
    key = layout.FlowKey.from_buffer_copy(raw_key)
    return {
        "sender": _endpoint(bytes(key.sender), key.sender_port),
        "receiver": _endpoint(bytes(key.receiver), key.receiver_port),
        "acked_bytes": flow.acked,
        "window_bytes": flow.offered,
        "receiver_window_bytes": flow.field_in << flow.scale,
        "window_scale": flow.scale,
        "mss": flow.mss,
        "handshake_rtt_s": flow.rtt_us / 1e6,
        "idle_s": max(0, time.monotonic_ns() - flow.acked_ns) / 1e9,
    }


def _warnings(attachment: Attachment, qdiscs: list[netlink.TcObject]) -> Iterator[str]:
    interface, settings = attachment.interface, attachment.tables.settings()
    if len(attachment.hooked) < len(hooks.SIDES):
        yield "only one of the two programs is attached: attach again"
    if any(hooks.has_earlier_filter(interface, hooked) for hooked in attachment.hooked.values()):
        yield "another filter runs first, and EWT never sees the packets that it accepts"
    if settings.fed:
        return
    try:
        queue = queues.read_bottleneck(interface, qdiscs)
    except InputError as error:
        yield str(error)
        return
    if (queue.rate or 0) // 8 != settings.rate or (queue.capacity or settings.buffer) < settings.buffer:
        yield "the qdisc has changed since EWT was attached: attach again"


def describe(attachment: Attachment, most_flows: int) -> dict[str, Any]:
    tables = attachment.tables
    settings = tables.settings()
    qdiscs = netlink.dump(tc.QDISC, attachment.interface)
    root = queues.root_of(qdiscs)
    backlog, drops = queues.backlog_and_drops(root)
    flows = [(key, layout.Flow.from_buffer_copy(value)) for key, value in tables.flows.items()]
    # Those that moved data in the last two seconds or so come first, the largest of them on top.
    recently = time.monotonic_ns() - 2 * 10**9
    busiest = heapq.nlargest(most_flows, flows, key=lambda item: (item[1].acked_ns > recently, item[1].acked))
    return {
        "interface": attachment.interface.name,
        **describe_settings(settings),
        "hook": attachment.hook,
        "loader": attachment.record.loader,
        "qdisc": None if settings.fed else root.kind,
        "shaped": shaper.is_ours(root),
        "backlog_bytes": layout.Feed.from_buffer_copy(tables.feed.read()).backlog
        if settings.fed
        else backlog,
        "queue_drops": None if settings.fed else drops,
        "tracked_flows": len(flows),
        "coarse_flows": sum(flow.scale >= COARSE_SCALE for _, flow in flows),
        "max_flows": tables.flows.capacity,
        "counters": tables.counters(),
        "flows": [_describe_flow(*item) for item in busiest],
        "warnings": list(_warnings(attachment, qdiscs)),
    }


def status(name: str | None = None, most_flows: int = 0) -> dict[str, Any]:
    """Of one interface, or of all that have EWT."""
    if name is None:
        found = [find(netlink.find_interface(each)) for _, each in socket.if_nameindex()]
    else:
        found = [require(name)]
    return {"format": FORMAT, "interfaces": [describe(one, most_flows) for one in found if one]}
