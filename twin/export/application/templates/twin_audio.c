{% from "macros.j2" import exact_floats %}
{% from "sample.j2" import sample_function %}
{% set encodes = "twin_codec_encode" in app.called or "twin_codec_set_bitrate" in app.called %}
#include "twin_audio.h"

#include "twin_app.h"
#include "twin_board.h"
#include "twin_dsp.h"
#include "twin_rtos.h"
#include "twin_subset.h"
{% if encodes and plan.codec.kind in ("liblc3", "opus") %}

#ifndef TWIN_HAS_ENCODER
#error "The application encodes: link the codec's library, and define the macro that twin_dsp.h names."
#endif
{% endif %}

{{ exact_floats() }}

static twin_dsp_t dsp;
{% if encodes %}
static size_t frame_bytes = TWIN_FRAME_BYTES;
{% endif %}

{% if driver.macros %}
{{ driver.macros }}

{% endif %}
{{ driver.state }}

void twin_audio_init(void)
{
    twin_dsp_init(&dsp);
{% if not pacing %}
    twin_signal_create(TWIN_SIGNAL_ID_MICROPHONE);
{% endif %}
}

uint32_t twin_block_now(void)
{
    return (uint32_t)((twin_now_ms() * 1000000ULL + TWIN_BLOCK_NS / 2) / TWIN_BLOCK_NS);
}

/* A copy of twin_dsp_sample that the compiler can inline. */
{{ sample_function("TWIN_INLINE float convert_word", scenario.capture, scenario.mcu.has_fpu) }}

{% if pacing %}
static twin_block_t polled_block;

static size_t read_samples(size_t index)
{
    twin_word_t words[TWIN_MICROPHONES];
    twin_board_microphone_read(words);
    polled_block.samples[index] = convert_word(words[0]);
{% if app.has_second %}
    polled_block.second[index] = convert_word(words[1]);
{% endif %}
    return 1;
}
{% if pacing == "delay-until" %}

static void delay_from(uint32_t start_tick, uint32_t ticks)
{
    twin_sleep_from(&start_tick, ticks);
}
{% endif %}
{% if plan.chain.stages %}

/* The output overwrites input that has been consumed. */
static void run_stages(size_t index)
{
    const float *filtered = twin_dsp_filter_sample(&dsp, polled_block.samples, {{ "polled_block.second" if app.has_second else "NULL" }}, index);
    if (filtered != NULL) {
        polled_block.samples[index / TWIN_DECIMATION] = *filtered;
    }
}

static void reset_stages(void)
{
    twin_dsp_reset_stages(&dsp);
}
{% endif %}

twin_block_t twin_microphone_take(void)
{
    static uint32_t next_number;
    polled_block.number = next_number++;
    polled_block.length = TWIN_OUT_SAMPLES;
    return polled_block;
}
{% else %}
#define BLOCK_WORDS (TWIN_BLOCK_SAMPLES * TWIN_MICROPHONES)

static twin_word_t ring[TWIN_DMA_BUFFERS * (size_t)BLOCK_WORDS];

static uint32_t start_dma(void)
{
    return twin_board_microphone_start(ring);
}

static void signal_reader(void)
{
    twin_signal_give(TWIN_SIGNAL_ID_MICROPHONE);
}

static void wait_for_signal(void)
{
    (void)twin_signal_wait(TWIN_SIGNAL_ID_MICROPHONE, TWIN_FOREVER);
}

twin_block_t twin_microphone_take(void)
{
    const twin_word_t *words = ring + microphone_slot * BLOCK_WORDS;
    twin_block_t block;
    block.number = microphone_number;
    block.length = TWIN_BLOCK_SAMPLES;
    for (size_t n = 0; n < TWIN_BLOCK_SAMPLES; n++) {
{% if app.has_second %}
        block.samples[n] = convert_word(words[2 * n]);
        block.second[n] = convert_word(words[2 * n + 1]);
{% else %}
        block.samples[n] = convert_word(words[n]);
{% endif %}
    }
    return block;
}
{% endif %}

{{ driver.definitions }}

void twin_stages_process(twin_block_t *block)
{
{% if plan.chain.stages and not pacing %}
    const float *filtered = twin_dsp_filter_block(&dsp, block->samples, {{ "block->second" if app.has_second else "NULL" }});
    for (size_t n = 0; n < TWIN_OUT_SAMPLES; n++) {
        block->samples[n] = filtered[n];
    }
    block->length = TWIN_OUT_SAMPLES;
{% else %}
    (void)block; /* {{ "The polling loop has run the stages." if plan.chain.stages else "The scenario has no stages." }} */
{% endif %}
}
{% if "twin_codec_encode" in app.called %}

twin_frame_t twin_codec_encode(const twin_block_t *block)
{
    twin_frame_t frame;
    frame.number = block->number;
    frame.length = TWIN_FRAMES_PER_BLOCK * frame_bytes;
    twin_encode_block(&dsp.encoder, block->samples, frame.data);
    return frame;
}
{% endif %}
{% if "twin_codec_set_bitrate" in app.called %}

/* The frame size is rounded down, and limited to the encoder's range. */
void twin_codec_set_bitrate(float bitrate_kbps)
{
    const float bytes_per_kbps = {{ f32(plan.codec.frame_bytes / plan.codec.bitrate_kbps) }};
    const float exact = bitrate_kbps * bytes_per_kbps + {{ f32(frame_bytes_slack) }};
    frame_bytes = TWIN_ENCODER_LEAST_FRAME_BYTES;
    if (exact > TWIN_ENCODER_LEAST_FRAME_BYTES) {
        frame_bytes = exact < TWIN_FRAME_BYTES ? (size_t)exact : TWIN_FRAME_BYTES;
    }
    twin_encoder_set_frame_bytes(&dsp.encoder, frame_bytes);
}
{% endif %}
