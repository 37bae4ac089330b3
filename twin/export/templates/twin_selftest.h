{% from "macros.j2" import open_header, open_c, close_c %}
/* Runs the golden vectors through the chain, on the board. */
{{ open_header("TWIN_SELFTEST_H") }}

#include "twin_dsp.h"

{{ open_c() }}

typedef enum {
    TWIN_SELFTEST_EXACT = 0,
    /* The stages differ by rounding only: look for fused multiply-adds or -ffast-math. */
    TWIN_SELFTEST_ROUNDED = 1,
    TWIN_SELFTEST_STAGES_DIFFER = 2,
    TWIN_SELFTEST_ENCODER_DIFFERS = 3
} twin_selftest_t;

/* Uses `dsp` as working memory, and reinitializes it before returning. */
twin_selftest_t twin_selftest(twin_dsp_t *dsp);

{{ close_c() }}

#endif
