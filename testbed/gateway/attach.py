"""Puts EWT on an interface, or retunes it there. Everything is checked and loaded before anything changes."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Literal

from testbed.errors import InputError
from testbed.gateway import hooks, netlink, programs, queues, shaper
from testbed.gateway.attachment import Attachment, Record, find, one_at_a_time
from testbed.gateway.layout import LAYOUT, Settings
from testbed.gateway.netlink import Interface, TcObject
from testbed.gateway.tables import DEFAULT_MAX_FLOWS, Tables
from testbed.gateway.tuning import Bottleneck, settings_for
from testbed.kernel import tc
from testbed.kernel.bpf import Program
from testbed.scenario.tailoring import Ewt


@dataclass(frozen=True)
class Request:
    ewt: Ewt
    shape: int | Literal["off"] | None = None
    """Bits per second. None keeps the shaper of an earlier attachment."""
    hook: str = "auto"
    max_flows: int | None = None
    queue: Bottleneck | None = None
    """Given when the interface's qdisc does not describe the queue."""
    sibling: Tables | None = None
    """Of another interface whose packets wait in the same queue."""


@dataclass(frozen=True)
class Plan:
    interface: Interface
    before: Attachment | None
    hook: str
    settings: Settings
    record: Record
    replaced_qdisc: str
    was_shaped: bool
    bucket: TcObject | None
    """The shaper to install or change."""
    unshape: bool


def _hook(interface: Interface, asked: str, before: Attachment | None) -> str:
    if before and asked not in ("auto", before.hook):
        raise InputError(f"EWT is on {interface.name} under {before.hook}: detach it to change the hook")
    return before.hook if before else hooks.choose(interface, asked)


def _bucket(interface: Interface, request: Request, qdiscs: Sequence[TcObject]) -> TcObject | None:
    rate = request.shape
    if rate is None and request.ewt.buffer is not None and shaper.is_ours(queues.root_of(qdiscs)):
        rate = queues.read_bottleneck(interface, qdiscs).rate
    return shaper.token_bucket(interface, rate, request.ewt.buffer) if isinstance(rate, int) else None


def _plan(interface: Interface, request: Request) -> Plan:
    before = find(interface)
    hook = _hook(interface, request.hook, before)
    qdiscs = netlink.dump(tc.QDISC, interface)
    root = queues.root_of(qdiscs)
    was_shaped = shaper.is_ours(root)
    bucket = _bucket(interface, request, qdiscs)
    saved = before.record.qdiscs_before if before and was_shaped else []
    if bucket and not was_shaped:
        saved = shaper.describe_for_restoring(interface, qdiscs)
    unshape = request.shape == "off" and was_shaped
    if unshape and not saved:
        raise InputError(
            f"{interface.name} had no qdisc of its own before it was shaped: detach, then attach"
        )
    afterwards = [bucket] if bucket else shaper.saved_qdiscs(saved) if unshape else qdiscs
    settings = settings_for(request.ewt, request.queue or queues.read_bottleneck(interface, afterwards))
    made_clsact = before.record.made_clsact if before else hook == "clsact" and hooks.lacks_clsact(interface)
    record = Record(request.ewt.loader, made_clsact, saved)
    return Plan(interface, before, hook, settings, record, root.kind, was_shaped, bucket, unshape)


def _tables(before: Attachment | None, request: Request) -> Tables:
    if before is None or before.record.layout != LAYOUT:
        return Tables.create(request.max_flows or DEFAULT_MAX_FLOWS, request.sibling)
    if request.max_flows not in (None, (capacity := before.tables.flows.capacity)):
        raise InputError(f"the table holds {capacity} flows, and resizing would lose them: detach first")
    return before.tables


def _carry_out(plan: Plan, tables: Tables, loaded: dict[str, Program]) -> None:
    interface = plan.interface
    with ExitStack() as undo:
        undo.callback(tables.configure, tables.settings())
        tables.configure(plan.settings)
        if plan.record.made_clsact:
            undo.callback(hooks.remove_clsact_if_empty, interface)
        for side, program in loaded.items():
            if plan.before and (old := plan.before.hooked.get(side)):
                undo.callback(hooks.swap, interface, hooks.swap(interface, old, program), old.program)
            else:
                undo.callback(hooks.remove, interface, hooks.add(interface, side, program, plan.hook))
        # Last, so that the record of the old qdiscs is in place before they go.
        if plan.bucket:
            shaper.install(interface, plan.bucket)
        elif plan.unshape:
            shaper.restore(interface, plan.record.qdiscs_before)
        undo.pop_all()


def attach(name: str, request: Request, dry_run: bool = False) -> Plan:
    """A dry run stops once the kernel has accepted the programs."""
    with one_at_a_time():
        plan = _plan(netlink.find_interface(name), request)
        tables = _tables(plan.before, request)
        loaded = programs.load(request.ewt, tables)
        # Every map, since the compiler leaves out one that an edited rule no longer uses.
        for holder in (plan.record.as_map(), *tables.maps.values()):
            for program in loaded.values():
                program.keep(holder)
        if not dry_run:
            _carry_out(plan, tables, loaded)
        return plan
