#include "twin_selftest.h"
#include "twin_golden.h"

static float samples[TWIN_BLOCK_SAMPLES];
{% if uses_second %}
static float second[TWIN_BLOCK_SAMPLES];
{% endif %}

static void load_block(const int16_t *words, float *block)
{
    for (size_t n = 0; n < TWIN_BLOCK_SAMPLES; n++) {
        block[n] = (float)TWIN_READ_INT16(words + n) / 32768.0f;
    }
}

static twin_selftest_t check_stages(twin_dsp_t *dsp)
{
    twin_selftest_t result = TWIN_SELFTEST_EXACT;
    const float *golden = twin_golden_filtered;
    for (size_t block = 0; block < TWIN_GOLDEN_BLOCKS; block++) {
        load_block(twin_golden_input + block * TWIN_BLOCK_SAMPLES, samples);
{% if uses_second %}
        load_block(twin_golden_second + block * TWIN_BLOCK_SAMPLES, second);
{% endif %}
        const float *filtered = twin_dsp_filter_block(dsp, samples, {{ "second" if uses_second else "NULL" }});
        for (size_t n = 0; n < TWIN_OUT_SAMPLES; n++, golden++) {
            const float difference = filtered[n] - TWIN_READ_FLOAT(golden);
            if (!(difference <= TWIN_GOLDEN_TOLERANCE && difference >= -TWIN_GOLDEN_TOLERANCE)) {
                return TWIN_SELFTEST_STAGES_DIFFER;
            }
            if (difference < 0.0f || difference > 0.0f) {
                result = TWIN_SELFTEST_ROUNDED;
            }
        }
    }
    return result;
}
{% if not library %}

/* Encode the twin's filtered samples, so that the result does not depend on the stages. */
static int is_encoder_exact(twin_dsp_t *dsp)
{
    static uint8_t payload[TWIN_PAYLOAD_BYTES];
    for (size_t block = 0; block < TWIN_GOLDEN_BLOCKS; block++) {
        for (size_t n = 0; n < TWIN_OUT_SAMPLES; n++) {
            samples[n] = TWIN_READ_FLOAT(twin_golden_filtered + block * TWIN_OUT_SAMPLES + n);
        }
        twin_encode_block(&dsp->encoder, samples, payload);
        for (size_t n = 0; n < TWIN_PAYLOAD_BYTES; n++) {
            if (payload[n] != TWIN_READ_BYTE(twin_golden_payload + block * TWIN_PAYLOAD_BYTES + n)) {
                return 0;
            }
        }
    }
    return 1;
}
{% endif %}

twin_selftest_t twin_selftest(twin_dsp_t *dsp)
{
    twin_dsp_init(dsp);
    twin_selftest_t result = check_stages(dsp);
{% if not library %}
    if (result != TWIN_SELFTEST_STAGES_DIFFER && !is_encoder_exact(dsp)) {
        result = TWIN_SELFTEST_ENCODER_DIFFERS;
    }
{% endif %}
    twin_dsp_init(dsp);
    return result;
}
