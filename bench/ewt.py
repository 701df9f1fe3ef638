"""EWT beside drop-tail, with real Linux senders. docs/performance.md has the method."""

import statistics
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from bench.ewt_trials import AT_ONCE, Case, Outcome, edge_retreats, play_all
from bench.figure import Figure
from testbed import Trial, keep_awake, load_scenario, run_trial

SEEDS = (1, 2, 3)
SENDERS = ("cubic", "bbr")
BLOATED = 1_500_000

# Each holds 2 MSS a flow, counting the buffer.
SMALL_PATHS = [
    *(Case(flows=flows, rtt=0.01, seconds=10) for flows in (2, 40)),
    *(Case(flows=flows, rtt=0.2) for flows in (2, 100)),
    Case(flows=10, rtt=0.1, seconds=15, far=True),
]
BLOATED_PATHS = [
    *(Case(flows=flows, rtt=0.01, seconds=10, buffer=BLOATED) for flows in (2, 100)),
    Case(flows=10, rtt=0.2, buffer=BLOATED),
]
LONE_FLOWS = [
    Case(rtt=rtt, buffer=buffer, size=size, starts=(0, 0), far=far)
    for rtt, buffer, size, far in (
        (0.01, 97_000, 10**7, False),
        (0.05, 97_000, 10**5, False),
        (0.05, 97_000, 5 * 10**6, False),
        (0.05, BLOATED, 5 * 10**6, True),
        (0.2, 97_000, 10**6, False),
        (0.2, BLOATED, 10**6, False),
        (0.2, BLOATED, 10**7, False),
    )
]

Runs = Sequence[Outcome]


def beside_drop_tail(cases: Sequence[Case]) -> Iterator[tuple[Case, Runs, Runs]]:
    """Each case with its outcomes for all seeds: with EWT, and without."""
    played = play_all(
        replace(case, mode=mode, seed=seed) for case in cases for seed in SEEDS for mode in (case.mode, "off")
    )
    for case in cases:
        ours, plain = (
            [played[replace(case, mode=m, seed=seed)] for seed in SEEDS] for m in (case.mode, "off")
        )
        yield case, ours, plain


def _mean(runs: Runs, figure: str) -> float:
    return statistics.fmean(getattr(run, figure) for run in runs)


def _doubts(ours: Runs, plain: Runs) -> str:
    suspect = sum(not run.trusted for run in (*ours, *plain))
    return f"; {suspect} of {len(ours) + len(plain)} trials suspect" if suspect else ""


def _dumbbell(seed: int) -> Trial:
    params = {"gateway": "ewt", "windows": "unscaled", "size": "5MB", "cross": "40s"}
    return run_trial(load_scenario("ewt-dumbbell-3", params), seed=seed)


def published_rule() -> Iterator[Figure]:
    """The thesis's dumbbell 3, with unscaled windows. docs/experiments.md has it beside its rivals."""
    with keep_awake(), ProcessPoolExecutor(AT_ONCE) as pool:
        trials = list(pool.map(_dumbbell, SEEDS))
    drops = sum(trial.link("bottleneck").dropped_queue for trial in trials)
    trusted = sum(trial.status == "trusted" for trial in trials)
    yield Figure("classic", f"{drops} drops; {trusted} of {len(trials)} trials trusted", "no loss", not drops)


def _long_flows(paths: Sequence[Case]) -> Iterator[Figure]:
    for case, ours, plain in beside_drop_tail([replace(path, cc=cc) for cc in SENDERS for path in paths]):
        drops = [sum(run.drops for run in runs) for runs in (ours, plain)]
        goodput = _mean(ours, "goodput") / _mean(plain, "goodput")
        jain, delay = ([_mean(runs, name) for runs in (ours, plain)] for name in ("jain", "p95_delay"))
        targets = {
            "99% fewer drops": drops[0] <= drops[1] / 100,
            "97% of the goodput": goodput >= 0.97,
            "Jain 0.95": jain[0] >= 0.95,
        } | ({"half the delay": delay[0] <= delay[1] / 2} if case.buffer == BLOATED else {})
        missed = [name for name, reached in targets.items() if not reached]
        text = (
            f"drops {drops[0]} against {drops[1]}, goodput {goodput:.1%}, Jain {jain[0]:.3f} against "
            f"{jain[1]:.3f}, p95 delay {delay[0] * 1000:.1f} ms against {delay[1] * 1000:.1f}"
        )
        yield Figure(str(case), text + _doubts(ours, plain), ", ".join(missed or targets), not missed)


def small_buffer() -> Iterator[Figure]:
    return _long_flows(SMALL_PATHS)


def bloated_buffer() -> Iterator[Figure]:
    return _long_flows(BLOATED_PATHS)


def lone_flow() -> Iterator[Figure]:
    for case, ours, plain in beside_drop_tail([replace(one, cc=cc) for cc in SENDERS for one in LONE_FLOWS]):
        tailored, alone = (_mean(runs, "mean_seconds") for runs in (ours, plain))
        text = f"{tailored:.3f} s against {alone:.3f}, {tailored / alone - 1:+.1%}" + _doubts(ours, plain)
        yield Figure(str(case), text, "at most 5% later", tailored <= 1.05 * alone)


def right_edge() -> Iterator[Figure]:
    """From a capture of what the senders receive."""
    for cc in SENDERS:
        case = Case(cc=cc, flows=10, seconds=5)
        retreats, acks = edge_retreats(case)
        yield Figure(str(case), f"moved back in {retreats} of {acks} ACKs", "never", acks > 0 == retreats)


BENCHMARKS = [published_rule, small_buffer, bloated_buffer, lone_flow, right_edge]
