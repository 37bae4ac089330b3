"""Audio capture into RAM blocks: I2S, PDM or an ADC, by DMA, interrupt or polling."""
