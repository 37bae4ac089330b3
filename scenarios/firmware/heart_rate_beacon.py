"""Finds the beats on the device, and sends only the standard Heart Rate Measurement."""

from twin import sdk


def compute_autocorrelation(envelope: sdk.Array[sdk.f32], lag: sdk.size) -> sdk.f32:
    total = 0.0
    for n in range(lag, len(envelope)):
        total += envelope[n] * envelope[n - lag]
    return total


class HeartRateBeacon(sdk.Application):
    """The envelope's autocorrelation gives the cycle length, which distinguishes S1 from S2."""

    slowest_bpm = sdk.parameter(40.0, "The minimum detectable heart rate.", low=25, high=100)
    fastest_bpm = sdk.parameter(180.0, "The maximum detectable heart rate.", low=101, high=250)
    least_likeness = sdk.parameter(0.35, "The minimum normalized autocorrelation.", low=0, high=1)

    def __init__(self, board: sdk.Board) -> None:
        self.board = board
        self.block_s = board.microphone.block_ms / 1000
        self.band = sdk.Biquad.bandpass(30, 150, board.stages.rate_hz)
        self.min_cycle_blocks = round(60 / self.fastest_bpm / self.block_s)
        self.max_cycle_blocks = round(60 / self.slowest_bpm / self.block_s)
        self.blocks_per_second = round(1 / self.block_s)
        self.envelope = sdk.zeros(sdk.f32, 3 * self.max_cycle_blocks)
        self.level = self.mean = self.peak_level = 0.0
        self.blocks_until_update = 2 * self.max_cycle_blocks
        self.cycle_blocks: sdk.size = 0
        self.blocks_since_beat: sdk.size = 0
        self.heart_rate_bpm = sdk.Metric("mean")

    @sdk.task()
    async def audio(self) -> None:
        async for block in self.board.microphone:
            self.board.stages.process(block)
            self.band.process(block)
            is_onset = self.update_envelope(sdk.sqrt(sdk.mean_square(block)))
            self.blocks_until_update -= 1
            if self.blocks_until_update == 0:
                self.blocks_until_update = self.blocks_per_second
                self.cycle_blocks = self.find_cycle()
            self.blocks_since_beat = min(self.blocks_since_beat + 1, 2 * self.max_cycle_blocks)
            if is_onset and self.cycle_blocks and 4 * self.blocks_since_beat >= 3 * self.cycle_blocks:
                rate_bpm = 60 / (sdk.f32(self.cycle_blocks) * self.block_s)
                missed_beat = 2 * self.blocks_since_beat > 3 * self.cycle_blocks
                interval_s = 0.0 if missed_beat else sdk.f32(self.blocks_since_beat) * self.block_s
                self.board.link.send_heart_rate(rate_bpm, interval_s)
                self.heart_rate_bpm.report(rate_bpm)
                self.blocks_since_beat = 0

    def update_envelope(self, rms: sdk.f32) -> bool:
        """Append a block's `rms` level to the envelope, and return whether a heart sound starts in the block."""
        previous_level = self.level
        self.level += 0.25 * (rms - self.level)
        self.mean += 0.01 * (self.level - self.mean)
        self.peak_level = max(self.level, 0.997 * self.peak_level)
        sdk.copy(self.envelope[:-1], self.envelope[1:])
        self.envelope[-1] = self.level - self.mean
        threshold = self.mean + 0.3 * (self.peak_level - self.mean)
        return previous_level < threshold <= self.level

    def find_cycle(self) -> sdk.size:
        """Return the length of a heart cycle in blocks, or 0 if the envelope is not periodic."""
        max_correlation = self.least_likeness * compute_autocorrelation(self.envelope, 0)
        cycle: sdk.size = 0
        for lag in range(self.min_cycle_blocks, self.max_cycle_blocks + 1):
            correlation_at_lag = compute_autocorrelation(self.envelope, lag)
            if correlation_at_lag > max_correlation:
                max_correlation, cycle = correlation_at_lag, lag
        return cycle
