/* The test harness. An emulator calls its functions; on the host, main() processes a file. */
#include "twin_selftest.h"

static twin_dsp_t state;
static twin_dsp_t *const dsp = &state;
float bench_input[2][TWIN_BLOCK_SAMPLES];
float bench_filtered[TWIN_OUT_SAMPLES];
uint8_t bench_payload[TWIN_PAYLOAD_BYTES];
int32_t bench_verdict;

#define samples bench_input[0]
#define second bench_input[1]

void bench_init(void) { twin_dsp_init(dsp); }
void bench_selftest(void) { bench_verdict = (int32_t)twin_selftest(dsp); }

void bench_block(void)
{
#ifdef TWIN_HAS_ENCODER
    const float *filtered = twin_dsp_process_block(dsp, samples, second, bench_payload);
#else
    const float *filtered = twin_dsp_filter_block(dsp, samples, second);
#endif
    for (size_t n = 0; n < TWIN_OUT_SAMPLES; n++) {
        bench_filtered[n] = filtered[n];
    }
}

#if __STDC_HOSTED__
#include <stdio.h>

int main(int argc, char **argv)
{
    FILE *in = argc == 3 ? fopen(argv[1], "rb") : NULL, *out = in ? fopen(argv[2], "wb") : NULL;
    if (!out) {
        return 1;
    }
    bench_selftest();
    fwrite(&bench_verdict, sizeof bench_verdict, 1, out);
    while (fread(bench_input, sizeof bench_input, 1, in)) {
        bench_block();
        fwrite(bench_filtered, sizeof bench_filtered, 1, out);
        fwrite(bench_payload, sizeof bench_payload, 1, out);
    }
    return fclose(out);
}
#else
/* One entry point for each stage and for the encoder, and the RAM size of each. */
{% for stage in stages %}
void bench_part_{{ loop.index0 }}(void) { {{ stage.function }}({{ wiring.arguments[loop.index0] }}); }
{% endfor %}
#ifdef TWIN_HAS_ENCODER
void bench_part_{{ stages | length }}(void) { twin_encode_block(&dsp->encoder, {{ wiring.output }}, bench_payload); }
#endif
const uint32_t bench_ram_bytes[] = {
{% for stage in stages %}
    {{ "sizeof state.%s" % stage.member if stage.members else 0 }},
{% endfor %}
    {{ 0 if library else "sizeof state.encoder" }}
};
#endif
