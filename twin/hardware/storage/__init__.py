"""Storage models: capacity, operation latency and current consumption."""

from twin.hardware.storage.device import OperationTime, Storage, StorageMetrics
from twin.hardware.storage.spec import StorageSpec

__all__ = ["OperationTime", "Storage", "StorageMetrics", "StorageSpec"]
