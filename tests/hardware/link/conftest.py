import numpy as np
import pytest
from pydantic import TypeAdapter

from twin.core.clock import MS, SECOND, Clock, to_ns
from twin.core.random import RandomStreams
from twin.core.trace import Trace
from twin.diagnostics.link import check_link_run
from twin.diagnostics.link.link_run import LinkRun
from twin.hardware.link import LinkCallbacks, LinkSpec, Packet
from twin.hardware.load import Load
from twin.simulation.record import LinkRecord

LINK_SPEC_ADAPTER = TypeAdapter(LinkSpec)


class LinkHarness:
    """Test harness: a link, a packet sender, and a log of the link's callbacks."""

    def __init__(self, seed=1, mcu=None, **keys):
        self.mcu = mcu
        self.spec = LINK_SPEC_ADAPTER.validate_python({"kind": "ble"} | keys)
        self.clock, self.trace, self.loads = Clock(), Trace(), []
        self.accepted, self.outcomes, self.confirmed, self.connection_changes, self.cycles = [], [], [], [], []
        self.rejected_count = 0
        self.offered_kbps = 0.0
        self.callbacks = LinkCallbacks(
            on_received=lambda packet: self.outcomes.append((packet, None, self.clock.now)),
            on_dropped=lambda packet, cause: self.outcomes.append((packet, cause, self.clock.now)),
            on_confirmed=lambda packet: self.confirmed.append((packet, self.clock.now)),
            on_connection_change=lambda is_connected: self.connection_changes.append((is_connected, self.clock.now)),
            charge_cycles=self.cycles.append,
        )
        self.link = self.spec.build_link(
            self.clock, RandomStreams(seed), self.trace, self._create_load, self.callbacks, mcu
        )

    def _create_load(self, name, peak_ma, on_chip=False):
        self.loads.append(Load(name, peak_ma))
        return self.loads[-1]

    def send(self, size):
        packet = Packet(bytes(size), self.clock.now)
        if is_accepted := self.link.send(packet):
            self.accepted.append(packet)
        return is_accepted

    def schedule_at(self, time_s, action):
        self.clock.call_later(to_ns(time_s, SECOND) - self.clock.now, lambda _: action())
        return self

    def saturate(self):
        def fill():
            while self.send(self.link.value_bytes):
                pass

        self.callbacks.on_slot_free = fill
        fill()
        return self

    def stream(self, size=42, period_ms=10):
        """Send `size` bytes every `period_ms`, split into packets. Rejected packets are counted and not retried."""

        def send_frame(_):
            max_payload_bytes = self.link.max_payload_bytes
            for start in range(0, size, max_payload_bytes):
                self.rejected_count += not self.send(min(max_payload_bytes, size - start))
            self.clock.call_later(to_ns(period_ms, MS), send_frame)

        self.offered_kbps = 8 * size / period_ms
        send_frame(None)
        return self

    def run(self, until_s):
        self.clock.run(to_ns(until_s, SECOND))
        return self

    @property
    def received(self):
        return [packet for packet, cause, _ in self.outcomes if cause is None]

    @property
    def metrics(self):
        return self.link.compute_metrics(self.clock.now)

    @property
    def findings(self):
        now_ns = self.clock.now
        link = LinkRecord.from_link(self.link, now_ns)
        run = LinkRun(self.spec, link, now_ns, now_ns, self.offered_kbps, self.rejected_count, self.mcu)
        return {finding.code: finding for finding in check_link_run(run)}

    @property
    def steps(self):
        return np.reshape(self.loads[0].steps, (-1, 2)).T

    def measure_charge_uc(self, from_s, to_s):
        at_ns, current_ma = self.steps
        edges_ns = np.clip(np.append(at_ns, np.inf), from_s * 1e9, to_s * 1e9)
        return np.diff(edges_ns) @ current_ma * 1e-6


@pytest.fixture(scope="session")
def make_harness():
    return LinkHarness
