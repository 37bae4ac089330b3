"""Exports the application as C: its tasks and RTOS objects, the RTOS ports, and example boards."""
