"""Under random faults, every accepted packet is received, dropped or pending exactly once, in order."""

from itertools import pairwise
from operator import methodcaller

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

RATES = st.sampled_from([0, 0, 0.02, 0.3, 0.8, 1])
TIMES_S = st.integers(0, 2_000_000).map(lambda us: us / 1e6)
OUTAGES = st.fixed_dictionaries({"start_s": TIMES_S, "duration_s": st.floats(0.001, 1)})
FAULTS = {
    "queue_packets": st.integers(1, 40),
    "packet_error_rate": RATES,
    "burst_every_s": st.none() | st.floats(0.05, 2),
    "outages": st.lists(OUTAGES, max_size=3),
    "fades": st.lists(OUTAGES.map(lambda fade: fade | {"packet_error_rate": 0.9}), max_size=2),
}
RADIO = {
    "part": st.sampled_from(["ideal", "nrf52840", "esp32c6"]),
    "ack_error_rate": RATES,
    "supervision_timeout_s": st.sampled_from([0.7, 4]),
}
KINDS = [
    RADIO
    | {
        "phy": st.sampled_from(["1M", "2M", "coded-s2", "coded-s8"]),
        "interval_ms": st.sampled_from([7.5, 15, 60]),
        "ll_payload_bytes": st.integers(27, 251),
        "operation": st.sampled_from(["notify", "indicate"]),
        "peripheral_latency": st.integers(0, 4),
        "max_packets_per_event": st.none() | st.integers(1, 5),
        "command_bytes": st.integers(1, 300),
    },
    RADIO
    | {
        "kind": st.just("le-audio"),
        "burst_number": st.integers(1, 3),
        "subevents": st.integers(3, 8),
        "flush_timeout": st.integers(1, 10),
    },
    {"kind": st.just("uart")},
    {
        "kind": st.just("wifi"),
        "protocol": st.sampled_from(["tcp", "udp"]),
        "timeout_s": st.just(0.5),
        "connect_s": st.just(0.2),
        "delay_ms": st.sampled_from([0, 20]),
    },
]
LINKS = st.one_of(st.fixed_dictionaries(FAULTS | kind) for kind in KINDS)
CALLS = [
    methodcaller("disconnect"),
    methodcaller("advertise"),
    methodcaller("request_interval", 7.5),
    methodcaller("request_interval", 100, 2),
]


@settings(max_examples=150)
@given(
    keys=LINKS,
    seed=st.integers(0, 1000),
    size=st.integers(0, 300),
    resets_s=st.lists(st.tuples(TIMES_S, st.floats(0, 0.3)), max_size=2),
    commands_s=st.lists(TIMES_S, max_size=4),
    calls=st.lists(st.tuples(TIMES_S, st.sampled_from(CALLS)), max_size=5),
)
def test_every_accepted_packet_has_exactly_one_outcome(make_harness, keys, seed, size, resets_s, commands_s, calls):
    harness, delivered_commands = make_harness(seed, **keys), []
    link = harness.link
    for at_s, length_s in resets_s:
        harness.schedule_at(at_s, link.power_down).schedule_at(at_s + length_s, link.power_up)
    for at_s, call in calls:
        harness.schedule_at(at_s, lambda call=call: call(link))
    for index, at_s in enumerate(sorted(commands_s)):
        harness.schedule_at(at_s, lambda index=index: link.send_command(lambda: delivered_commands.append(index)))
    (harness.stream(size) if size else harness.saturate()).run(3)

    assert [packet for packet, *_ in harness.outcomes] + link.get_pending_packets() == harness.accepted
    assert len(link.get_pending_packets()) <= keys["queue_packets"]
    metrics = harness.metrics
    completed_count = metrics.packets_received + sum(metrics.packets_dropped.values())
    assert completed_count + metrics.packets_pending == len(harness.accepted)
    arrivals = [(packet, at_ns) for packet, cause, at_ns in harness.outcomes if cause is None]
    assert all(p.tag < p.received_ns <= at_ns < p.received_ns + 900_000 for p, at_ns in arrivals)
    confirmed_packets = [packet for packet, _ in harness.confirmed]
    assert confirmed_packets == list(filter(set(confirmed_packets).__contains__, harness.received))
    assert all(at_ns >= packet.received_ns for packet, at_ns in harness.confirmed)
    assert delivered_commands == list(range(len(delivered_commands)))
    assert [is_connected for is_connected, _ in harness.connection_changes] == [
        bool(n % 2) for n in range(len(harness.connection_changes))
    ]

    at_ns, current_ma = harness.steps
    assert np.all(np.diff(at_ns) >= 0)
    assert 0 <= current_ma.min() <= current_ma.max() <= harness.loads[0].peak_ma
    spans = [span for span in harness.trace.spans if span[0] != "link"]
    assert all(previous_span[3] <= next_span[2] for previous_span, next_span in pairwise(spans))
