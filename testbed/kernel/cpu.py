"""How the CPUs have spent their time since boot, in ticks."""

from pathlib import Path
from typing import NamedTuple


class Ticks(NamedTuple):
    total: int
    softirq: int
    stolen: int


def read_ticks() -> dict[int, Ticks]:
    rows = (line.split() for line in Path("/proc/stat").read_text().splitlines()[1:])
    return {
        int(row[0][3:]): Ticks(sum(map(int, row[1:9])), int(row[7]), int(row[8]))
        for row in rows
        if row[0].startswith("cpu")
    }
