"""The host layer of the device's Bluetooth LE stack, which passes packets to the controller."""

from typing import ClassVar, Literal

from pydantic import Field

from twin.hardware.part import Part


class HostSpec(Part):
    """Throughput limits of a host stack. Without a `part`, only CPU time limits it."""

    category: ClassVar[str] = "host"

    byte_us: float = Field(0.0, ge=0, le=10_000, description="Buffer wait (not CPU time) per byte of a value.")
    max_event_length_ms: float | None = Field(None, ge=1.25, le=4000, description="Maximum reserved event length.")
    esp_idf_option: Literal["BT_NIMBLE_ENABLED", "BT_BLUEDROID_ENABLED"] | None = Field(
        None, description="The ESP-IDF option that selects this stack, if any."
    )
