"""Filters, encodes and sends each block as it is captured. With no link it only captures."""

from twin import sdk


class Stream(sdk.Application):
    mode: sdk.Shared[sdk.u8]

    def __init__(self, board: sdk.Board) -> None:
        self.board = board
        self.mode = board.mode
        self.mode_changed = sdk.Notification()
        self.has_link = board.has("link")
        self.has_classifier = board.has("classifier")
        self.encodes = not self.has_classifier or board.classifier.sends_sound
        if self.has_classifier:
            self.clips = sdk.Queue(sdk.u8, depth=4)
            priority = max(0, board.settings.priority - 1)
            create_task = sdk.task(priority=priority, deadline_ms=board.classifier.deadline_ms)
            self.classifier_task = create_task(self.classifier)

    @sdk.task()
    async def audio(self) -> None:
        microphone = self.board.microphone
        while True:
            if self.mode == sdk.Mode.ON:
                await self.stream()
                continue
            if self.mode == sdk.Mode.IDLE:
                microphone.wake()
            else:
                microphone.sleep()
            await self.mode_changed.wait()

    async def stream(self) -> None:
        """Send until the microphone is stopped."""
        board = self.board
        if self.has_classifier:
            board.classifier.restart()
        async for block in board.microphone:
            board.stages.process(block)
            if self.encodes and self.has_link:
                board.link.send(board.codec.encode(block))
            elif self.encodes:
                board.codec.encode(block)
            if self.has_classifier and board.classifier.feed(block):
                self.clips.try_put(1)
            if self.mode != sdk.Mode.ON:
                board.microphone.stop()
        if self.encodes and self.has_link:
            board.link.flush()

    async def classifier(self) -> None:
        classifier = self.board.classifier
        async for _ in self.clips:
            label = classifier.classify()
            if self.has_link and classifier.sends_labels:
                self.board.link.send_label(label, classifier.probability(label))

    @sdk.interrupt("command")
    def on_command(self, code: sdk.u8, value: sdk.u32) -> None:
        if code == sdk.Command.MODE:
            self.mode = sdk.u8(value)
            if value != sdk.Mode.ON:
                self.board.microphone.stop()
            self.mode_changed.give()
