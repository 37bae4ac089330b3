"""Captures written by bumble and by Wireshark's tools, and read by tshark for comparison."""

import io
import json
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from twin.core.errors import InputError, InputWarning
from twin.formats import bluetooth

CODES = np.rint(3000 * np.sin(np.arange(16000) / 9.3)).astype("<i2")
VALUES = [row.tobytes() for row in CODES.reshape(-1, 100)]
PATH = Path("capture")


def build_l2cap_frame(value, handle=0x12):
    return struct.pack("<HHBH", len(value) + 3, 4, 0x1B, handle) + value


def split_frame(frame, size=27):
    return [(offset == 0, frame[offset : offset + size]) for offset in range(0, len(frame), size)]


def build_acl_packets(frame, size=27):
    return [
        struct.pack("<HH", 0x40 | (0x2000 if starts else 0x1000), len(data)) + data
        for starts, data in split_frame(frame, size)
    ]


def build_btsnoop(packets, step_us=50_000, drops=0, snap_length=999):
    records = (
        struct.pack(">IIIIq", len(p) + 1, len(p[:snap_length]) + 1, 1, drops, n * step_us) + b"\2" + p[:snap_length]
        for n, p in enumerate(packets)
    )
    return b"btsnoop\0" + struct.pack(">II", 1, 1002) + b"".join(records)


def read_values(content, handle=None):
    return bluetooth.read_container(content, PATH, handle).values


@pytest.fixture
def wireshark(tmp_path):
    if not shutil.which("tshark"):
        pytest.skip("needs tshark")

    def run(line):
        return subprocess.run(line.split(), cwd=tmp_path, check=True, capture_output=True).stdout

    return run


def run_text2pcap(wireshark, tmp_path, packets, link_type, container):
    (tmp_path / "in.txt").write_text("".join(f"000000 {packet.hex(' ')}\n" for packet in packets))
    wireshark(f"text2pcap -F {container} -l {link_type} in.txt out")
    return (tmp_path / "out").read_bytes()


@pytest.fixture
def bumble_log():
    pytest.importorskip("bumble")
    from bumble import att, hci, snoop
    from bumble.l2cap import L2CAP_PDU

    file = io.BytesIO()
    snooper = snoop.BtSnooper(file)

    def send(pdu, direction=snoop.Snooper.Direction.CONTROLLER_TO_HOST):
        for starts, data in split_frame(bytes(L2CAP_PDU(4, bytes(pdu)))):
            packet = hci.HCI_AclDataPacket(0x40, 2 if starts else 1, 0, len(data), data)
            snooper.snoop(bytes(packet), direction)

    snooper.snoop(bytes(hci.HCI_Reset_Command()), snoop.Snooper.Direction.HOST_TO_CONTROLLER)
    for n, value in enumerate(VALUES[:20]):
        send(att.ATT_Handle_Value_Notification(attribute_handle=0x12, attribute_value=value))
        if n % 5 == 0:
            send(att.ATT_Handle_Value_Indication(attribute_handle=0x20, attribute_value=bytes([n])))
    return file.getvalue()


@pytest.mark.oracle
@pytest.mark.parametrize("container", ["btsnoop", "pcap", "nsecpcap", "pcapng"])
def test_a_bumble_log_is_read_in_every_container(tmp_path, wireshark, bumble_log, container):
    (tmp_path / "in.log").write_bytes(bumble_log)
    wireshark(f"tshark -r in.log -F {container} -w out")
    content = (tmp_path / "out").read_bytes()
    with pytest.warns(InputWarning, match=r"0x0012 \(20 packets, 4,000 bytes\), 0x0020 \(4 "):
        assert read_values(content) == VALUES[:20]
    assert read_values(content, "0x20") == read_values(content, "32") == [b"\0", b"\5", b"\n", b"\17"]
    with pytest.raises(InputError, match="--handle one of: 0x0012"):
        read_values(content, "0x13")


@pytest.mark.oracle
def test_hci_without_directions_and_from_btmon(tmp_path, wireshark):
    packets = [packet for value in VALUES[:5] for packet in build_acl_packets(build_l2cap_frame(value))]
    pcap_capture = run_text2pcap(wireshark, tmp_path, [b"\2" + packet for packet in packets], 187, "pcap")
    records = (struct.pack(">IIIIq", len(p), len(p), 5, 0, 0xE307BFF8584000) + p for p in packets)
    monitor = b"btsnoop\0" + struct.pack(">II", 1, 2001) + b"".join(records)
    (tmp_path / "in.log").write_bytes(monitor)
    pcapng_bytes = wireshark("tshark -r in.log -F pcapng -w -")
    assert read_values(pcap_capture) == read_values(monitor) == read_values(pcapng_bytes) == VALUES[:5]


def iter_air_packets(values, link_type, repeats):
    """Both sides of a connection. Every fourth packet of the peripheral is sent `repeats` more."""

    def build_packet(peripheral, llid, sn, data):
        pdu = bytes([llid | (sn ^ peripheral) << 2 | sn << 3, len(data)]) + data
        return add_sniffer_header(b"\x11\x22\x33\x44" + pdu + bytes(3), peripheral)

    def add_sniffer_header(body, peripheral):
        if link_type == 256:
            return struct.pack("<BbbBIH", 5, -50, 0, 0, 0, 0xC01 | 2 + peripheral << 7) + body
        if link_type == 272:
            head = struct.pack("<BHBHB", 0, 10 + len(body), 3, 0, 6)
            return head + struct.pack("<BBBBHI", 10, 1 + 2 * (not peripheral), 5, 50, 0, 0) + body
        return body

    timing = struct.pack("<3xBHHHH", 1, 0, 24, 0, 400) + b"\xff\xff\xff\xff\x1f\5"
    yield add_sniffer_header(b"\xd6\xbe\x89\x8e\5\x22" + bytes(range(12)) + b"\x11\x22\x33\x44" + timing + bytes(3), 0)
    sent_fragments = [
        fragment for value in values for fragment in [*split_frame(build_l2cap_frame(value)), (False, b"")]
    ]
    for n, (starts, data) in enumerate(sent_fragments):
        for _ in range(1 + repeats * (n % 4 == 1)):
            yield build_packet(0, 1, n % 2, b"")
            yield build_packet(1, 1 + starts, n % 2, data)


@pytest.mark.oracle
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("link_type", [251, 256, 272])
def test_retransmissions_are_dropped_and_repeated_silence_is_retained(tmp_path, wireshark, link_type):
    values = [*VALUES[:4], bytes(200), bytes(200), bytes(20), bytes(20), bytes(20)]
    content = run_text2pcap(wireshark, tmp_path, iter_air_packets(values, link_type, 2), link_type, "pcapng")
    assert read_values(content) == values
    short_values = [value[:20] for value in VALUES[:6]]
    content = run_text2pcap(wireshark, tmp_path, iter_air_packets(short_values, link_type, 0), link_type, "pcap")
    expected = wireshark("tshark -r out -Y btatt.opcode==0x1b -T fields -e btatt.value")
    assert read_values(content) == [bytes.fromhex(line) for line in expected.decode().split()] == short_values


def test_a_value_with_a_lost_fragment_is_none_at_its_index():
    packets = [packet for value in VALUES[:4] for packet in build_acl_packets(build_l2cap_frame(value))]
    del packets[10]
    assert read_values(build_btsnoop(packets)) == [VALUES[0], None, *VALUES[2:4]]


def test_dropped_and_truncated_packets_are_reported():
    packets = [build_acl_packets(build_l2cap_frame(value), 251)[0] for value in VALUES[:9]]
    with pytest.warns(InputWarning, match="marked 3 packet"):
        read_values(build_btsnoop(packets, drops=3))
    with pytest.warns(InputWarning, match="truncated or damaged after 8"):
        assert read_values(build_btsnoop(packets)[:-5]) == VALUES[:8]
    with pytest.raises(InputError, match="only the start of each packet"):
        read_values(build_btsnoop(packets, snap_length=15))


def test_an_android_log_is_decoded_and_its_timestamps_validate_the_rate(cli):
    Path("hci.log").write_bytes(
        build_btsnoop([build_acl_packets(build_l2cap_frame(value), 251)[0] for value in VALUES])
    )
    outcome = cli("decode", "hci.log", "--codec", "pcm", "--rate", 2000, "--json")
    summary = json.loads(outcome.out)
    assert (summary["duration_s"], outcome.err) == (8, "")
    assert np.array_equal(soundfile.read(summary["out"], dtype="int16")[0], CODES)
    assert "agree at 2000 Hz" in cli("decode", "hci.log", "--codec", "pcm", "--rate", 4000).err
    assert "twin decode" in cli("analyze", "hci.log").err


@pytest.mark.filterwarnings("ignore")
@given(st.lists(st.tuples(st.integers(8, 300), st.binary(max_size=4)), max_size=4), st.booleans())
def test_a_corrupt_container_is_read_or_rejected(edits, as_pcap):
    content = bytearray(build_btsnoop(build_acl_packets(build_l2cap_frame(VALUES[0]))))
    if as_pcap:
        content = bytearray(struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 999, 256))
        for packet in iter_air_packets(VALUES[:1], 256, 0):
            content += struct.pack("<4I", 0, 0, len(packet), len(packet)) + packet
    for offset, replacement in edits:
        content[offset : offset + 2] = replacement
    try:
        assert read_values(bytes(content))
    except InputError:
        assert edits


@pytest.mark.parametrize(
    ("line", "spell", "handle"),
    [
        (
            "I\t10:00:00.100\tNotification received from 0000{0}-0000-1000-8000-00805f9b34fb, "
            'value: (0x) {1}, "ab"\nA\t10:00:00.100\t"(0x) {1}" received',
            lambda value: value.hex("-").upper(),
            "fff1",
        ),
        (
            "[07:02:17.2120] Normal: Updated Value of Characteristic {0} to {1}.\n"
            '[07:02:17.2120] Application: "{1}" value received.',
            lambda value: value.hex(" ", -2).upper(),
            "FFF1",
        ),
        (
            "07:02:17.2120,Connected Device,Normal,Updated Value of Characteristic {0} to {1}.",
            lambda value: value.hex().upper(),
            "0xfff1",
        ),
        ("Notification handle = 0x{0} value: {1} ", lambda value: value.hex(" "), "0xfff1"),
        ("Notification: {0}: b'{1}'", bytes.hex, "fff1"),
    ],
    ids=["android", "ios", "ios csv", "gatttool", "bluepy"],
)
def test_app_logs_give_each_value_once(line, spell, handle):
    values = [*VALUES[:3], VALUES[2], b"\1\2\3"]
    rows = [line.format("2a19", spell(b"\x57")), *(line.format("fff1", spell(v)) for v in values)]
    assert bluetooth.parse_app_log("\n".join(rows), PATH, handle).values == values
