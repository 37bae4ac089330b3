{% from "macros.j2" import open_header %}
/* The rates, sizes, priorities and link parameters of the simulated scenario. */
{{ open_header("TWIN_CONFIG_H") }}

#include "twin_port.h"

#define TWIN_SCENARIO_HASH "{{ digest }}"
{% for group in groups %}

/* {{ group.title }} */
{% for name, value, note in group.defines %}
#define TWIN_{{ name }} {{ value }}{{ " /* %s */" % note if note }}
{% endfor %}
{% for name, condition in group.assertions %}
{{ ("TWIN_STATIC_ASSERT(%s, %s)" % (condition, name)) | wrap_statement }};
{% endfor %}
{% endfor %}

#endif
