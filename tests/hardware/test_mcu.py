import numpy as np
import pytest

from twin.hardware.mcu import McuSpec
from twin.hardware.part import load_built_in_parts


@pytest.mark.parametrize(
    ("clock_mhz", "run_ma", "idle_ma"), [(160, 27, 17), (120, 23, 15.5), (80, 19, 14), (40, 15, 12.5)]
)
def test_the_esp32c6_follows_the_line_through_its_datasheet_points(clock_mhz, run_ma, idle_ma):
    mcu = McuSpec(part="esp32c6", clock_mhz=clock_mhz)
    assert (mcu.run_ma, mcu.idle_ma, mcu.sleep_ma) == pytest.approx((run_ma, idle_ma, 0.18))


def test_the_stm32u545_low_clock_current_is_not_extrapolated_to_full_speed():
    assert 6 <= McuSpec(part="stm32u545").run_ma <= 7.5
    assert 0.4 <= McuSpec(part="stm32u545", clock_mhz=24).run_ma <= 0.6


def test_one_measured_point_scales_with_the_clock():
    mcu = McuSpec(part="stm32u545", clock_mhz=40, run_mhz_ma=[[80, 4]], current_scale=1.5)
    assert mcu.run_ma == pytest.approx(3)


@pytest.mark.parametrize("part", load_built_in_parts()["mcu"])
def test_current_rises_with_the_clock_and_with_activity(part):
    clocks_mhz = np.linspace(4, McuSpec(part=part).max_clock_mhz, 12)
    mcus = [McuSpec(part=part, clock_mhz=clock_mhz) for clock_mhz in clocks_mhz]
    assert (np.diff([mcu.run_ma for mcu in mcus]) > 0).all()
    assert all(mcu.sleep_ma < mcu.idle_ma < mcu.run_ma for mcu in mcus)
