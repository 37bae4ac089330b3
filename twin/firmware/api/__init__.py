"""The parts of `twin.sdk` other than the board: applications, tasks and RTOS objects."""
