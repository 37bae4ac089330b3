"""Findings about firmware that exceeds the MCU's RAM or flash, and the same check for other findings' fixes."""

import math
from collections.abc import Iterator

from twin.core.findings import Finding
from twin.diagnostics.remedies import Overrides, create_finding, format_overrides
from twin.firmware.classifier.matching import KnnModel
from twin.firmware.classifier.plan import DTW_COST_NAME
from twin.simulation.record import FirmwareRecord, Rerun

_SIZE_KEYS = {
    "capture buffers": ("capture.buffers", 2),
    "link": ("link.queue_packets", 1),
    "queues": ("application.queue_packets", 1),
    "storage": ("storage.capacity_bytes", 1),
}
"""The scenario key that sizes each RAM consumer, and the key's minimum value."""
_CONFIGURED_SIZE_KEYS = {"application": "application.{}_bytes", "task stacks": "the tasks' stack_bytes"}
_FIRMWARE_TABLES = {
    *("application", "capture", "classifier", "codec", "costs", "firmware"),
    *("link", "mcu", "stages", "storage", "tasks"),
}


def check_memory(firmware: FirmwareRecord, rerun: Rerun) -> Iterator[Finding]:
    mcu, memory = firmware.scenario.mcu, firmware.memory
    for memory_type, uses, available_bytes in (
        ("RAM", memory.ram_by_use_bytes, mcu.ram_bytes),
        ("flash", memory.flash_by_use_bytes, mcu.flash_bytes),
    ):
        if (required_bytes := sum(uses.values())) <= available_bytes:
            continue
        uses_by_size = sorted(uses, key=uses.__getitem__, reverse=True)
        excess_bytes = required_bytes - available_bytes
        largest_consumer = _CONFIGURED_SIZE_KEYS.get(uses_by_size[0], uses_by_size[0]).format(memory_type.lower())
        larger_part = f"a part with {required_bytes:,} bytes of {memory_type} or more"
        remedy, fix = f"Choose {larger_part}, or reduce the largest consumer: {largest_consumer}.", Overrides()
        if classifier_remedy := _reduce_classifier(firmware, uses, uses_by_size[0], excess_bytes):
            remedy, fix = classifier_remedy
        elif memory_type == "RAM" and (fix := _reduce_buffers(firmware, rerun, uses_by_size, required_bytes)):
            remedy = f"Set {format_overrides(fix)}, or choose {larger_part}."
        message = (
            f"The firmware needs {required_bytes:,} bytes of {memory_type} and {mcu.part or 'the MCU'} has "
            f"{available_bytes:,}. Largest consumers: " + ", ".join(f"{use} {uses[use]:,}" for use in uses_by_size[:3])
        )
        yield create_finding("memory-overflow", "error", f"{message}.", remedy, fix)


def _reduce_classifier(
    firmware: FirmwareRecord, uses: dict[str, int], largest_use: str, excess_bytes: int
) -> tuple[str, Overrides] | None:
    classifier = firmware.scenario.classifier
    classifier_uses = firmware.plan.classifier_costs if firmware.plan else {}
    classifier_bytes = sum(uses.get(use, 0) for use in classifier_uses)
    if not (classifier and largest_use in classifier_uses and excess_bytes <= classifier_bytes):
        return None
    if largest_use != DTW_COST_NAME:
        return "Classify on the receiver, or choose a larger part.", {"classifier": False}
    model = firmware.plan.classifier.model if firmware.plan and firmware.plan.classifier else None
    reference_count = len(model.references.classes) if isinstance(model, KnnModel) else classifier.references
    max_references = math.floor(reference_count * (1 - excess_bytes / uses[largest_use])) - 1
    if max_references < classifier.neighbours:
        remedy = f"Fewer than classifier.neighbours={classifier.neighbours} references fit. Classify on the receiver."
        return remedy, {"classifier": False}
    remedy = f"Set classifier.references to at most {max_references}, or classify on the receiver."
    return remedy, {"classifier.references": max_references}


def _reduce_buffers(firmware: FirmwareRecord, rerun: Rerun, uses_by_size: list[str], required_bytes: int) -> Overrides:
    """Return overrides that reduce the buffers, largest first, until they fit in RAM; empty if they cannot."""
    available_bytes, fix = firmware.scenario.mcu.ram_bytes, Overrides()

    def measure_ram_bytes(changes: Overrides) -> float:
        variant = rerun(fix | changes, base=firmware.scenario, memory_only=True)
        return variant.memory.ram_bytes if variant else math.inf

    for key, min_size in (_SIZE_KEYS[use] for use in uses_by_size if use in _SIZE_KEYS):
        table, name = key.split(".")
        current_size = getattr(getattr(firmware.scenario, table), name, min_size)
        if current_size <= min_size or (min_bytes := measure_ram_bytes({key: min_size})) >= required_bytes:
            continue
        if min_bytes > available_bytes:
            fix[key], required_bytes = min_size, int(min_bytes)
            continue
        fraction = (available_bytes - min_bytes) / (required_bytes - min_bytes)
        size = min_size + math.floor(fraction * (current_size - min_size))
        while measure_ram_bytes({key: size}) > available_bytes:
            size = (min_size + size) // 2
        return fix | {key: size}
    return {}


def remove_oversized_fix(finding: Finding, firmware: FirmwareRecord, rerun: Rerun) -> Finding:
    """Remove `finding.fix` if it overflows the MCU's memory, and add the reason to the remedy."""
    if not any(key.partition(".")[0] in _FIRMWARE_TABLES for key in finding.fix):
        return finding
    variant = rerun(finding.fix, base=firmware.scenario, memory_only=True)
    if not (variant and (overflow := describe_overflow(variant, firmware))):
        return finding
    remedy = f"{finding.remedy} However, {overflow}. Free memory, reduce the data rate, or choose a larger part."
    return finding.model_copy(update={"remedy": remedy, "fix": {}})


def describe_overflow(variant: FirmwareRecord, original: FirmwareRecord) -> str | None:
    """Describe the memory overflow of `variant`. An existing overflow may grow by 10 % of the memory."""
    # A fix may select another part, but cannot enlarge the memory of the same part.
    is_same_part = variant.scenario.mcu.part == original.scenario.mcu.part
    mcu, old_memory, new_memory = (original if is_same_part else variant).scenario.mcu, original.memory, variant.memory
    for memory_type, required_bytes, old_bytes, size_bytes in (
        ("RAM", new_memory.ram_bytes, old_memory.ram_bytes, mcu.ram_bytes),
        ("flash", new_memory.flash_bytes, old_memory.flash_bytes, mcu.flash_bytes),
    ):
        limit_bytes = size_bytes if old_bytes <= size_bytes else old_bytes + size_bytes // 10
        if required_bytes > limit_bytes:
            part = mcu.part or "the MCU"
            return f"that requires {required_bytes:,} bytes of {memory_type}, and {part} has {size_bytes:,}"
    return None
