# G. Lampropoulos, UDT (UDP-Based Transfer Protocol), thesis, TEI of Epirus, 2006: figures I-5 and II-3.
description: UDT flows join a link one after another
params: {path: 100Mbit, controller: thesis, flows: 10, every: 1s, duration: 20s}
choices:
  path:
    100Mbit: {delay: 5ms}  # the thesis's figure cannot be read
    1Gbit: {delay: 50ms}
sweep:
  set: {flows: 5, duration: 15s}
  repeat: 5
  full:
    set: {path: [100Mbit, 1Gbit], controller: [thesis, native], flows: 10, every: 5s, duration: 100s}
nodes: [client, server]
links:
  - {name: wan, between: [client, server], rate: "${path}", delay: "${path.delay}", queue: 1bdp}
flows:
  - name: bulk
    from: client
    to: server
    protocol: udt
    controller: ${controller}
    count: ${flows}
    stagger: ${every}
    duration: ${duration}
