"""Streaming quality metrics of a test signal against a reference."""

from twin.receiver.quality.comparison import SignalComparison
from twin.receiver.quality.metrics import BANDS_HZ, QualityMetrics

__all__ = ["BANDS_HZ", "QualityMetrics", "SignalComparison"]
