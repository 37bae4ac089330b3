"""Halves the bit rate when the packet backlog grows, and raises it gradually once the backlog clears."""

from twin import sdk


class AdaptiveStream(sdk.Application):
    lowest_kbps = sdk.parameter(8.0, "The minimum bit rate.", low=4)
    piled_up: sdk.u32 = sdk.parameter(8, "The backlog, in packets, that halves the bit rate.", low=1)
    recovery_kbps_per_s = sdk.parameter(8.0, "The rate at which the bit rate increases.", low=0)
    look_every_ms = sdk.parameter(100.0, "The interval between bit rate updates.", low=1, high=60_000)

    def __init__(self, board: sdk.Board) -> None:
        self.board = board
        self.update_interval_blocks = max(1, round(self.look_every_ms / board.microphone.block_ms))
        self.step_kbps = self.recovery_kbps_per_s * self.look_every_ms / 1000
        self.rate_kbps = board.codec.bitrate_kbps
        self.bitrate_kbps = sdk.Metric("mean")

    @sdk.task()
    async def audio(self) -> None:
        board = self.board
        async for block in board.microphone:
            if block.number % self.update_interval_blocks == 0:
                self.adapt_bitrate(board.link.backlog)
            board.stages.process(block)
            board.link.send(board.codec.encode(block))
        board.link.flush()

    def adapt_bitrate(self, backlog: sdk.u32) -> None:
        """Apply additive increase and multiplicative decrease, as TCP does, for a `backlog` in packets."""
        if backlog >= self.piled_up:
            self.rate_kbps = max(self.rate_kbps / 2, self.lowest_kbps)
        elif 2 * backlog <= self.piled_up:
            self.rate_kbps = min(self.rate_kbps + self.step_kbps, self.board.codec.bitrate_kbps)
        self.board.codec.set_bitrate(self.rate_kbps)
        self.bitrate_kbps.report(self.rate_kbps)
