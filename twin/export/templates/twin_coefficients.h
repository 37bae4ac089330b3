{% from "macros.j2" import open_header %}
/* Each stage's coefficients, in the layout of its library. Sizes count array elements. */
{{ open_header("TWIN_COEFFICIENTS_H") }}

#include <stdint.h>

{% include "unused.j2" %}
{% for stage in stages %}

/* {{ stage.name | sanitize_comment }}: {{ stage.summary }}.
{% for line in stage.layout.notes %}
 * {{ line }}
{% endfor %}
 */
{% for suffix, value in stage.macros.items() %}
#define {{ stage.macro }}_{{ suffix }} {{ value }}
{% endfor %}
TWIN_MAYBE_UNUSED static const {{ stage.coefficients | c_type }} {{ stage.array }}[{{ stage.coefficients.size }}] = {
{{ stage.coefficients | format_rows(stage.layout.row_length) }}
};
{% endfor %}

#endif
