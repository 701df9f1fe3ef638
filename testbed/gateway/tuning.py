"""From what was asked and what the queue is, to the program's settings."""

from dataclasses import dataclass

from testbed.errors import InputError
from testbed.gateway.layout import Settings
from testbed.scenario.tailoring import MODES, Ewt


@dataclass(frozen=True)
class Bottleneck:
    capacity: int | None
    """In bytes; None if the queue does not say."""
    rate: int | None = None
    """In bits per second."""
    mtu: int = 1500
    ethernet: bool = True
    overhead: int = 0
    """What the rate counts for each packet beyond the frame."""
    fed: bool = False
    """It is not a qdisc: its owner writes the backlog to the feed map."""


def settings_for(ewt: Ewt, queue: Bottleneck) -> Settings:
    try:
        buffer, usable, start = ewt.thresholds(queue.capacity, queue.rate, queue.mtu)
    except ValueError as error:
        raise InputError(str(error)) from None
    # adaptive and awm hold the queue at `start`: marking there would never stop.
    steered = ewt.mode in ("adaptive", "awm")
    return Settings(
        rate=(queue.rate or 0) // 8,
        buffer=buffer,
        usable=usable,
        start=start,
        mark_above=max(1, min(4 * start, (start + buffer) // 2) if steered else start),
        mtu=queue.mtu,
        overhead=queue.overhead,
        mode=MODES.index(ewt.mode),
        ecn=ewt.ecn,
        observe=ewt.observe,
        fed=queue.fed,
        ethernet=queue.ethernet,
    )
