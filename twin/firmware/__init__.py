"""The software that runs on the MCU: the RTOS, the applications, DSP stages and codecs."""
