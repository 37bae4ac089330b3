import pytest

import twin

USER_FIRMWARE = """
from twin import sdk

class Level(sdk.Application):
    def __init__(self, board):
        self.board, self.power = board, sdk.Metric()

    @sdk.task()
    async def listen(self) -> None:
        async for block in self.board.microphone:
            self.power.report(sdk.mean_square(block))
"""


def simulate_without_link(overrides, **options):
    defaults = {"link.kind": "none", "duration_s": 2, "requirements": None}
    return twin.simulate(twin.load("nrf52-stream", defaults | overrides), **options)


@pytest.mark.parametrize("kind", ["capture", "stream"])
def test_without_a_link_every_block_is_encoded_and_counts_as_delivered(kind):
    result = simulate_without_link({"application.kind": kind})
    stream_result = twin.simulate(twin.load("nrf52-stream", {"duration_s": 2}))
    assert result.passed
    assert result.timing.blocks_delivered == result.timing.blocks_captured == 200
    assert result.quality.codec.snr_db == pytest.approx(stream_result.quality.codec.snr_db, abs=1)
    assert not {"radio", "storage"} & result.power.by_component_mw.keys()


def test_capture_needs_no_link_table():
    board = {"mcu": {"part": "nrf52840"}, "battery": {"part": "lipo"}}
    sensor = {"microphone": {"part": "t5838"}, "capture": {"kind": "pdm"}}
    assert twin.load(board | sensor | {"application": {"kind": "capture"}}).link.kind == "none"


def test_user_firmware_runs_on_a_capture_only_board(tmp_path):
    (tmp_path / "level.py").write_text(USER_FIRMWARE)
    result = simulate_without_link({"application.kind": "capture"}, firmware=tmp_path / "level.py")
    assert result.passed
    assert result.timing.blocks_skipped == 200
    assert result.figure("firmware.metrics.power") > 0


@pytest.mark.parametrize("kind", ["capture", "stream"])
def test_a_classifier_runs_once_per_window(kind):
    classifier = {"references": 4, "reference_s": 1, "window_s": 1}
    overrides = {"application.kind": kind, "classifier": classifier, "duration_s": 3.5}
    assert simulate_without_link(overrides, timing_only=True).timing.tasks["classifier"].jobs == 3
