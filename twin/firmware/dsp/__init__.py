"""The firmware's signal processing stages, in the target's arithmetic. Each stage has its own module."""

from typing import Annotated

from pydantic import Field

from twin.firmware.dsp.agc import AgcSpec
from twin.firmware.dsp.biquad import BiquadSpec
from twin.firmware.dsp.custom import CustomSpec
from twin.firmware.dsp.dc_blocker import DcBlockerSpec
from twin.firmware.dsp.decimator import DecimatorSpec
from twin.firmware.dsp.fir import FirSpec
from twin.firmware.dsp.gain import GainSpec
from twin.firmware.dsp.lms import LmsSpec
from twin.firmware.dsp.nlms import NlmsSpec
from twin.firmware.dsp.rls import RlsSpec

StageSpec = Annotated[
    BiquadSpec
    | FirSpec
    | DecimatorSpec
    | DcBlockerSpec
    | GainSpec
    | AgcSpec
    | LmsSpec
    | NlmsSpec
    | RlsSpec
    | CustomSpec,
    Field(discriminator="kind"),
]
