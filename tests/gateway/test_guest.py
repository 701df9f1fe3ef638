"""The prebuilt object on Debian's kernels. Python is slow there, so these use no scapy."""

import socket
from concurrent.futures import ThreadPoolExecutor

from testbed.gateway import attachment, netlink, queues, shaper
from testbed.gateway.attach import Request, attach
from testbed.gateway.status import status
from testbed.kernel import tc
from testbed.scenario.tailoring import Ewt
from tests.gateway.hosts import new_host

ADDRESS = ("192.0.2.2", 5001)
DATA = bytes(range(256)) * 2000


def upload(host, server):
    with server.entered():
        listener = socket.create_server(ADDRESS)
    with (
        listener,
        host.entered(),
        socket.create_connection(ADDRESS, timeout=60) as near,
        ThreadPoolExecutor() as pool,
    ):
        sending = pool.submit(near.sendall, DATA)
        with listener.accept()[0] as far, far.makefile("rb") as file:
            assert file.read(len(DATA)) == DATA
        sending.result()


def test_stock_kernels_tailor_and_get_their_qdiscs_back(guest_kernel):
    with new_host() as host, new_host() as server, host.entered():
        host.sh(f"""
            ip link add wan type veth peer name eth0 netns {server.path.name}
            ip address add 192.0.2.1/24 dev wan; ip link set wan up
            tc qdisc add dev wan root handle 7: fq_codel limit 500 target 7ms noecn
        """)
        server.sh("ip address add 192.0.2.2/24 dev eth0; ip link set eth0 up")
        before = host.qdiscs("wan")
        # From 0 on, classic lowers a window only if it reads a backlog from the qdisc.
        plan = attach("wan", Request(Ewt("classic", buffer=100_000, start=0), 20 * 10**6, max_flows=1024))
        assert plan.hook == {"6.1": "clsact", "6.12": "tcx"}[guest_kernel]
        upload(host, server)
        assert status("wan")["interfaces"][0]["counters"]["tailored"] > 20

        attach("wan", Request(Ewt("adaptive", ecn=True)))
        upload(host, server)
        [facts] = status("wan")["interfaces"]
        assert (facts["counters"]["connections"], facts["counters"]["failed"], facts["warnings"]) == (
            2,
            0,
            [],
        )
        assert attachment.detach("wan")
        assert host.qdiscs("wan") == before


def test_each_kind_of_qdisc_is_put_back_with_its_options(guest_kernel):
    setups = [
        "cake bandwidth 9mbit rtt 50ms besteffort",
        "fq limit 77 maxrate 3mbit",
        "codel limit 9 target 3ms",
        "pie limit 99 target 9ms",
        "prio bands 4",
    ]
    with new_host() as host, host.entered():
        host.sh("ip link add wan type veth; ip link set wan up")
        interface = netlink.find_interface("wan")
        seen = []
        for setup in setups:
            host.sh(f"tc qdisc replace dev wan root {setup}")
            before = netlink.dump(tc.QDISC, interface)
            queue = queues.read_bottleneck(interface, before)
            seen.append((queue.capacity, queue.rate))
            saved = shaper.describe_for_restoring(interface, before)
            shaper.install(interface, shaper.token_bucket(interface, 10**6, None))
            shaper.restore(interface, saved)
            after = netlink.dump(tc.QDISC, interface)
            assert [(one.kind, one.handle, one.options) for one in after] == [
                (one.kind, one.handle, one.options) for one in before
            ]
    assert seen == [(None, 9 * 10**6), (77 * 1514, None), (9 * 1514, None), (99 * 1514, None), (None, None)]
