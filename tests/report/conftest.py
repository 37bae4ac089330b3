import base64
import io
from collections import Counter
from html.parser import HTMLParser

import pytest
import soundfile

import twin

UNSAFE_TEXT = '<img src=x onerror="alert(1)">$\\bad$ & 心'


class ParsedPage(HTMLParser):
    """The text, sections, tags, URLs, charts and audio of an HTML page."""

    def __init__(self, html):
        super().__init__()
        self.text, self.tags, self.urls, self.charts = "", Counter(), [], {}
        self.sections, self.sounds, self._in_style = [], {}, False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        values = dict(attributes)
        self.tags[tag] += 1
        self._in_style = tag == "style"
        self.urls += [values[key] for key in ("src", "srcset", "href") if key in values]
        if tag == "section":
            self.sections.append(values["id"])
        elif tag == "img":
            self.charts[values["alt"].removeprefix("Chart: ")] = decode_data_uri(values["src"])
        elif tag == "audio":
            self.sounds[values["aria-label"]] = soundfile.read(io.BytesIO(decode_data_uri(values["src"])))

    def handle_data(self, data):
        self.text += "" if self._in_style else data


def decode_data_uri(uri):
    return base64.b64decode(uri.partition(",")[2])


@pytest.fixture(scope="session")
def parse_html():
    return ParsedPage


@pytest.fixture(scope="session")
def unsafe_text():
    """Text that is unsafe if interpreted as HTML or as matplotlib mathtext."""
    return UNSAFE_TEXT


@pytest.fixture(scope="session")
def stream_result():
    """The result of a run in which a task blocks the CPU for 45 ms every 2 s, so that blocks are lost."""
    blocking_task = {"period_ms": 2000, "cost_ms": 45, "priority": 9}
    overrides = {
        "duration_s": 5.5,
        "name": UNSAFE_TEXT,
        "description": UNSAFE_TEXT,
        "tasks": {UNSAFE_TEXT: blocking_task},
    }
    return twin.simulate(twin.load("stm32u5-lc3", overrides))


@pytest.fixture(scope="session")
def stream_report(stream_result, tmp_path_factory):
    path = tmp_path_factory.mktemp("stream") / "report.html"
    twin.write_report(stream_result, path)
    return path


@pytest.fixture(scope="session")
def recorder_report(tmp_path_factory):
    """The report of a recorder with more than `MAX_RECORDINGS` files of noise, at a rate that no browser supports."""
    overrides = {
        "duration_s": 94,
        "source.kind": "noise",
        "capture": {"rate_hz": 500, "block_samples": 250},
        "application": {"kind": "record", "recording_s": 7, "send_while_recording": True},
        "stages.prefilter": None,
        "codec.kind": "pcm",
        "storage.part": "ram",
    }
    path = tmp_path_factory.mktemp("recorder") / "report.html"
    twin.write_report(twin.simulate(twin.load("stm32u5-lc3", overrides)), path)
    return path
