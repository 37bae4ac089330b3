"""Hardware models: sensor, audio capture, MCU, storage, link and power supply."""
