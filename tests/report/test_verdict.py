import shlex

import pytest

import twin
from twin.cli.console import print_verdict
from twin.core.documents import parse_overrides
from twin.report.verdict import build_headline, build_verdict, list_footnotes


def simulate_timing(preset, overrides):
    return twin.simulate(twin.load(preset, {"duration_s": 0.5, **overrides}), timing_only=True)


def get_lines_by_topic(result):
    return {line.topic: line for line in build_verdict(result)}


def test_unchecked_requirement_is_reported_in_the_headline():
    result = simulate_timing("stm32u5-lc3", {"requirements": {"quality.codec.snr_db": "> 0"}})
    headline_line = build_headline(result)
    assert (headline_line.answer, headline_line.detail) == ("Works, as far as checked", "1 requirement unknown")
    assert list_footnotes(result)[0].startswith("Timing only")


def test_only_the_line_whose_requirement_fails_is_marked():
    result = simulate_timing("stm32u5-lc3", {"requirements": {"power.battery_life_h": "> 5000"}})
    assert [line.topic for line in build_verdict(result) if line.bad] == ["Battery"]


def test_tasks_are_sorted_by_response_time_relative_to_deadline():
    """By the response-time recurrence, they are 3, 3 + 3 and 5 + 3 * 3 + 2 * 3 ms."""
    tasks = {
        name: {"period_ms": period_ms, "cost_ms": cost_ms, "priority": priority}
        for name, period_ms, cost_ms, priority in [("a", 7, 3, 3), ("b", 12, 3, 2), ("c", 20, 5, 1)]
    }
    verdict_lines = [
        (line.topic, line.answer) for line in build_verdict(simulate_timing("bench-rtos", {"tasks": tasks}))
    ]
    assert verdict_lines[1:4] == [("Task c", "20 ms"), ("Task b", "6 ms"), ("Task a", "3 ms")]


def test_stalled_polling_loop_is_reported_with_gaps():
    verdict_lines = get_lines_by_topic(simulate_timing("arduino-sd", {}))
    assert verdict_lines["Keeps up"].answer == "with gaps"
    assert "gaps of up to" in verdict_lines["Sampling"].detail


def test_terminal_output_has_a_working_fix_and_no_control_codes(capsys):
    print_verdict(simulate_timing("stm32u5-lc3", {"name": "[red]\x1b[2J", "mcu.clock_mhz": 24}))
    stdout = capsys.readouterr().out
    assert stdout.startswith("[red]?[2J: Fails")
    words = shlex.split(stdout.split("Try: ")[1].splitlines()[0])
    assert simulate_timing("stm32u5-lc3", parse_overrides(words[1::2])).timing.blocks_lost == 0


def test_beacon_without_audio_has_no_failed_lines():
    overrides = {"duration_s": 8, "source.rate_bpm": 80}
    verdict_lines = {
        line.topic: line for line in build_verdict(twin.simulate(twin.load("heart-rate-beacon", overrides)))
    }
    assert float(verdict_lines["Rate sent"].answer.split()[0]) == pytest.approx(80, abs=4)
    assert not any(line.bad for line in verdict_lines.values())
    assert "Heard" not in verdict_lines
