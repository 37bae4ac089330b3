import numpy as np
import pytest
from pydantic import TypeAdapter

from twin.core.errors import InputError
from twin.diagnostics.stages.design import check_stage_designs
from twin.diagnostics.stages.numeric_faults import check_numeric_faults
from twin.firmware.cost import compute_cost
from twin.firmware.dsp import StageSpec
from twin.firmware.dsp.chain import Chain
from twin.firmware.dsp.custom import CustomSpec
from twin.firmware.dsp.rls import RlsSpec
from validation.dsp import CARDIAC_CLASSIC, build_chain, generate_noise, process_in_chunks

BIQUADS = ["df1_f32", "df2T_f32", "df2_f32", "df1_q31", "df1_q15"]
TABLES = [
    *(CARDIAC_CLASSIC | {"structure": structure} for structure in BIQUADS),
    {"kind": "biquad", "design": "sections", "sections": [[1, 2, 1, 1, -0.5, 0.25]]},
    *({"kind": "fir", "lowpass_hz": 2000, "structure": s} for s in ("f32", "q31", "q15")),
    *({"kind": kind} for kind in ("decimator", "dc-blocker", "gain", "agc", "lms", "nlms")),
    {"kind": "nlms", "energy": "running", "delay_samples": 7, "reference_delay_samples": 2},
    *({"kind": "rls", "form": form} for form in ("safe", "textbook", "two-sided")),
]
parametrize_stages = pytest.mark.parametrize("table", TABLES, ids=lambda table: table["kind"])


@parametrize_stages
def test_output_after_reset_is_identical_for_any_block_split(table):
    chain = build_chain(stage=table)
    samples, second_channel = generate_noise(1600), generate_noise(1600, seed=1)
    unsplit_output = chain.process(samples, second_channel)
    chain.reset()
    assert unsplit_output.dtype == np.float32
    assert unsplit_output.any()
    np.testing.assert_array_equal(process_in_chunks(chain, samples, second_channel), unsplit_output)
    np.testing.assert_array_equal(samples, generate_noise(1600))


@pytest.mark.parametrize("table", [t for t in TABLES if t["kind"] != "agc"], ids=lambda t: t["kind"])
def test_frequency_response_matches_ideal_output(table):
    chain = build_chain(stage=table)
    factor = chain.stages["stage"].factor
    phase = np.exp(2j * np.pi * 300 / 16000 * np.arange(16000))
    expected = (chain.compute_response(np.array([300])) * phase).real[::factor]
    np.testing.assert_allclose(chain.process_ideal(phase.real)[-500:], expected[-500:], atol=1e-9)


@parametrize_stages
def test_every_stage_has_a_cycle_cost_on_every_core(table):
    small_block_work, large_block_work = (
        build_chain(16000, size, stage=table).count_work()["stage"] for size in (16, 160)
    )
    for core in ("cortex-m33", "cortex-m4f", "rv32imac", "mips32", "avr", "host"):
        for build in ("debug", "release"):
            assert (
                0
                < compute_cost(small_block_work, core, build).cycles
                < compute_cost(large_block_work, core, build).cycles
            )


@parametrize_stages
def test_specs_round_trip_and_describe_their_keys(table):
    spec = TypeAdapter(StageSpec).validate_python(table)
    assert type(spec).model_validate(spec.model_dump(mode="json")) == spec
    assert all(field.description for field in type(spec).model_fields.values())


def test_an_empty_chain_returns_a_copy():
    block = generate_noise(160)
    output = build_chain().process(block)
    assert output is not block
    np.testing.assert_array_equal(output, block)


def test_side_branch_decimates_the_second_microphone():
    decimator = {"kind": "decimator", "factor": 8}
    chain = build_chain(
        room=decimator | {"input": "second-microphone"},
        chest=decimator | {"input": "input"},
        cancel={"kind": "rls", "reference": "room", "forgetting": 0.999},
    )
    ambient_noise = generate_noise(48_000)
    output = chain.process(0.5 * ambient_noise, ambient_noise)
    assert output[-500:].std() < 1e-2 * chain.outputs["chest"].std()
    assert (chain.out_rate_hz, list(chain.outputs)) == (2000, ["room", "chest", "cancel"])
    assert not check_stage_designs(chain)


def test_non_adjacent_reference_adds_a_buffer_to_ram():
    adjacent_bytes, distant_bytes = (
        build_chain(a={"kind": "gain"}, b={"kind": "lms", "reference": name}).count_work()["b"].ram_bytes
        for name in ("a", "input")
    )
    assert distant_bytes - adjacent_bytes == 160 * 4


def test_unused_stage_is_reported():
    chain = build_chain(a={"kind": "gain"}, b={"kind": "gain", "input": "input"})
    assert [finding.code for finding in check_stage_designs(chain)] == ["filter-unused"]


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        (
            {"band": {"kind": "gain"}, "x": {"kind": "lms", "reference": "bnad"}},
            r"stages.x.reference: no earlier stage.*Did you mean 'band'",
        ),
        ({"a": {"kind": "decimator"}, "x": {"kind": "lms"}}, r"runs at 16000 Hz.*at 8000 Hz"),
        (
            {"a": {"kind": "decimator"}, "x": {"kind": "biquad", "lowpass_hz": 4000}},
            r"stages.x.lowpass_hz: 4000 Hz is not below 4000 Hz",
        ),
        ({"input": {"kind": "gain"}}, r"Rename the stage"),
        ({"x": {"kind": "gain", "input": "second-microphone"}}, r"contains no heart sound"),
        ({"x": {"kind": "custom", "cycles_per_sample": 1}}, r"stages.x.kind.*Python object"),
    ],
)
def test_invalid_stage_connection_error_names_the_key(stages, message):
    with pytest.raises(InputError, match=message):
        build_chain(**stages)


def test_missing_second_microphone_error_names_the_setting():
    with pytest.raises(InputError, match=r"microphone\.second = true"):
        Chain({"x": RlsSpec()}, 16000, 160)


class Doubler:
    resets = 0

    def process(self, block):
        block *= 2
        return block

    def reset(self):
        self.resets += 1


def test_user_stage_runs_has_a_cost_and_cannot_modify_its_input():
    doubler, block = Doubler(), generate_noise(160)
    spec = CustomSpec(cycles_per_sample=2.5, ram_bytes=64)
    chain = Chain({"mine": spec}, 16000, 160, custom={"mine": doubler})
    np.testing.assert_array_equal(chain.process(block), 2 * block)
    chain.reset()
    cost = compute_cost(chain.count_work()["mine"], "avr", "debug")
    assert (cost.cycles, cost.ram_bytes, doubler.resets) == (400, 64, 1)


def test_undeclared_diverging_or_misshapen_user_stage_is_reported():
    doubler = Doubler()
    with pytest.raises(InputError, match=r"Add \[stages.mine\]"):
        Chain({}, 16000, 160, custom={"mine": doubler})
    chain = Chain({"mine": CustomSpec(cycles_per_sample=1)}, 16000, 160, custom={"mine": doubler})
    doubler.process = lambda block: block * np.nan
    chain.process(generate_noise(160))
    assert check_numeric_faults(chain, float)[0].code == "filter-diverged"
    doubler.process = lambda block: None
    with pytest.raises(InputError, match=r"stages.mine: process\(\) returned shape \(\)"):
        chain.process(generate_noise(160))
