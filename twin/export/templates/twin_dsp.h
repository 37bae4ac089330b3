{% from "macros.j2" import open_header, open_c, close_c %}
/* The whole chain, a block at a time. Samples are fractions of full scale.
 *
 *     static twin_dsp_t dsp;
 *     twin_dsp_init(&dsp);
 *     ...
 *     for (n = 0; n < TWIN_BLOCK_SAMPLES; n++) samples[n] = twin_dsp_sample(raw[n]);
 *     twin_dsp_process_block(&dsp, samples, {{ "second" if uses_second else "NULL" }}, payload);
 */
{{ open_header("TWIN_DSP_H") }}

#include "twin_coefficients.h"
#include "twin_config.h"
{% if library %}

/* The encoder calls {{ library }}. Without TWIN_USE_{{ library | upper }}, only the stages are built. */
#ifdef TWIN_USE_{{ library | upper }}
#define TWIN_HAS_ENCODER 1
#include "twin_encoder.h"
#endif
{% else %}
#include "twin_encoder.h"

#define TWIN_HAS_ENCODER 1
{% endif %}
{% macro with_encoder() %}
{{ "#ifdef TWIN_HAS_ENCODER\n" if library }}{{ caller() }}{{ "#endif\n" if library }}
{%- endmacro %}

{{ open_c() }}

/* All state and working memory. */
typedef struct {
{% for stage in stages if stage.members %}
    struct {
{% for member in stage.members %}
        {{ member }};
{% endfor %}
    } {{ stage.member }};
{% endfor %}
{% if wiring.buffers %}
    float signals[{{ wiring.buffers }}][TWIN_BLOCK_SAMPLES];
{% endif %}
{% if step_samples %}
    float step_signals[{{ stages | length }}][{{ step_samples }}];
{% endif %}
{% if word_bits %}
    union {
{% for bits in word_bits %}
        int{{ bits }}_t q{{ bits - 1 }}[TWIN_BLOCK_SAMPLES];
{% endfor %}
    } words;
{% endif %}
{% if library and not stages %}
    char unused; /* C has no empty struct. */
{% endif %}
{% call with_encoder() %}
    twin_encoder_t encoder;
{% endcall %}
} twin_dsp_t;

/* Initialize `dsp` to its power-on state. */
void twin_dsp_init(twin_dsp_t *dsp);

/* Convert {{ "a 32-bit I2S slot" if capture.kind == "i2s" else "the PDM decimator's signed word" if capture.kind == "pdm" else "an ADC's unsigned code" }} to a sample. */
float twin_dsp_sample(int32_t raw);

/* Run the stages on TWIN_BLOCK_SAMPLES. `second` {{ "is the second microphone's block" if uses_second else "is not read" }}.
 * Returns TWIN_OUT_SAMPLES, which are valid until the next call. */
const float *twin_dsp_filter_block(twin_dsp_t *dsp, const float *samples, const float *second);
{% if step_samples %}

/* For a polling loop: run the stages as soon as sample `index` of the block has been read. Returns
 * output sample index / TWIN_DECIMATION, or NULL until it is complete, with the same bits as
 * twin_dsp_filter_block. */
const float *twin_dsp_filter_sample(twin_dsp_t *dsp, const float *samples, const float *second,
                                    size_t index);

/* Restore the power-on state of the stages, but not of the encoder. */
void twin_dsp_reset_stages(twin_dsp_t *dsp);
{% endif %}

{% call with_encoder() %}
/* Run the stages, and then encode the result into TWIN_PAYLOAD_BYTES. */
const float *twin_dsp_process_block(twin_dsp_t *dsp, const float *samples, const float *second,
                                    uint8_t *payload);
{% endcall %}
{% if stages %}

/* Run one stage on one block, for timing measurements on the board. */
{% for stage in stages %}
{{ stage.signature }};
{% endfor %}
{% endif %}

{{ close_c() }}

#endif
