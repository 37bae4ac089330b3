import json
import os
import re
import shutil
import subprocess

import pytest

import twin

WIDTHS_PX = (360, 1280)
CHROMIUM_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND",
    *("--allow-file-access-from-files", "--enable-logging=stderr", "--dump-dom"),
)
# The reports contain no script, so a wrapper page inspects them. Audio elements delay its load event.
INSPECTION_SCRIPT = """<script>onload = () => console.log(JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    scales: [...page.images].map(image => image.naturalWidth && image.width / image.naturalWidth),
    lengths: [...page.querySelectorAll("audio")].map(player => player.duration),
  }))))</script>"""


@pytest.mark.oracle
def test_chromium_renders_and_plays_the_reports_without_errors(stream_result, stream_report, recorder_report, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on the PATH")
    slower_scenario = twin.load("stm32u5-lc3", {"duration_s": 1, "mcu.clock_mhz": 80})
    twin.write_report(twin.compare(stream_result, slower_scenario), tmp_path / "comparison.html")
    pages = stream_report, recorder_report, tmp_path / "comparison.html"
    frames = [f'<iframe width={w} src="{p.as_uri()}"></iframe>' for p in pages for w in WIDTHS_PX]
    (harness := tmp_path / "harness.html").write_text(INSPECTION_SCRIPT + "".join(frames))
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [chromium, *CHROMIUM_FLAGS, *as_root, f"--user-data-dir={tmp_path}/user", harness.as_uri()]
    log = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stderr
    messages = re.findall(r'CONSOLE[^\]]*\] "(.*)", source', log)
    assert len(messages) == 1, messages
    for view in (views := json.loads(messages[0])):
        assert view["overflow"] == 0
        assert min(view["scales"]) > 0.65  # Text of 9 points stays at 8 pixels or more.
        assert all(view["lengths"])
    assert views[0]["lengths"] == pytest.approx([5.5, 5.5], abs=0.05)
    assert len(views[2]["lengths"]) == 2 + 12
