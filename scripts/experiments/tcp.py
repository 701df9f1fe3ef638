"""Fernández Hernández's claims for Vegas and Westwood."""

from collections.abc import Callable

from scripts.experiments.claims import MBIT, PLAIN, Claim, Comparison, Experiment
from scripts.experiments.quantities import Quantity, average, each, metric, ratio

STACKS = ("thesis", "linux")
_GOODPUT = metric("bulk", "goodput_bps")


def _sweep(param: str, points: list[str], gains: dict[str, float]) -> Experiment:
    def goodput(cc: str, stack: str) -> Callable[[str], Quantity]:
        return lambda point: each(_GOODPUT, cc=cc, stack=stack, **{param: point})

    def gain(cc: str, stack: str) -> Quantity:
        return average([ratio(goodput(cc, stack)(point), goodput("reno", stack)(point)) for point in points])

    claims = [
        Claim(f"`{cc}` over Reno, `stack={stack}`", f"{published:.2f}", gain(cc, stack), PLAIN, least=1)
        for stack in STACKS
        for cc, published in gains.items()
    ]
    columns = {f"{cc}, {stack}": (goodput(cc, stack), MBIT) for stack in STACKS for cc in ("reno", *gains)}
    shortened = "4 of the 7 points; a transfer is stopped after 8 s"
    return Experiment(f"vegas-westwood-{param}", shortened, 4, claims, Comparison(param, columns))


EXPERIMENTS = [
    _sweep("delay", ["1ms", "5ms", "20ms", "100ms"], {"vegas-thesis": 1.30, "westwood": 1.15}),
    _sweep("loss", ["0.1%", "0.5%", "2%", "5%"], {"vegas-thesis": 1.21, "westwood": 1.09}),
]
