"""Links from the device to the receiver: Bluetooth LE, LE Audio, UART, Wi-Fi, or none."""

from typing import Annotated, Literal

from pydantic import Field

from twin.hardware.link.base_spec import BaseLinkSpec, Fade
from twin.hardware.link.ble import BleSpec
from twin.hardware.link.central import CentralSpec
from twin.hardware.link.interface import Link
from twin.hardware.link.le_audio import LeAudioSpec
from twin.hardware.link.ports import LinkCallbacks, LinkContext, LinkMetrics, Packet
from twin.hardware.link.uart import UartSpec
from twin.hardware.link.wifi import WifiSpec

__all__ = [
    "BleSpec",
    "CentralSpec",
    "Fade",
    "LeAudioSpec",
    "Link",
    "LinkCallbacks",
    "LinkMetrics",
    "LinkSpec",
    "NoLinkSpec",
    "Packet",
    "UartSpec",
    "WifiSpec",
]

_MAX_PAYLOAD_BYTES = 65_535


class NoLinkSpec(BaseLinkSpec):
    """A device that sends nothing."""

    kind: Literal["none"] = Field("none", description="No link: what is recorded stays on board.")

    def _create_link(self, context: LinkContext) -> Link:
        return Link(_MAX_PAYLOAD_BYTES, self.value_bytes)


LinkSpec = Annotated[BleSpec | LeAudioSpec | UartSpec | WifiSpec | NoLinkSpec, Field(discriminator="kind")]
