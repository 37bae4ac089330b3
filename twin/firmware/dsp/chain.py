"""Connects the stages of a scenario and runs them in order."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from twin.core.arrays import C128, F32, F64
from twin.core.errors import InputError, suggest_name
from twin.firmware.cost import Workload
from twin.firmware.design.band import DesignError
from twin.firmware.dsp import StageSpec
from twin.firmware.dsp.custom import CustomSpec, CustomStage, UserStage
from twin.firmware.dsp.divergence import Convergence, DivergenceMonitor
from twin.firmware.dsp.stage import CHAIN_INPUT, SECOND_MICROPHONE, Stage, StageContext

SAMPLE_BYTES = 4
ChainStep = tuple[str, Callable[[F32, F32 | None], F32], str, str | None]


class Chain:
    """A sequence of stages whose output is that of the last stage. Samples are fractions of full scale.

    `inputs` maps each stage's name to its input signal: an earlier stage, "input" or "second-microphone".
    `delay_s` is the bulk delay from input to output, caused by delay lines and FIR taps.
    """

    def __init__(
        self,
        stages: Mapping[str, StageSpec],
        rate_hz: float,
        block_samples: int,
        second_microphone: bool = False,
        custom: Mapping[str, UserStage] | None = None,
    ) -> None:
        self.rate_hz, self.block_samples = rate_hz, block_samples
        self.stages: dict[str, Stage] = {}
        self.inputs: dict[str, str] = {}
        self._factors = {CHAIN_INPUT: 1} | ({SECOND_MICROPHONE: 1} if second_microphone else {})
        self._delays_s = dict.fromkeys(self._factors, 0.0)
        self._signals: dict[str, F32] = {}
        self._steps: list[ChainStep] = []
        self._monitors: dict[str, DivergenceMonitor] = {}
        self._output_name = CHAIN_INPUT

        custom = custom or {}
        for name in custom:
            if not isinstance(stages.get(name), CustomSpec):
                raise InputError(
                    f"An object was passed for stage {name!r}, but the scenario has no custom stage "
                    f'with that name. Add [stages.{name}] with kind = "custom".'
                )
        for name, spec in stages.items():
            try:
                self._add_stage(name, spec, custom.get(name))
            except DesignError as error:
                raise InputError(f"stages.{name}.{error}") from error

        self.out_rate_hz = rate_hz / self._factors[self._output_name]
        self.out_block_samples = block_samples // self._factors[self._output_name]
        self._output_path = self._find_output_path()
        self.delay_s = self._delays_s[self._output_name]
        self._references = {stage.reference for stage in self.stages.values() if stage.reference}
        self.uses_second_microphone = SECOND_MICROPHONE in self._references | set(self.inputs.values())

    def _add_stage(self, name: str, spec: StageSpec, user_stage: UserStage | None) -> None:
        if name in (CHAIN_INPUT, SECOND_MICROPHONE):
            raise InputError(f"stages.{name}: the name {name!r} is reserved for a microphone signal. Rename the stage.")
        source = self._output_name if spec.input is None else spec.input
        factor = self._get_decimation_factor("input", source)
        context = StageContext(name, self.rate_hz / factor, self.block_samples // factor)
        stage: Stage
        if not isinstance(spec, CustomSpec):
            stage = spec.build(context)
        elif user_stage is not None and callable(getattr(user_stage, "process", None)):
            stage = CustomStage(spec, context, user_stage)
        else:
            raise DesignError(
                "kind",
                "a custom stage needs a Python object with a process(block) method. Run the "
                "scenario from Python and pass one under this name, or remove the stage.",
            )
        if stage.reference is not None:
            reference_factor = self._get_decimation_factor("reference", stage.reference)
            if reference_factor != factor:
                raise DesignError(
                    "reference",
                    f"{stage.reference!r} runs at {self.rate_hz / reference_factor:g} Hz and this stage at "
                    f"{context.rate_hz:g} Hz. Add a decimator to the signal with the higher rate.",
                )
        if stage.can_diverge:
            self._monitors[name] = DivergenceMonitor(stage)
        self._steps.append((name, self._monitors.get(name, stage).process, source, stage.reference))
        self.stages[name], self.inputs[name] = stage, source
        self._factors[name] = factor * stage.factor
        self._delays_s[name] = self._delays_s[source] + stage.delay_samples / context.rate_hz
        self._output_name = name

    def _get_decimation_factor(self, error_key: str, signal: str) -> int:
        """Return the total decimation factor from the chain's input to `signal`. Errors name `error_key`."""
        if signal in self._factors:
            return self._factors[signal]
        if signal == SECOND_MICROPHONE:
            raise DesignError(error_key, "the device has no second microphone. Set microphone.second = true.")
        raise DesignError(error_key, f"no earlier stage is called {signal!r}. {suggest_name(signal, self._factors)}")

    def _find_output_path(self) -> list[Stage]:
        path, name = [], self._output_name
        while name in self.stages:
            path.append(self.stages[name])
            name = self.inputs[name]
        if name == SECOND_MICROPHONE:
            raise InputError(
                f"stages.{self._output_name}.input: the last stage's output comes from the second "
                f'microphone, so it contains no heart sound. Set input to "{CHAIN_INPUT}" or to a stage '
                "that reads the first microphone."
            )
        return path[::-1]

    def process(self, block: F32, second_block: F32 | None = None) -> F32:
        """Process `block` and return the output. Its length must be a multiple of the total decimation factor."""
        signals = self._signals
        out = signals[CHAIN_INPUT] = np.ascontiguousarray(block, np.float32)
        if self.uses_second_microphone:
            if second_block is None or second_block.size != block.size:
                raise ValueError(f"This chain needs a second-microphone block of {block.size} samples.")
            signals[SECOND_MICROPHONE] = np.ascontiguousarray(second_block, np.float32)
        for name, process, source, reference in self._steps:
            out = signals[name] = process(signals[source], signals[reference] if reference else None)
        return out if self._steps else out.copy()

    @property
    def outputs(self) -> dict[str, F32]:
        """The output of each stage for the last block, by stage name."""
        return {name: out for name, out in self._signals.items() if name in self.stages}

    def process_ideal(self, samples: F64) -> F64:
        """Apply the designed linear response in float64. The state is separate from that of `process`."""
        for stage in self._output_path:
            if samples.size:
                samples = stage.process_ideal(samples)
        return samples

    def compute_response(self, frequency_hz: F64) -> C128:
        """Return the frequency response of `process_ideal`. After a decimator, it is that of the aliased frequency."""
        unity = np.ones(np.shape(frequency_hz), dtype=np.complex128)
        return math.prod((stage.compute_response(frequency_hz) for stage in self._output_path), start=unity)

    def count_work(self) -> dict[str, Workload]:
        """Return the work per block of each stage, by stage name.

        Stages run in place, so a signal needs an extra buffer only if it is read by a stage other than the next one.
        That buffer is added to the RAM of the first stage that needs it.
        """
        work_by_stage, buffered_signals, previous_name = {}, set[str](), CHAIN_INPUT
        for name, stage in self.stages.items():
            new_buffers = {stage.reference or previous_name, self.inputs[name]} - {previous_name} - buffered_signals
            buffer_bytes = len(new_buffers) * stage.context.block_samples * SAMPLE_BYTES
            workload = stage.count_work()
            work_by_stage[name] = replace(workload, ram_bytes=workload.ram_bytes + buffer_bytes)
            buffered_signals, previous_name = buffered_signals | new_buffers, name
        return work_by_stage

    def reset(self) -> None:
        """Reset the firmware state to power-on. The state of `process_ideal` and the statistics are unchanged."""
        for stage in self.stages.values():
            stage.reset()

    def compute_lag_samples(self, name: str, reference: str) -> int:
        """Return the delay of stage `name` relative to the signal `reference`, in samples at the stage's input rate."""
        lag_s = self._delays_s[name] - self._delays_s[reference]
        return round(lag_s * self.stages[name].context.rate_hz)

    @property
    def unused_stages(self) -> list[str]:
        """The names of the stages whose output is not used."""
        used_signals = self._references | {*self.inputs.values(), self._output_name}
        return [name for name in self.stages if name not in used_signals]

    @property
    def divergences(self) -> dict[str, tuple[int, float]]:
        """The (sample index, output value) at which each stage diverged, by stage name."""
        return {name: monitor.divergence for name, monitor in self._monitors.items() if monitor.divergence}

    def compute_convergence(self, to_seconds: Callable[[int], float]) -> dict[str, Convergence]:
        """Return the convergence history of each adaptive stage that ran, by stage name.

        `to_seconds` converts a sample index at the chain's input to a time.
        """
        return {
            name: monitor.compute_convergence(to_seconds, self.block_samples // monitor.stage.context.block_samples)
            for name, monitor in self._monitors.items()
            if len(monitor.snapshots) > 1
        }
