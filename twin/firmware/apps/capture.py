"""Filters and encodes each block as it is captured, and neither sends nor stores it."""

from twin import sdk


class Capture(sdk.Application):
    def __init__(self, board: sdk.Board) -> None:
        self.board = board
        self.has_classifier = board.has("classifier")
        if self.has_classifier:
            self.clips = sdk.Queue(sdk.u8, depth=4)
            priority = max(0, board.settings.priority - 1)
            create_task = sdk.task(priority=priority, deadline_ms=board.classifier.deadline_ms)
            self.classifier_task = create_task(self.classifier)

    @sdk.task()
    async def audio(self) -> None:
        board = self.board
        async for block in board.microphone:
            board.stages.process(block)
            board.codec.encode(block)
            if self.has_classifier and board.classifier.feed(block):
                self.clips.try_put(1)

    async def classifier(self) -> None:
        async for _ in self.clips:
            self.board.classifier.classify()
