import pytest
from typer.testing import CliRunner

from twin.cli import app


@pytest.mark.parametrize("command", [[], ["run"], ["serve"], ["export"]])
def test_a_flag_is_not_shown_to_take_a_value(command):
    help_text = CliRunner().invoke(app, [*command, "--help"]).output
    assert "Show this message" in help_text
    assert "bool" not in help_text.lower()
