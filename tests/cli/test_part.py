import pytest
from typer.testing import CliRunner

import twin.scenario
from twin.cli import app
from twin.hardware.part import Part, load_built_in_parts


def find_spec_class(category):
    """Return the most derived class, which has every key of the category's files."""
    spec_class = next(spec for spec in Part.__subclasses__() if spec.category == category)
    while spec_class.__subclasses__():
        spec_class = spec_class.__subclasses__()[0]
    return spec_class


def invoke(*arguments):
    return CliRunner().invoke(app, ["part", *map(str, arguments)])


@pytest.mark.parametrize("category", load_built_in_parts())
def test_every_printed_part_loads_as_the_part_itself(category, tmp_path):
    spec = find_spec_class(category)
    for name in load_built_in_parts()[category]:
        file = tmp_path / f"{name}.toml"
        file.write_text(invoke(category, name).stdout, encoding="utf-8")
        required_values = {"capacity_mah": 100} if category == "battery" else {}
        copied_spec, original_spec = (spec(part=part, **required_values) for part in (str(file), name))
        excluded_keys = {"part", "sources"}
        assert copied_spec.model_dump(exclude=excluded_keys) == original_spec.model_dump(exclude=excluded_keys)
        assert original_spec.sources.items() <= copied_spec.sources.items()


def test_an_edited_part_changes_the_run(tmp_path):
    file = tmp_path / "mine.toml"
    assert invoke("microphone", "ics-43434", "--out", file).exit_code == 0
    text = file.read_text(encoding="utf-8").replace("value = -26,", "value = -30,")
    file.write_text(text, encoding="utf-8")
    scenario = twin.load("stm32u5-lc3", {"microphone.part": file, "duration_s": 0.2})
    assert twin.simulate(scenario).sensor.sensitivity_dbfs == pytest.approx(-30, abs=0.1)
    assert "exists already" in str(invoke("microphone", "t5838", "--out", file).exception)
    assert file.read_text(encoding="utf-8") == text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("microfone", "t5838"), "Did you mean 'microphone'"),
        (("microphone", "t5383"), "Did you mean 't5838'"),
        (("microphone", "t5838", "--out", "mine.txt"), "End it in .toml"),
    ],
)
def test_invalid_arguments_get_a_suggestion(arguments, message):
    assert message in str(invoke(*arguments).exception)
