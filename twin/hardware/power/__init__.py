"""Power supply models: battery, regulator, and the rail that supplies every load."""

from twin.hardware.power.battery import BatterySpec
from twin.hardware.power.board import BoardSpec
from twin.hardware.power.extra_load import ExtraLoadSpec
from twin.hardware.power.metrics import PowerMetrics
from twin.hardware.power.regulator import RegulatorSpec
from twin.hardware.power.solar import SolarSpec
from twin.hardware.power.supply import Supply, validate_charging

__all__ = [
    "BatterySpec",
    "BoardSpec",
    "ExtraLoadSpec",
    "PowerMetrics",
    "RegulatorSpec",
    "SolarSpec",
    "Supply",
    "validate_charging",
]
