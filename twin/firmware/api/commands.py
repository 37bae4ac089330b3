"""The commands that the phone sends to the built-in applications."""

from enum import IntEnum


class Command(IntEnum):
    """The codes of `[application]`'s commands. `firmware.commands` may use any other."""

    MODE = 1
    SET_TIME = 2


class Mode(IntEnum):
    """The value of `Command.MODE`."""

    OFF = 0
    IDLE = 1
    ON = 2
    DUTY_CYCLED = 3


MODES_BY_NAME = {
    "off": Mode.OFF,
    "standby": Mode.OFF,
    "idle": Mode.IDLE,
    "on": Mode.ON,
    "continuous": Mode.ON,
    "duty-cycled": Mode.DUTY_CYCLED,
}
"""The mode for each name that a scenario can specify."""
