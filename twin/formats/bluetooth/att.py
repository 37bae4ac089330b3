"""Reassembly of L2CAP fragments into ATT notifications (Core Specification, Vol 3, Parts A and F)."""

import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from twin.core.errors import InputError
from twin.formats.bluetooth.containers import Fragment

_ATT_CHANNEL = 4
_FIRST_DYNAMIC_CHANNEL = 0x40
_L2CAP_HEADER = struct.Struct("<HH")
_NOTIFICATION, _INDICATION, _MULTIPLE_NOTIFICATION = 0x1B, 0x1D, 0x23


class AttributeValue(NamedTuple):
    """A notified attribute value. `data` is None if the capture has fewer than `size_bytes`."""

    source: str
    data: bytes | None
    size_bytes: int
    time_s: float | None
    connection: int = 0


def read_values(fragments: Iterable[Fragment], path: Path) -> list[AttributeValue]:
    values: list[AttributeValue] = []
    channel_counts = Counter[int]()
    for first_fragment, frame in _reassemble_frames(fragments):
        size_bytes, channel = _L2CAP_HEADER.unpack_from(frame)
        channel_counts[channel] += 1
        if channel == _ATT_CHANNEL:
            values += _parse_notifications(frame[_L2CAP_HEADER.size :][:size_bytes], size_bytes, first_fragment)
    if values:
        return values
    remedy = "Start the capture before the phone connects, and turn notifications on."
    if len(channel_counts) > 16:
        remedy = "The link seems encrypted. Capture on the phone, or give the sniffer the key."
    elif channel_counts and channel_counts.most_common(1)[0][0] >= _FIRST_DYNAMIC_CHANNEL:
        remedy = (
            "Its data is on a dynamic L2CAP channel. Print that as hex lines with "
            "`tshark -T fields -e btl2cap.payload`."
        )
    raise InputError(f"{path} has no ATT notifications or indications. {remedy}")


def _reassemble_frames(fragments: Iterable[Fragment]) -> Iterator[tuple[Fragment, bytes]]:
    """Yield (first fragment, frame) for each L2CAP frame, once it is complete or the next one starts."""
    partial_frames: dict[tuple[int, int], tuple[Fragment, bytes]] = {}
    for fragment in fragments:
        link = fragment.connection, fragment.direction
        first_fragment, frame = partial_frames.pop(link, (fragment, b""))
        if fragment.is_start:
            if len(frame) >= _L2CAP_HEADER.size:
                yield first_fragment, frame
            first_fragment, frame = fragment, b""
        elif not frame:
            # The first fragment is missing, so the characteristic is unknown.
            continue
        frame += fragment.data
        if len(frame) >= _L2CAP_HEADER.size + int.from_bytes(frame[:2], "little"):
            yield first_fragment, frame
        else:
            partial_frames[link] = first_fragment, frame


def _parse_notifications(pdu: bytes, pdu_bytes: int, first_fragment: Fragment) -> Iterator[AttributeValue]:
    def build_value(handle_offset: int, data_offset: int, size_bytes: int) -> AttributeValue:
        handle = int.from_bytes(pdu[handle_offset : handle_offset + 2], "little")
        data = pdu[data_offset : data_offset + size_bytes]
        complete_data = data if len(data) == size_bytes else None
        time_s, connection = first_fragment.time_s, first_fragment.connection
        return AttributeValue(f"{handle:#06x}", complete_data, size_bytes, time_s, connection)

    if len(pdu) >= 3 and pdu[0] in (_NOTIFICATION, _INDICATION):
        yield build_value(1, 3, pdu_bytes - 3)
    elif pdu and pdu[0] == _MULTIPLE_NOTIFICATION:
        offset = 1
        while offset + 4 <= len(pdu):
            size_bytes = int.from_bytes(pdu[offset + 2 : offset + 4], "little")
            yield build_value(offset, offset + 4, size_bytes)
            offset += 4 + size_bytes
