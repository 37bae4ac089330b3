{% from "sample.j2" import sample_function %}
#include "twin_dsp.h"
#include "twin_kernels.h"
#include "twin_subset.h"
{% for stage in stages %}
{% for helper in stage.helpers %}

{{ helper }}
{% endfor %}

{{ stage.signature }}
{
    const size_t count = {{ stage.macro }}_INPUT_COUNT;
{{ stage.body | join("\n") }}
}
{% endfor %}

void twin_dsp_init(twin_dsp_t *dsp)
{
    unsigned char *bytes = (unsigned char *)dsp;
    for (size_t n = 0; n < sizeof *dsp; n++) {
        bytes[n] = 0;
    }
{% for stage in stages if stage.start %}
    {{ stage.start }}(dsp);
{% endfor %}
{% if library %}
#ifdef TWIN_HAS_ENCODER
    twin_encoder_init(&dsp->encoder);
#endif
{% else %}
    twin_encoder_init(&dsp->encoder);
{% endif %}
}

{{ sample_function("float twin_dsp_sample", capture, has_fpu) }}

const float *twin_dsp_filter_block(twin_dsp_t *dsp, const float *samples, const float *second)
{
{% if not stages %}
    (void)dsp;
{% endif %}
{% if not uses_second %}
    (void)second;
{% endif %}
{% for arguments in wiring.arguments %}
    {{ stages[loop.index0].function }}({{ arguments }});
{% endfor %}
    return {{ wiring.output }};
}
{% if step_samples %}
{% for stage in stages %}

static {{ stage.step_signature }}
{
    const size_t count = {{ stage.period // stage.divisor }};
{{ stage.body | join("\n") }}
}
{% endfor %}

const float *twin_dsp_filter_sample(twin_dsp_t *dsp, const float *samples, const float *second,
                                    size_t index)
{
    /* The pattern of calls repeats every {{ step_samples }} sample(s), and so do the offsets in step_signals. */
    const size_t phase = index % {{ step_samples }};
    samples += index - phase;
{% if uses_second %}
    second += index - phase;
{% else %}
    (void)second;
{% endif %}
{% for stage in stages %}
{% set offset = " + phase / %d * %d" % (stage.period, stage.period // stage.divisor) if step_samples > 1 else "" %}
{% set call = "%s(dsp, %s%s, dsp->step_signals[%d]%s);" % (stage.step_function, wiring.step_inputs[loop.index0] | join(offset ~ ", "), offset, loop.index0, " + phase / %d" % stage.period if step_samples > 1 else "") %}
{% if stage.period > 1 %}
    if ((phase + 1) % {{ stage.period }} == 0) {
        {{ call }}
    }
{% else %}
    {{ call }}
{% endif %}
{% endfor %}
    const float *output = dsp->step_signals[{{ stages | length - 1 }}] + phase / TWIN_DECIMATION;
    return (phase + 1) % TWIN_DECIMATION == 0 ? output : NULL;
}

void twin_dsp_reset_stages(twin_dsp_t *dsp)
{
{% for stage in stages if stage.members %}
    for (size_t n = 0; n < sizeof dsp->{{ stage.member }}; n++) {
        ((unsigned char *)&dsp->{{ stage.member }})[n] = 0;
    }
{% if stage.start %}
    {{ stage.start }}(dsp);
{% endif %}
{% else %}
    (void)dsp;
{% endfor %}
}
{% endif %}

{% if library %}
#ifdef TWIN_HAS_ENCODER
{% endif %}
TWIN_STATIC_ASSERT(TWIN_ENCODER_BLOCK_SAMPLES == TWIN_OUT_SAMPLES, encoder_input_matches_block);
TWIN_STATIC_ASSERT(TWIN_ENCODER_BLOCK_BYTES == TWIN_PAYLOAD_BYTES, encoder_output_matches_payload);

const float *twin_dsp_process_block(twin_dsp_t *dsp, const float *samples, const float *second,
                                    uint8_t *payload)
{
    const float *filtered = twin_dsp_filter_block(dsp, samples, second);
    twin_encode_block(&dsp->encoder, filtered, payload);
    return filtered;
}
{% if library %}
#endif
{% endif %}
{% if stages %}

{% for stage in stages %}
TWIN_STATIC_ASSERT({{ stage.macro }}_INPUT_COUNT{{ " * %d" % stage.divisor if stage.divisor > 1 }} == TWIN_BLOCK_SAMPLES, block_of_{{ stage.identifier }});
{% endfor %}
{% endif %}
