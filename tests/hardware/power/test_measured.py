import pytest

from validation.measured import load_devices


@pytest.mark.parametrize("name", [name for name, device in load_devices().items() if device.kind == "calibration"])
def test_a_calibration_device_meets_its_target_or_documents_the_miss(name):
    row = load_devices()[name].build_row()
    assert row.is_within_tolerance != bool(row.miss_reason), row
