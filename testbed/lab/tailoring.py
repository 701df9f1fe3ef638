"""Puts EWT and the user's own bcc programs on a lab's links, and keeps EWT tuned to their queues."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from testbed.errors import InputError
from testbed.gateway import attachment, bcc_compiler, hooks, layout, netlink
from testbed.gateway.attach import Request, attach
from testbed.gateway.tables import Tables
from testbed.gateway.tuning import Bottleneck, settings_for
from testbed.kernel.namespaces import Namespace
from testbed.kernel.tc import ETHERNET_HEADER
from testbed.links.base import Backend, Counters
from testbed.links.wire.backend import WireBackend
from testbed.scenario.attachments import files_under
from testbed.scenario.model import WAYS, Direction, Link, Shape
from testbed.scenario.tailoring import Ewt

MAX_FLOWS = 16_384

_OFF = Ewt("off")


def _shapes(links: Mapping[str, Link]) -> dict[Direction, Shape]:
    return {Direction(name, way): link.shape(way) for name, link in links.items() for way in WAYS}


def _acting(shape: Shape) -> Ewt | None:
    return shape.ewt if shape.ewt and shape.ewt.acts and shape.queue and shape.rate else None


class Tailoring:
    """A direction gets the program only once it needs it, so `mode: off` is plain drop-tail."""

    def __init__(self, emulator: Backend, links: Callable[[], Mapping[str, Link]]) -> None:
        self._emulator = emulator
        self._scenario = emulator.site.scenario
        self._links = links

    def _node_end(self, direction: Direction) -> tuple[Namespace, str]:
        port = self._emulator.site.ports[direction]
        return port.node, port.node_interface

    def _place(self, direction: Direction) -> tuple[Namespace, str]:
        return self._emulator.queue_place(direction) or self._node_end(direction)

    def _queue_of(self, direction: Direction) -> tuple[str, str]:
        """A radio station has one queue for all its links on a medium."""
        link = self._scenario.links[direction.link]
        return (f"medium {link.medium}", link.sender(direction.way)) if link.medium else direction

    def _bottleneck(self, direction: Direction, shape: Shape) -> Bottleneck:
        link = self._scenario.links[direction.link]
        rate_varies = link.medium or (shape.trace and shape.trace.mean_rate)
        return Bottleneck(
            shape.queue.capacity_bytes(link.mtu) if shape.queue and _acting(shape) else 2 * link.mtu,
            None if rate_varies else shape.rate,
            link.mtu,
            overhead=shape.overhead - ETHERNET_HEADER,
            fed=self._emulator.queue_place(direction) is None,
        )

    def _find(self, direction: Direction) -> Tables | None:
        namespace, interface = self._place(direction)
        with namespace.entered():
            found = attachment.find(netlink.find_interface(interface))
        return found.tables if found else None

    @cached_property
    def _tables(self) -> dict[Direction, Tables]:
        asked = [
            direction
            for direction, now in _shapes(self._links()).items()
            if any(shape.ewt for shape in (now, *self._scenario.shapes_over_time(direction)))
        ]
        return {direction: tables for direction in asked if (tables := self._find(direction))}

    @contextmanager
    def _written_out(self, names: Iterable[str]) -> Iterator[Path]:
        """The scenario's copies of its files: the originals may be gone, as when a result is run again."""
        with tempfile.TemporaryDirectory() as folder:
            for name in names:
                Path(folder, Path(name).name).write_text(self._scenario.document.files[name])
            yield Path(folder)

    def _attach(self, direction: Direction, shape: Shape, code: Ewt, known: dict[Direction, Tables]) -> None:
        """With the loader and source of `code`, which may belong to a later shape."""
        queue, own_queue = self._bottleneck(direction, shape), self._queue_of(direction)
        sibling = next(
            (tables for other, tables in known.items() if self._queue_of(other) == own_queue), None
        )
        namespace, interface = self._place(direction)
        sources = files_under(code.source, self._scenario.document.files) if code.source else []
        with self._written_out(sources) as copy, namespace.entered():
            source = str(copy) if sources else code.source
            ewt = replace(_acting(shape) or _OFF, loader=code.loader, source=source)
            attach(interface, Request(ewt, max_flows=MAX_FLOWS, queue=queue, sibling=sibling))
            tables = known[direction] = attachment.require(interface).tables
        if not sibling and queue.fed and isinstance(self._emulator, WireBackend):
            self._emulator.share_backlog(direction, tables.feed.descriptor, layout.Feed.backlog.offset)

    def _attach_own_program(self, direction: Direction, name: str) -> None:
        with self._written_out([name]) as copy:
            programs = bcc_compiler.load_classifiers(copy / Path(name).name, hooks.SIDES, {}, name)
        if not programs:
            raise InputError(f"{name} must define a function called egress or ingress")
        namespace, interface_name = self._node_end(direction)
        with namespace.entered():
            interface = netlink.find_interface(interface_name)
            for side, program in programs.items():
                hooks.add(interface, side, program, hooks.choose(interface, "auto"), first=False)

    def start(self) -> None:
        known: dict[Direction, Tables] = {}
        for direction in self._scenario.directions():
            shapes = self._scenario.shapes_over_time(direction)
            if code := next(filter(None, map(_acting, shapes)), None):
                self._attach(direction, shapes[0], code, known)
            if shapes[0].bcc:
                self._attach_own_program(direction, shapes[0].bcc)

    def retune(self, direction: Direction, shape: Shape) -> None:
        """Quick, and safe from any thread: it enters no namespace once `counters` has been called."""
        if tables := self._tables.get(direction):
            tables.configure(settings_for(_acting(shape) or _OFF, self._bottleneck(direction, shape)))

    def reshape(self, before: Mapping[str, Link], after: Mapping[str, Link]) -> None:
        old = _shapes(before)
        self.close()  # another process may have attached some since
        for direction, shape in _shapes(after).items():
            ewt, was = _acting(shape), _acting(old[direction])
            if ewt and (not was or (ewt.loader, ewt.source) != (was.loader, was.source)):
                self._attach(direction, shape, ewt, self._tables)
            else:
                self.retune(direction, shape)

    def counters(self) -> dict[Direction, dict[str, int]]:
        return {direction: tables.counters() for direction, tables in self._tables.items()}

    def with_marks(self, counters: Mapping[Direction, Counters]) -> dict[Direction, Counters]:
        return dict(counters) | {
            direction: replace(counters[direction], marked=counters[direction].marked + own["marked"])
            for direction, own in self.counters().items()
        }

    def close(self) -> None:
        """Lets go of the maps; they are looked up again when next needed."""
        self.__dict__.pop("_tables", None)
