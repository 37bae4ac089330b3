"""Firmware control of a link: free queue slots, interval updates, disconnection and reconnection."""

import numpy as np
import pytest

from twin.core.errors import InputError

KINDS = ["ble", "le-audio", "uart", "wifi"]


def get_anchor_times_ms(harness, from_s=0):
    starts_ns = [span[2] for span in harness.trace.spans if span[1] == "connection event"]
    return np.array([at_ns / 1e6 for at_ns in starts_ns if at_ns >= from_s * 1e9])


@pytest.mark.parametrize("kind", KINDS)
def test_free_slots_equals_the_packets_that_send_accepts(make_harness, kind):
    harness = make_harness(kind=kind, queue_packets=5)
    assert [(harness.link.free_slots, harness.send(20)) for _ in range(6)] == [
        *((free_slots, True) for free_slots in (5, 4, 3, 2, 1)),
        (0, False),
    ]
    assert harness.run(1).link.free_slots == 5


def test_the_null_link_ignores_control_calls(make_harness):
    link = make_harness(kind="none").link
    link.request_interval(30)
    link.disconnect()
    link.advertise()
    assert (link.free_slots, link.connected) == (0, False)


@pytest.mark.parametrize(("kind", "sleep_ma"), [("ble", 0.003), ("le-audio", 0.003), ("uart", 0), ("wifi", 15)])
def test_a_link_sleeps_from_disconnect_to_advertise(make_harness, kind, sleep_ma):
    harness = make_harness(kind=kind).run(1)
    link = harness.link
    assert harness.send(20)
    link.disconnect()
    assert (link.connected, link.free_slots, harness.send(20)) == (False, 0, False)
    harness.run(10)
    assert harness.metrics.packets_dropped == {"terminated": 1}
    assert harness.metrics.disconnections == 0
    assert harness.measure_charge_uc(2, 10) == pytest.approx(8000 * sleep_ma)
    link.advertise()
    link.advertise()
    assert harness.run(15).send(20)
    link.advertise()
    assert len(harness.run(16).received) == 1
    assert [is_connected for is_connected, _ in harness.connection_changes] == [False, True]


@pytest.mark.parametrize("kind", KINDS)
def test_a_callback_can_disconnect_and_advertise(make_harness, kind):
    def restart_connection(_):
        harness.link.disconnect()
        harness.link.advertise()

    harness = make_harness(kind=kind)
    harness.callbacks.on_confirmed = restart_connection
    harness.stream(period_ms=200).run(10)
    assert len(harness.connection_changes) > 4
    assert [packet for packet, *_ in harness.outcomes] + harness.link.get_pending_packets() == harness.accepted


def test_disconnect_stops_advertising(make_harness):
    harness = make_harness(outages=[{"start_s": 0, "duration_s": 20}])
    harness.schedule_at(6, harness.link.disconnect).run(30)
    assert harness.measure_charge_uc(5, 6) > 50
    assert harness.measure_charge_uc(6, 30) == pytest.approx(24 * 3)


def test_an_update_takes_effect_at_its_instant(make_harness):
    harness = make_harness(interval_ms=20)
    harness.schedule_at(1, lambda: harness.link.request_interval(100)).run(3)
    anchors_ms = get_anchor_times_ms(harness, 1)
    # Two events for the request and the response, and six until the instant.
    assert list(np.diff(anchors_ms)[:10]) == pytest.approx([20] * 8 + [100] * 2)
    (request,) = harness.link.interval_requests
    assert (request.asked_s, request.granted_interval_ms) == (1, 100)
    assert request.answered_s == pytest.approx(anchors_ms[8] / 1000, abs=0.02)
    assert (harness.metrics.negotiated.interval_ms, harness.metrics.interval_updates) == (100, 1)


def test_a_repeated_interval_request_is_ignored(make_harness):
    harness = make_harness(interval_ms=20)
    for step_index in range(20):
        harness.schedule_at(step_index / 10, lambda: harness.link.request_interval(50))
    assert (harness.run(3).metrics.interval_updates, len(harness.link.interval_requests)) == (1, 1)


def test_a_requested_interval_is_diagnosed_and_persists_across_reconnection(make_harness):
    harness = make_harness(central="ios")
    harness.link.request_interval(600)
    finding = harness.stream(period_ms=80).run(2).findings["link-saturated"]
    assert (finding.fix, "firmware ask for an interval of 120" in finding.remedy) == ({}, True)
    harness.link.disconnect()
    harness.link.advertise()
    assert harness.run(6).metrics.negotiated.interval_ms == 600
    assert harness.metrics.interval_updates == 2


def test_an_interval_request_interrupts_peripheral_latency(make_harness):
    harness = make_harness(interval_ms=20, peripheral_latency=50)
    harness.schedule_at(0.1, lambda: harness.link.request_interval(30, 3)).run(3)
    assert set(np.diff(get_anchor_times_ms(harness, 1.5)).round()) == {120}


def test_a_rejected_request_leaves_the_interval_unchanged(make_harness):
    harness = make_harness(interval_ms=30, central={"refuses": True, "max_interval_ms": 50})
    harness.schedule_at(1, lambda: harness.link.request_interval(100)).run(3)
    assert set(np.diff(get_anchor_times_ms(harness)).round()) == {30}
    assert harness.link.interval_requests[0].refusal == "the interval must be 7.5 to 50 ms"
    assert harness.metrics.interval_refusals == 1


@pytest.mark.parametrize("request_", [(5, 0), (4005, 0), (30, -1), (1000, 20), (float("nan"), 0)])
def test_an_illegal_request_is_an_error(make_harness, request_):
    with pytest.raises(InputError, match="not legal in Bluetooth LE"):
        make_harness().link.request_interval(*request_)


@pytest.mark.parametrize("size", [255, 51])
def test_fade_loss_follows_a_constant_bit_error_rate(make_harness, size):
    fades = [{"start_s": 1, "duration_s": 3, "packet_error_rate": 0.6}]
    harness = make_harness(kind="uart", baud=2_000_000, fades=fades).stream(size, 2).run(5)
    lost_s = np.array([at_ns / 1e9 for _, cause, at_ns in harness.outcomes if cause])
    assert 1 <= lost_s.min() < lost_s.max() < 4
    assert len(lost_s) / 1500 == pytest.approx(1 - 0.4 ** (size / 255), abs=0.035)


def test_a_link_recovers_from_a_fade(make_harness):
    fades = [{"start_s": 1, "duration_s": 1, "packet_error_rate": 0.7}]
    arrivals_s = [p.received_ns / 1e9 for p in make_harness(fades=fades).saturate().run(3).received]
    count_before, count_during, count_after = np.histogram(arrivals_s, range(4))[0]
    assert count_during < 0.3 * count_before
    assert count_after == pytest.approx(count_before, rel=0.03)
