import shlex
from xml.etree import ElementTree

import numpy as np
import pytest

from twin.core import style
from twin.core.documents import parse_overrides
from twin.core.findings import Finding
from twin.report.media import encode_audio_clip, encode_figure
from twin.report.page import MAX_ROWS, Cell, DiagramNode, Page, format_set_arguments
from twin.report.verdict import VerdictLine


def round_trip_audio(parse_html, samples, rate_hz):
    page = Page("title", "kind")
    page.add_audio(encode_audio_clip(samples, rate_hz, 10, 16_000), "sound")
    return parse_html(page.render_html()).sounds.get("sound")


def test_every_block_escapes_its_text(parse_html, unsafe_text):
    def render_all_blocks(text):
        page = Page(text, text, text)
        page.add_section(text)
        page.add_banner(text, text)
        page.add_cards([VerdictLine(text, text, text)])
        for add_block in (page.add_text, page.add_note, page.add_code):
            add_block(text)
        page.add_table([text, text], [[text, Cell(text, note=text, is_code=True)]], text, collapsed=True)
        page.add_finding(Finding(code=text, severity="info", message=text, remedy=text), text)
        page.add_diagram([(text, [DiagramNode(text, text, [text])])], (text, []))
        page.add_audio(encode_audio_clip(np.arange(99.0), 8000, 1, 8000), text, text)
        return parse_html(page.render_html())

    plain_html, escaped_html = render_all_blocks("word"), render_all_blocks(unsafe_text)
    assert escaped_html.tags == plain_html.tags
    assert escaped_html.text.count(unsafe_text) == plain_html.text.count("word") > 25


def test_unsafe_label_gives_well_formed_svg(parse_html, unsafe_text):
    figure, axes = style.create_figure(size_in=style.HALF_IN)
    axes.set_title(style.escape_label(f"{unsafe_text}\0"))
    page = Page("title", "kind")
    page.add_figure(figure, "chart")
    assert f"{unsafe_text}?" in ElementTree.fromstring(parse_html(page.render_html()).charts["chart"]).itertext()


def test_previously_saved_figure_has_no_clipped_labels():
    figure, axes = style.create_figure(size_in=style.HALF_IN)
    axes.set(xlabel="Time (s)", ylabel="Level (V)")
    style.render_figure(figure, "png")
    encode_figure(figure)
    bounds = figure.get_tightbbox()
    assert (bounds.min >= 0).all()
    assert (bounds.max <= style.HALF_IN).all()


def test_oversized_svg_falls_back_to_png(parse_html):
    figure, axes = style.create_figure(size_in=style.HALF_IN)
    axes.plot(*np.random.default_rng(0).random((2, 5000)), ".")
    page = Page("title", "kind")
    page.add_figure(figure, "chart")
    assert parse_html(page.render_html()).charts["chart"].startswith(b"\x89PNG")


def test_long_table_reports_the_omitted_row_count(parse_html):
    page = Page("title", "kind")
    page.add_table(["n"], [[n] for n in range(MAX_ROWS + 7)])
    parsed_page = parse_html(page.render_html())
    assert parsed_page.tags["td"] == MAX_ROWS
    assert "7 more rows" in parsed_page.text


@pytest.mark.parametrize(("rate_hz", "expected_rate_hz"), [(500, 8000), (9000, 9000), (192e3, 16_000)])
def test_quiet_tone_with_dc_offset_is_normalized_and_retains_its_frequency(parse_html, rate_hz, expected_rate_hz):
    tone = 0.3 + 1e-4 * np.sin(2 * np.pi * 100 * np.arange(2 * rate_hz) / rate_hz)
    tone[:5] = 0.9, -0.9, np.nan, np.inf, 0
    sound, actual_rate_hz = round_trip_audio(parse_html, tone, rate_hz)
    assert (actual_rate_hz, len(sound)) == (expected_rate_hz, 2 * expected_rate_hz)
    assert np.abs(np.fft.rfft(sound[actual_rate_hz:])).argmax() == 100
    assert sound[actual_rate_hz:].std() > 0.5


@pytest.mark.parametrize("samples", [np.empty(0), np.full(4000, 0.5)])
def test_silence_gets_no_player(parse_html, samples):
    assert round_trip_audio(parse_html, samples, 4000) is None


def test_a_fix_can_be_pasted_into_a_shell():
    fix = {"a": "it's $HOME; ls", "b": None, "c": [1.5, 2], "d": {"on": True, "kind": "x"}, "e": 3.0}
    words = shlex.split(format_set_arguments(fix))
    assert set(words[::2]) == {"--set"}
    assert parse_overrides(words[1::2]) == fix
