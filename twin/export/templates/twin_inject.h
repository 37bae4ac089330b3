{% from "macros.j2" import open_header %}
/* {{ recording | sanitize_comment }} at the capture rate, to use instead of the microphone. */
{{ open_header("TWIN_INJECT_H") }}

#include "twin_config.h"

{% include "unused.j2" %}

#define TWIN_INJECT_BLOCKS {{ blocks }}

/* In units of 2^-15. The last block is padded with zeros. */
TWIN_MAYBE_UNUSED static const int16_t twin_inject_samples[{{ words.size }}] TWIN_IN_FLASH = {
{{ words | format_rows }}
};

/* Fill `samples` with a block. After the last block the recording starts again. */
TWIN_MAYBE_UNUSED static inline void twin_inject_block(uint32_t block, float *samples)
{
    const int16_t *words = twin_inject_samples + block % TWIN_INJECT_BLOCKS * TWIN_BLOCK_SAMPLES;
    for (size_t n = 0; n < TWIN_BLOCK_SAMPLES; n++) {
        samples[n] = (float)TWIN_READ_INT16(words + n) / 32768.0f;
    }
}

#endif
