"""Audio codecs. Each encodes a block of samples to a constant number of bytes, and decodes it."""

from typing import Annotated

from pydantic import Field

from twin.firmware.codec.adpcm import AdpcmSpec
from twin.firmware.codec.base import Codec, Decoder, Encoder
from twin.firmware.codec.lc3like import Lc3LikeSpec
from twin.firmware.codec.liblc3 import Liblc3Spec
from twin.firmware.codec.opus import OpusSpec
from twin.firmware.codec.pcm import PcmSpec

CodecSpec = Annotated[Lc3LikeSpec | Liblc3Spec | OpusSpec | PcmSpec | AdpcmSpec, Field(discriminator="kind")]

__all__ = ["AdpcmSpec", "Codec", "CodecSpec", "Decoder", "Encoder", "Lc3LikeSpec", "Liblc3Spec", "OpusSpec", "PcmSpec"]
