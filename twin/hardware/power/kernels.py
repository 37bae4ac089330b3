"""The supply circuit, solved in closed form for each segment of constant load.

    open-circuit voltage -- resistance --+-- regulator -- rail -- loads (current sinks)
                                         |
                                     capacitor

Currents are in mA, so resistances are in kΩ, capacitance in mF and energies in mJ. Times are
nanoseconds in float64, which is exact for 104 days.

`steps` holds the length of each load's list, then the lists themselves.
"""

import math

from twin.core.arrays import F64
from twin.core.jit import kernel, subroutine

# Indexes into `circuit`. A direct connection is a regulator with no dropout and an infinite output voltage.
(
    OPEN_V,
    CELL_KOHM,
    CAPACITOR_MF,
    OUTPUT_V,
    DROPOUT_V,
    DROPOUT_KOHM,
    QUIESCENT_MA,
    LIMIT_MA,
    UNITY_RATIO_INPUT_V,  # A converter's output voltage divided by its efficiency; 0 for any other regulator.
    MIN_RATIO,  # Minimum and maximum ratio of the regulator's input current to its output current.
    MAX_RATIO,
    SHUTDOWN_INPUT_V,  # Minimum input voltage of a step-up converter; 0 for any other regulator.
    INPUT_LIMIT_MA,
    PASSTHROUGH_INPUT_V,  # Above this input a boost passes the battery through.
    BROWNOUT_V,
    CIRCUIT_SIZE,
) = range(16)

# Indexes into `state`: the circuit's state, and totals since the start.
(
    AT_NS,
    NODE_V,
    CELL_MC,
    CELL_MJ,
    CELL_LOSS_MJ,
    REGULATOR_MJ,
    NODE_VS,
    LOAD_MC,
    PEAK_CELL_MA,
    PEAK_LOAD_MA,
    LOWEST_MARGIN_V,  # Battery voltage minus the minimum that keeps the rail above the brown-out threshold.
    LOWEST_RAIL_V,
    LOAD_AT_LOWEST_MA,
    DROPOUT_S,
    SAG_NS,  # When the rail first fell below the brown-out level; infinite if it has not.
    SAG_MA,
    ROW_COUNT,
    STATE_SIZE,
) = range(18)

# Columns of `loads`, one row per load. CEILING_MA is its peak current, or 0 if its steps are monitored.
# FACTOR converts the currents of its steps to the currents drawn at this rail voltage.
LEVEL_MA, ENERGY_MJ, CHARGE_MC, CEILING_MA, FACTOR = range(5)
CONSUMED, NEXT_INDEX, END_INDEX, PREDICTED_MA, PREDICTED_INDEX, LOAD_SIZE = range(5, 11)

# Columns of `stages`, one row per cell resistance during discharge. Each row halves the previous resistance.
STAGE_KOHM, FILTERED_MA, WORST_V, WORST_FILTERED_MA, WORST_MA, WORST_NS, CHARGE_WEIGHTED_MA_MC, STAGE_SIZE = range(8)

# Columns of `history`, one row per recent segment of constant load.
START_NS, ROW_LOAD_MA, ROW_CELL_MA, START_V, FINAL_V, ROW_TAU_S, ROW_OPEN_V, ROW_SIZE = range(8)

DROPOUT_FRACTION = 0.99
"""A rail below this fraction of the regulated voltage is out of regulation."""


@subroutine
def _compute_decay(duration_s: float, tau_s: float) -> tuple[float, float]:
    """Return the final and the mean value of exp(-t / `tau_s`) over `duration_s`."""
    if tau_s == 0:
        return 0.0, 0.0
    if duration_s > 36 * tau_s:
        return 0.0, tau_s / duration_s
    decayed_fraction = -math.expm1(-duration_s / tau_s)
    return 1 - decayed_fraction, decayed_fraction * tau_s / duration_s


@subroutine
def _compute_input_ma(circuit: F64, node_v: float, load_ma: float, mean_decay: float) -> float:
    """Return the regulator's input current. A converter uses the segment's mean input voltage."""
    quiescent_ma, unity_ratio_v = circuit[QUIESCENT_MA], circuit[UNITY_RATIO_INPUT_V]
    if unity_ratio_v == 0:
        return float(quiescent_ma + load_ma)
    kohm = circuit[CELL_KOHM] * (1 - mean_decay)
    source_v = circuit[OPEN_V] + (node_v - circuit[OPEN_V]) * mean_decay - kohm * quiescent_ma
    discriminant = source_v * source_v - 4 * kohm * unity_ratio_v * load_ma
    ratio = circuit[MAX_RATIO]  # Applies if the load exceeds the cell's maximum power.
    if discriminant >= 0 and source_v > 0:
        ratio = min(ratio, max(circuit[MIN_RATIO], 2 * unity_ratio_v / (source_v + math.sqrt(discriminant))))
    return float(quiescent_ma + load_ma * ratio)


@subroutine
def _compute_min_input_v(circuit: F64, load_ma: float) -> float:
    """Return the battery voltage below which `load_ma` pulls the rail under the brown-out threshold."""
    min_input_v = circuit[BROWNOUT_V]
    if circuit[SHUTDOWN_INPUT_V]:
        min_input_v = max(circuit[SHUTDOWN_INPUT_V], circuit[UNITY_RATIO_INPUT_V] * load_ma / circuit[INPUT_LIMIT_MA])
    return float(min_input_v + circuit[DROPOUT_V] + circuit[DROPOUT_KOHM] * load_ma)


@subroutine
def compute_rail_v(circuit: F64, node_v: float, load_ma: float) -> float:
    """Return the rail voltage, without ripple, at battery voltage `node_v` and `load_ma`."""
    unregulated_v = node_v - circuit[DROPOUT_V] - circuit[DROPOUT_KOHM] * load_ma
    if not circuit[SHUTDOWN_INPUT_V]:
        return max(0.0, float(min(circuit[OUTPUT_V], unregulated_v)))
    if node_v < _compute_min_input_v(circuit, load_ma):
        return 0.0
    return float(unregulated_v if unregulated_v > circuit[PASSTHROUGH_INPUT_V] else circuit[OUTPUT_V])


@subroutine
def _compute_time_to_sag_s(circuit: F64, start_v: float, final_v: float, load_ma: float) -> float:
    """Return the time until the rail falls below the brown-out threshold under a constant `load_ma`."""
    min_input_v = _compute_min_input_v(circuit, load_ma)
    if start_v < min_input_v or load_ma > circuit[LIMIT_MA] or circuit[OUTPUT_V] < circuit[BROWNOUT_V]:
        return 0.0
    if final_v >= min_input_v:
        return math.inf
    tau_s = circuit[CELL_KOHM] * circuit[CAPACITOR_MF]
    return float(tau_s * math.log((start_v - final_v) / (min_input_v - final_v)))


@kernel
def advance(
    circuit: F64,
    state: F64,
    loads: F64,
    stages: F64,
    history: F64,
    steps: F64,
    until_ns: float,
    include_partial_segment: bool,
) -> None:
    """Integrate the steps before `until_ns`, and store the consumed length of each list in `loads[:, CONSUMED]`.

    Without `include_partial_segment`, time stops at the last step. No segment is then split, so the call leaves all
    later results bit-identical.
    """
    load_count = loads.shape[0]
    list_offset = load_count
    for n in range(load_count):
        loads[n, CONSUMED], loads[n, NEXT_INDEX] = 0, list_offset
        list_offset += int(steps[n])
        loads[n, END_INDEX] = list_offset
    open_v, kohm = circuit[OPEN_V], circuit[CELL_KOHM]
    tau_s = kohm * circuit[CAPACITOR_MF]
    while True:
        end_ns, next_load_index, load_ma = until_ns, -1, 0.0
        for n in range(load_count):
            load_ma += loads[n, LEVEL_MA]
            if loads[n, NEXT_INDEX] + 1 < loads[n, END_INDEX] and steps[int(loads[n, NEXT_INDEX])] < end_ns:
                end_ns, next_load_index = steps[int(loads[n, NEXT_INDEX])], n
        start_ns = state[AT_NS]
        if end_ns > start_ns and (next_load_index >= 0 or include_partial_segment):
            duration_s = (end_ns - start_ns) * 1e-9
            end_decay, mean_decay = _compute_decay(duration_s, tau_s)
            input_ma = _compute_input_ma(circuit, state[NODE_V], load_ma, mean_decay)
            final_v = open_v - kohm * input_ma
            start_v = state[NODE_V] if tau_s > 0 else final_v
            end_v = final_v + (start_v - final_v) * end_decay
            min_input_v = _compute_min_input_v(circuit, load_ma)
            is_overloaded = load_ma > circuit[LIMIT_MA] or circuit[OUTPUT_V] < circuit[BROWNOUT_V]
            if state[SAG_NS] == math.inf and (min(start_v, end_v) < min_input_v or is_overloaded):
                sag_s = min(duration_s, _compute_time_to_sag_s(circuit, start_v, final_v, load_ma))
                state[SAG_NS], state[SAG_MA] = start_ns + sag_s * 1e9, load_ma
            # The cell voltage cannot fall below 0 V: scale all loads so that the segment ends at 0 V.
            load_scale = 1.0
            if end_v < 0 and end_decay < 1:
                start_v, end_v = max(start_v, 0.0), 0.0
                final_v = -start_v * end_decay / (1 - end_decay)
                load_scale = (open_v - final_v) / kohm / input_ma
                input_ma *= load_scale
            mean_v = final_v + (start_v - final_v) * mean_decay
            low_v = min(start_v, end_v)
            mean_rail_v = compute_rail_v(circuit, mean_v, load_ma)

            extra_ma = (final_v - start_v) / kohm
            cell_ma = input_ma + extra_ma * mean_decay
            mean_square_current = input_ma**2 + extra_ma * mean_decay * (2 * input_ma + extra_ma * (1 + end_decay) / 2)
            state[CELL_MC] += cell_ma * duration_s
            state[CELL_MJ] += open_v * cell_ma * duration_s
            state[CELL_LOSS_MJ] += kohm * mean_square_current * duration_s
            state[REGULATOR_MJ] += (mean_v * input_ma - mean_rail_v * load_ma * load_scale) * duration_s
            state[NODE_VS] += mean_v * load_scale * duration_s
            state[LOAD_MC] += load_ma * duration_s
            for n in range(load_count):
                loads[n, ENERGY_MJ] += loads[n, LEVEL_MA] * mean_rail_v * load_scale * duration_s
                loads[n, CHARGE_MC] += loads[n, LEVEL_MA] * duration_s
            state[PEAK_CELL_MA] = max(state[PEAK_CELL_MA], (open_v - low_v) / kohm)
            state[PEAK_LOAD_MA] = max(state[PEAK_LOAD_MA], load_ma)
            if low_v - min_input_v < state[LOWEST_MARGIN_V]:
                state[LOWEST_MARGIN_V], state[LOAD_AT_LOWEST_MA] = low_v - min_input_v, load_ma
                state[LOWEST_RAIL_V] = compute_rail_v(circuit, low_v, load_ma)
            if mean_rail_v < DROPOUT_FRACTION * circuit[OUTPUT_V]:
                state[DROPOUT_S] += duration_s

            # Halving the resistance squares the decay, so one exponential serves every row.
            end_decay, mean_decay = _compute_decay(duration_s, stages[0, STAGE_KOHM] * circuit[CAPACITOR_MF])
            for n in range(stages.shape[0]):
                before_ma = stages[n, FILTERED_MA] if tau_s > 0 else load_ma
                stages[n, FILTERED_MA] = load_ma + (before_ma - load_ma) * end_decay
                mean_ma = load_ma + (before_ma - load_ma) * mean_decay
                stages[n, CHARGE_WEIGHTED_MA_MC] += mean_ma * load_ma * duration_s
                smooth_ma = max(before_ma, stages[n, FILTERED_MA])
                sag_v = stages[n, STAGE_KOHM] * smooth_ma + min_input_v
                if sag_v > stages[n, WORST_V]:
                    stages[n, WORST_V], stages[n, WORST_NS] = sag_v, end_ns
                    stages[n, WORST_FILTERED_MA], stages[n, WORST_MA] = smooth_ma, load_ma
                mean_decay *= (1 + end_decay) / 2
                end_decay = end_decay * end_decay if end_decay > 1e-8 else 0.0

            row = int(state[ROW_COUNT])
            history[row, START_NS], history[row, ROW_TAU_S] = start_ns, tau_s
            history[row, ROW_LOAD_MA], history[row, ROW_CELL_MA] = load_ma, cell_ma
            history[row, START_V], history[row, FINAL_V] = start_v, final_v
            history[row, ROW_OPEN_V] = open_v
            state[ROW_COUNT], state[AT_NS], state[NODE_V] = row + 1, end_ns, end_v
        if next_load_index < 0:
            return
        level_ma = steps[int(loads[next_load_index, NEXT_INDEX]) + 1]
        loads[next_load_index, LEVEL_MA] = level_ma * loads[next_load_index, FACTOR]
        loads[next_load_index, NEXT_INDEX] += 2
        loads[next_load_index, CONSUMED] += 2


@kernel
def predict_sag_ns(circuit: F64, state: F64, loads: F64, steps: F64, peaks_ma: float) -> tuple[float, float, float]:
    """Return three non-increasing predictions of the next sag time in ns; infinity means never.

    Call it after `advance`, with the same `steps`. The first prediction assumes that no step is added, the second
    that every unmonitored load immediately draws its ceiling, and the third that the total load is `peaks_ma`.
    """
    tau_s = circuit[CELL_KOHM] * circuit[CAPACITOR_MF]
    earliest_ns = math.inf
    for weight in (1.0, 0.0):
        for n in range(loads.shape[0]):
            loads[n, PREDICTED_INDEX], loads[n, PREDICTED_MA] = loads[n, NEXT_INDEX], loads[n, LEVEL_MA]
        at_ns, node_v = state[AT_NS], state[NODE_V]
        while True:
            end_ns, next_load_index, load_ma = math.inf, -1, 0.0
            for n in range(loads.shape[0]):
                load_ma += max(loads[n, PREDICTED_MA], weight * loads[n, CEILING_MA])
                step_index = int(loads[n, PREDICTED_INDEX])
                if step_index + 1 < loads[n, END_INDEX] and steps[step_index] < end_ns:
                    end_ns, next_load_index = steps[step_index], n
            if end_ns > at_ns:
                duration_s = (end_ns - at_ns) * 1e-9
                end_decay, mean_decay = _compute_decay(duration_s, tau_s)
                input_ma = _compute_input_ma(circuit, node_v, load_ma, mean_decay)
                final_v = circuit[OPEN_V] - circuit[CELL_KOHM] * input_ma
                start_v = node_v if tau_s > 0 else final_v
                sag_s = _compute_time_to_sag_s(circuit, start_v, final_v, load_ma)
                if sag_s < duration_s:
                    at_ns += sag_s * 1e9
                    break
                at_ns, node_v = end_ns, final_v + (start_v - final_v) * end_decay
            if next_load_index < 0:
                break
            level_ma = steps[int(loads[next_load_index, PREDICTED_INDEX]) + 1]
            loads[next_load_index, PREDICTED_MA] = level_ma * loads[next_load_index, FACTOR]
            loads[next_load_index, PREDICTED_INDEX] += 2
        if weight == 0 or at_ns == math.inf:
            break
        earliest_ns = at_ns
    final_v = circuit[OPEN_V] - circuit[CELL_KOHM] * _compute_input_ma(circuit, 0.0, peaks_ma, 0.0)
    time_to_sag_s = _compute_time_to_sag_s(circuit, state[NODE_V] if tau_s > 0 else final_v, final_v, peaks_ma)
    return at_ns, earliest_ns, state[AT_NS] + time_to_sag_s * 1e9


@kernel
def compute_terminal_v(circuit: F64, state: F64, loads: F64, at_ns: float) -> float:
    """Return the battery voltage at `at_ns`, assuming that the current load stays constant."""
    load_ma = loads[:, LEVEL_MA].sum()
    if at_ns <= state[AT_NS]:
        return float(state[NODE_V])
    tau_s = circuit[CELL_KOHM] * circuit[CAPACITOR_MF]
    end_decay, mean_decay = _compute_decay((at_ns - state[AT_NS]) * 1e-9, tau_s)
    input_ma = _compute_input_ma(circuit, state[NODE_V], load_ma, mean_decay)
    final_v = circuit[OPEN_V] - circuit[CELL_KOHM] * input_ma
    return max(0.0, float(final_v + (state[NODE_V] - final_v) * end_decay))


@kernel
def sample_rail_v(
    circuit: F64, state: F64, loads: F64, history: F64, ripple_gain: float, output_kohm: float, times_s: F64, out: F64
) -> None:
    """Write the rail voltage at each of `times_s` to `out`. After the last history row, the load is constant.

    In regulation, the rail varies by `ripple_gain` times the battery's sag, and by the drop across `output_kohm`.
    """
    row = int(state[ROW_COUNT]) - 1
    present_ma = loads[:, LEVEL_MA].sum()
    for n in range(times_s.size):
        at_ns = times_s[n] * 1e9
        if at_ns >= state[AT_NS] or row < 0:
            start_ns, start_v, load_ma = state[AT_NS], state[NODE_V], present_ma
            open_v, tau_s = circuit[OPEN_V], circuit[CELL_KOHM] * circuit[CAPACITOR_MF]
            final_v = open_v - circuit[CELL_KOHM] * _compute_input_ma(circuit, start_v, load_ma, 0.0)
        else:
            while row > 0 and history[row, START_NS] > at_ns:
                row -= 1
            while row + 1 < state[ROW_COUNT] and history[row + 1, START_NS] <= at_ns:
                row += 1
            start_ns, load_ma = history[row, START_NS], history[row, ROW_LOAD_MA]
            start_v, final_v = history[row, START_V], history[row, FINAL_V]
            open_v, tau_s = history[row, ROW_OPEN_V], history[row, ROW_TAU_S]
        elapsed_s = max(0.0, at_ns - start_ns) * 1e-9
        node_v = final_v
        if elapsed_s < 36 * tau_s:
            node_v += (start_v - final_v) * math.exp(-elapsed_s / tau_s)
        regulated_v = circuit[OUTPUT_V] + ripple_gain * (node_v - open_v) - output_kohm * load_ma
        unregulated_v = node_v - circuit[DROPOUT_V] - circuit[DROPOUT_KOHM] * load_ma
        if circuit[SHUTDOWN_INPUT_V]:
            unregulated_v = compute_rail_v(circuit, node_v, load_ma)
            out[n] = regulated_v if unregulated_v == circuit[OUTPUT_V] else unregulated_v
        else:
            out[n] = max(0.0, min(regulated_v, unregulated_v))
