"""Air time and header sizes of Bluetooth LE (Core Specification, vol 6 part B)."""

from typing import Literal

from twin.core.clock import US

Phy = Literal["1M", "2M", "coded-s2", "coded-s8"]
PHYS_BY_SPEED: tuple[Phy, ...] = ("coded-s8", "coded-s2", "1M", "2M")

IFS_NS = 150 * US
MIC_BYTES = 4
L2CAP_HEADER_BYTES = 4
ATT_HEADER_BYTES = 3
HEADER_BYTES = L2CAP_HEADER_BYTES + ATT_HEADER_BYTES
CONFIRMATION_BYTES = L2CAP_HEADER_BYTES + 1
MAX_VALUE_BYTES = 512
MIN_LL_PAYLOAD_BYTES = 27
MAX_LL_PAYLOAD_BYTES = 251
INTERVAL_UNIT_MS = 1.25


def compute_air_time_ns(phy: Phy, payload_bytes: int, encrypted: bool = False) -> int:
    """Return the air time of a link-layer packet with `payload_bytes`. An empty packet has no MIC."""
    total_bytes = payload_bytes + (MIC_BYTES if encrypted and payload_bytes else 0)
    if phy == "1M":
        return 8 * (10 + total_bytes) * US
    if phy == "2M":
        return 4 * (11 + total_bytes) * US
    # The preamble, address and coding indicator take 376 µs; header, CRC and tail are 43 bits.
    return (376 + (2 if phy == "coded-s2" else 8) * (43 + 8 * total_bytes)) * US


def compute_exchange_ns(phy: Phy, payload_bytes: int, encrypted: bool = False) -> int:
    """Return the duration of an empty poll, a response of `payload_bytes`, and two inter-frame spaces."""
    return compute_air_time_ns(phy, 0) + compute_air_time_ns(phy, payload_bytes, encrypted) + 2 * IFS_NS


def validate_interval_step(key: str, interval_ms: float) -> None:
    """Raise ValueError, naming `key`, unless `interval_ms` is a multiple of `INTERVAL_UNIT_MS`."""
    rounded_down_ms = interval_ms // INTERVAL_UNIT_MS * INTERVAL_UNIT_MS
    if rounded_down_ms != interval_ms:
        raise ValueError(
            f"{key}={interval_ms:g} is not a multiple of {INTERVAL_UNIT_MS} ms, the unit of "
            f"Bluetooth LE. Use {rounded_down_ms:g} or {rounded_down_ms + INTERVAL_UNIT_MS:g}."
        )


def compute_max_value_bytes(mtu_bytes: int) -> int:
    """Return the maximum value size of a notification or indication for an ATT MTU of `mtu_bytes`."""
    return min(mtu_bytes - ATT_HEADER_BYTES, MAX_VALUE_BYTES)
