import textwrap

import pytest

import twin

HEAD = """from typing import NamedTuple

from twin import sdk


class App(sdk.Application):
"""


@pytest.fixture
def firmware(tmp_path):
    """Return a function that writes a firmware file from an application's class body and trailing code."""

    def write(body, after="", name="app.py"):
        body = textwrap.indent(textwrap.dedent(body).strip("\n"), "    ")
        path = tmp_path / name
        path.write_text(f"{HEAD}{body}\n\n\n{textwrap.dedent(after)}")
        return path

    return write


@pytest.fixture
def run(firmware):
    """Return a function that simulates an application's class body on a lightly loaded streaming board."""

    def simulate(body, overrides=None, after="", timing_only=True):
        board = {"duration_s": 2, "mcu.build": "release", "requirements": None}
        scenario = twin.load("stm32u5-lc3", board | (overrides or {}))
        return twin.simulate(scenario, firmware=firmware(body, after), timing_only=timing_only)

    return simulate
