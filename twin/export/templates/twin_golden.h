{% from "macros.j2" import open_header %}
/* A test signal, and the twin's output for it from the power-on state. Inputs are in units of 2^-15. */
{{ open_header("TWIN_GOLDEN_H") }}

#include "twin_port.h"

{% include "unused.j2" %}

#define TWIN_GOLDEN_BLOCKS {{ golden.blocks }}
/* The maximum error of a filtered sample that is attributed to a different rounding order. */
#define TWIN_GOLDEN_TOLERANCE {{ golden.tolerance | format_literal }}
{% for name, values in golden.arrays.items() %}

TWIN_MAYBE_UNUSED static const {{ values | c_type }} twin_golden_{{ name }}[{{ values.size }}] TWIN_IN_FLASH = {
{{ values | format_rows }}
};
{% endfor %}

#endif
