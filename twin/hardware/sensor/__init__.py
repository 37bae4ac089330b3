"""From the pressure at the microphone to the words that the firmware reads.

    microphone ── frontend ── adc        analog
    microphone ── readout                digital: an I2S word, or a PDM decimator

Those four modules specify the parts. `elements` converts each to a transfer function and clipping
limits, and `chain` connects them and adds their noise. `sensor` simulates a scene through the chain,
while `meters` and `ripple` record statistics for `twin.diagnostics.sensor`. `characterize` measures
the chain's datasheet metrics.
"""
