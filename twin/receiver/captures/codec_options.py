"""Build a codec from command-line options, for a device that has no scenario."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from twin.core.errors import InputError
from twin.core.settings import validate_settings
from twin.core.spec import Spec
from twin.core.text import warn_input
from twin.firmware.codec import Codec, CodecSpec, OpusSpec
from twin.firmware.codec.framing import FramedSpec, to_core_rate_hz
from twin.receiver.captures.capture import Capture
from twin.receiver.captures.codec_frames import is_likely_opus
from twin.receiver.captures.packets import DeviceProfile, unpack_payloads

_SAMPLED_PACKETS = 400


class _BlockSpec(Spec):
    block_samples: int | None = Field(None, ge=1, le=2**20, description="The number of samples in each encoded block.")


class _CodecOptions(Spec):
    codec: CodecSpec = Field(description="The codec that encoded the frames.")
    capture: _BlockSpec = Field(_BlockSpec(), description="The capture settings that determine the codec's block size.")


def build_codec_from_options(kind: str | None, rate_hz: float | None, overrides: Mapping[str, Any]) -> Codec | None:
    """Build a codec, or return None if its kind or `rate_hz` is unspecified.

    `overrides` contains `codec.*` keys and `capture.block_samples`. A block defaults to one frame, or to 10 ms for a
    codec without frames.
    """
    tables: dict[str, dict[str, Any]] = {"codec": {}}
    for key, value in ({**overrides, "codec.kind": kind} if kind else overrides).items():
        table, _, name = key.partition(".")
        tables.setdefault(table, {})[name] = value
    if "kind" not in tables["codec"]:
        if overrides:
            raise InputError("--set requires a codec or a scenario to modify. Add --codec or --scenario.")
        return None
    options = validate_settings(_CodecOptions, tables, "the command line")
    if rate_hz is None:
        return None
    default_block_samples = rate_hz / 100
    if isinstance(options.codec, FramedSpec | OpusSpec):
        default_block_samples = to_core_rate_hz(rate_hz) * options.codec.frame_ms / 1000
    return options.codec.build(rate_hz, options.capture.block_samples or max(round(default_block_samples), 1))


def select_device_codec(
    device: DeviceProfile, capture: Capture, user_codec: Codec | None, rate_hz: float | None
) -> Codec:
    """Return the codec of `device`'s packets. `user_codec` and `rate_hz` are the user's options, if any."""
    if user_codec and (user_codec.kind not in device.rates_hz or not device.block_samples):
        if device.block_samples:
            raise InputError(f"The device selected by --layout sends no {user_codec.kind} frames. Omit --codec.")
        return user_codec
    kind = next(iter(device.rates_hz))
    payloads = unpack_payloads(capture.packets[:_SAMPLED_PACKETS], device.layout).received
    if "opus" in device.rates_hz and payloads and is_likely_opus(payloads):
        kind = "opus"
    rate_hz = rate_hz or (user_codec.rate_hz if user_codec else get_default_rate_hz(device, kind))
    codec = build_codec_from_options(kind, rate_hz, {"capture.block_samples": device.block_samples})
    assert codec is not None
    return codec


def get_default_rate_hz(device: DeviceProfile, kind: str) -> float | None:
    if kind == "pcm" and kind in device.rates_hz:
        warn_input(
            f"PCM packets do not contain their sample rate, so {device.rates_hz[kind]} Hz was assumed. "
            "Confirm or change that with --rate."
        )
    return device.rates_hz.get(kind)
