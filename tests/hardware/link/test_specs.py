import pytest
from pydantic import ValidationError

from twin.hardware.link import BleSpec, CentralSpec, LeAudioSpec, NoLinkSpec, UartSpec, WifiSpec
from twin.hardware.part import load_built_in_parts

PARTS = load_built_in_parts()
SPECS = [
    UartSpec(),
    NoLinkSpec(),
    *(kind(part=name) for name in PARTS["radio"] for kind in (BleSpec, LeAudioSpec)),
    *(BleSpec(central=name) for name in PARTS["central"]),
    *(WifiSpec(part=name) for name in PARTS["wifi"]),
]


@pytest.mark.parametrize("spec", SPECS, ids=lambda spec: spec.kind)
def test_specs_round_trip_and_describe_their_keys(spec):
    assert type(spec).model_validate(spec.model_dump(mode="json")) == spec
    assert all(field.description for field in type(spec).model_fields.values())


@pytest.mark.parametrize(
    "keys",
    [
        {"mtu_bytes": 23},
        {"mtu_bytes": 517},
        {"ll_payload_bytes": 27},
        {"phy": "coded-s8"},
        {"interval_ms": 7.5},
        {"interval_ms": 1000},
        {"interval_ms": 4000},
        {"operation": "indicate"},
        {"peripheral_latency": 499},
        {"central": "ios"},
        {"kind": "le-audio", "phy": "1M"},
    ],
)
def test_a_single_override_is_compatible_with_the_defaults(make_harness, keys):
    harness = make_harness(**keys).stream(period_ms=500).run(20)
    assert harness.rejected_count == harness.metrics.disconnections == 0
    assert len(harness.received) >= 32


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        (BleSpec, {"interval_ms": 16}, "Use 15 or 16.25"),
        (BleSpec, {"interval_ms": 100, "supervision_timeout_s": 0.2}, "must be over twice"),
        (BleSpec, {"interval_ms": 4000, "peripheral_latency": 4}, "Shorten the silence"),
        (BleSpec, {"mtu_bytes": 23, "value_bytes": 21}, "over the 20 bytes"),
        (BleSpec, {"central": "iso"}, "Did you mean 'ios'"),
        (BleSpec, {"part": "nrf52840", "tx_power_dbm": 20}, "outside the -40 to 8 dBm"),
        (BleSpec, {"outages": [{"start_s": 0, "duration_s": 2, "every_s": 1}]}, "never ends"),
        (CentralSpec, {"min_interval_ms": 50, "max_interval_ms": 30}, "Swap them"),
        (LeAudioSpec, {"subevents": 20}, "overrun iso_interval_ms=10"),
        (LeAudioSpec, {"burst_number": 4}, "Raise subevents"),
    ],
)
def test_invalid_settings_are_rejected_with_a_remedy(kind, keys, words):
    with pytest.raises(ValidationError, match=words):
        kind(**keys)
