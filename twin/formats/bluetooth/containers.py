"""Extraction of L2CAP fragments from btsnoop, pcap and pcapng files.

Link types follow tcpdump.org's list. Clause numbers refer to the Bluetooth Core Specification.
"""

import io
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from twin.core.errors import InputError
from twin.core.text import warn_input

_SIGNATURES: dict[bytes | tuple[bytes, ...], str] = {
    b"btsnoop\0": "btsnoop log",
    (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d"): "pcap capture",
    b"\x0a\x0d\x0d\x0a": "pcapng capture",
}
_PCAPNG_ORDERS = (b"\x4d\x3c\x2b\x1a", b"\x1a\x2b\x3c\x4d")
_SNOOP_H1, _SNOOP_H4, _SNOOP_MONITOR = 1001, 1002, 2001
_H4, _H4_DIRECTED, _MONITOR = 187, 201, 254
_LE_LL, _LE_LL_WITH_PHDR, _NORDIC = 251, 256, 272
_SNOOP_RECORD = struct.Struct(">IIIIq")
_H4_ACL = b"\2"
_MONITOR_ACL = (4, 5)
_ADVERTISING_ADDRESS = 0x8E89BED6
_CONTINUATION, _START = 1, 2


class Fragment(NamedTuple):
    time_s: float
    connection: int
    direction: int
    """0 or 1. It distinguishes the two directions, but does not identify the central."""
    is_start: bool
    data: bytes


class _AirPacket(NamedTuple):
    time_s: float
    address: int
    direction: int | None
    header: int
    data: bytes


def detect_container(head: bytes) -> str | None:
    """Return the name of the capture format that starts with `head`, or None."""
    container_name = next((name for magic, name in _SIGNATURES.items() if head.startswith(magic)), None)
    # The pcapng signature consists of line breaks, so check the byte-order magic too.
    return None if container_name == "pcapng capture" and head[8:12] not in _PCAPNG_ORDERS else container_name


def read_fragments(content: bytes, path: Path) -> Iterator[Fragment]:
    if content.startswith(b"btsnoop"):
        return _parse_btsnoop(content, path)
    link_type, packets = _open_pcap(content, path)
    if link_type in (_H4, _H4_DIRECTED, _MONITOR):
        return _parse_hci(link_type, packets)
    if link_type in (_LE_LL, _LE_LL_WITH_PHDR, _NORDIC):
        return _drop_retransmissions(list(_parse_air_packets(link_type, packets, path)), path)
    raise InputError(
        f"{path} has link type {link_type}, which is not Bluetooth's HCI or LE link layer. Capture "
        "from a Bluetooth interface, or print the payloads as hex lines with `tshark -T fields`."
    )


def _warn_truncated(path: Path, packet_count: int) -> None:
    warn_input(f"{path} is truncated or damaged after {packet_count:,} packet(s), which were used.")


def _parse_acl(time_s: float, direction: int, packet: bytes, adapter: int = 0) -> Iterator[Fragment]:
    """Parse an HCI ACL data packet (Vol 4, Part E, 5.4.2)."""
    if len(packet) >= 4:
        handle, size_bytes = struct.unpack_from("<HH", packet)
        is_start = handle >> 12 & 3 != _CONTINUATION
        yield Fragment(time_s, adapter << 12 | handle & 0xFFF, direction, is_start, packet[4 : 4 + size_bytes])


def _parse_btsnoop(content: bytes, path: Path) -> Iterator[Fragment]:
    link_type = int.from_bytes(content[12:16])
    if link_type not in (_SNOOP_H1, _SNOOP_H4, _SNOOP_MONITOR):
        raise InputError(
            f"{path} is a btsnoop log of data link type {link_type}, which is not HCI. Open it in "
            "Wireshark, and save it as pcapng."
        )
    offset, packet_count, dropped_count = 16, 0, 0
    while offset + _SNOOP_RECORD.size <= len(content):
        _, size_bytes, flags, drop_count, time_us = _SNOOP_RECORD.unpack_from(content, offset)
        start = offset + _SNOOP_RECORD.size
        if start + size_bytes > len(content):
            break
        offset, packet_count, dropped_count = start + size_bytes, packet_count + 1, max(dropped_count, drop_count)
        packet, time_s = content[start:offset], time_us / 1e6
        if link_type == _SNOOP_MONITOR and flags & 0xFFFF in _MONITOR_ACL:
            yield from _parse_acl(time_s, flags & 1, packet, flags >> 16)
        elif link_type == _SNOOP_H1 and not flags & 2:
            yield from _parse_acl(time_s, flags & 1, packet)
        elif link_type == _SNOOP_H4 and packet.startswith(_H4_ACL):
            yield from _parse_acl(time_s, flags & 1, packet[1:])
    if offset < len(content):
        _warn_truncated(path, packet_count)
    if dropped_count:
        warn_input(
            f"{path}: the recorder marked {dropped_count:,} packet(s) as dropped. Their duration is preserved "
            "only if the packets have a counter (--counter)."
        )


def _open_pcap(content: bytes, path: Path) -> tuple[int, Iterator[tuple[float, bytes]]]:
    import dpkt

    parse_errors = (dpkt.Error, ValueError, struct.error)
    reader_class = dpkt.pcapng.Reader if content.startswith(b"\n") else dpkt.pcap.Reader
    try:
        reader = reader_class(io.BytesIO(content))
    except parse_errors as error:
        raise InputError(f"{path} has a damaged header. Save it again from Wireshark.") from error

    def iter_packets() -> Iterator[tuple[float, bytes]]:
        packet_count = 0
        try:
            for time_s, packet in reader:
                packet_count += 1
                yield float(time_s), packet
        except parse_errors:
            _warn_truncated(path, packet_count)

    return reader.datalink(), iter_packets()


def _parse_hci(link_type: int, packets: Iterable[tuple[float, bytes]]) -> Iterator[Fragment]:
    for time_s, packet in packets:
        if link_type == _H4 and packet.startswith(_H4_ACL):
            yield from _parse_acl(time_s, 0, packet[1:])
        elif link_type == _H4_DIRECTED and packet[4:5] == _H4_ACL:
            yield from _parse_acl(time_s, packet[3] & 1, packet[5:])
        elif link_type == _MONITOR and int.from_bytes(packet[2:4]) in _MONITOR_ACL:
            yield from _parse_acl(time_s, packet[3] & 1, packet[4:], int.from_bytes(packet[:2]))


def _parse_air_packets(link_type: int, packets: Iterable[tuple[float, bytes]], path: Path) -> Iterator[_AirPacket]:
    """Yield the data channel PDUs (Vol 6, Part B, 2.4) that the sniffer received with a valid CRC."""
    crc_error_count = 0
    for time_s, packet in packets:
        offset, direction, is_crc_valid, is_coded_phy = 0, None, True, False
        if link_type == _LE_LL_WITH_PHDR:
            offset, flags = 10, int.from_bytes(packet[8:10], "little")
            direction = {2: 0, 3: 1}.get(flags >> 7 & 7)
            is_crc_valid, is_coded_phy = flags & 0xC00 != 0x400, flags >> 14 == 2
        elif link_type == _NORDIC:
            offset, flags = 17, int.from_bytes(packet[8:9])
            direction, is_crc_valid, is_coded_phy = flags >> 1 & 1, bool(flags & 1), flags >> 4 & 7 == 2
        address = int.from_bytes(packet[offset : offset + 4], "little")
        pdu = packet[offset + 4 + is_coded_phy :]
        if len(pdu) < 2 or address == _ADVERTISING_ADDRESS:
            continue
        if is_crc_valid:
            start = 3 if pdu[0] & 0x20 else 2
            yield _AirPacket(time_s, address, direction, pdu[0], pdu[start : start + pdu[1]])
        else:
            crc_error_count += 1
    if crc_error_count:
        warn_input(
            f"{path}: {crc_error_count:,} packet(s) with a bad CRC were ignored. Any that the phone received "
            "correctly were not retransmitted, and are missing."
        )


def _drop_retransmissions(packets: list[_AirPacket], path: Path) -> Iterator[Fragment]:
    """Drop retransmissions, which repeat the SN until the packet is acknowledged (Vol 6, Part B, 4.5.9).

    Equal packets with different SNs, or with another packet between them, are both retained.
    """

    def compute_parity(packet: _AirPacket) -> int:
        return (packet.header >> 3 ^ packet.header >> 2) & 1

    # SN equals NESN in the central's packets and differs in the peripheral's. That gives the direction
    # if the file omits it, provided that the capture contains both directions.
    parity_counts = Counter(compute_parity(packet) for packet in packets if packet.data)
    has_empty_packets = not all(packet.data for packet in packets)
    uses_parity = has_empty_packets or 5 * max(parity_counts.values(), default=0) > 3 * parity_counts.total()
    latest_packets: dict[tuple[int, int], _AirPacket] = {}
    missed_count = 0
    for packet in packets:
        direction = compute_parity(packet) * uses_parity if packet.direction is None else packet.direction
        previous_packet = latest_packets.get((packet.address, direction))
        latest_packets[packet.address, direction] = packet
        if previous_packet and not (previous_packet.header ^ packet.header) & 8:
            if previous_packet.data == packet.data:
                continue
            missed_count += 1
        if packet.data and (llid := packet.header & 3) in (_START, _CONTINUATION):
            yield Fragment(packet.time_s, packet.address, direction, llid == _START, packet.data)
    if missed_count:
        warn_input(
            f"{path}: the sequence numbers show {missed_count:,} gap(s) where the sniffer missed a "
            "packet. Their duration is preserved only if the packets have a counter."
        )
