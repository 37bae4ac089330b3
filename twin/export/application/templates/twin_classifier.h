{% from "macros.j2" import open_header, open_c, close_c %}
{% set plan = app.classifier.plan %}
{% if plan.model %}
{{ format_comment("The classifier, from %s. It analyzes %.3g s in every %.3g s." % (plan.model.name, plan.clip_s, plan.window_s)) }}
{% else %}
/* The scenario's classifier has no model_file, so this one only counts blocks and gives no label. */
{% endif %}
{{ open_header("TWIN_CLASSIFIER_H") }}

#include "twin_audio.h"

#define TWIN_NO_LABEL {{ no_label }}
{% if plan.labels %}
#define TWIN_LABELS {{ plan.labels | length }}
#define TWIN_LABEL_NAMES { {%- for name in plan.labels %}{{ format_string(name) }}{{ "" if loop.last else ", " }}{% endfor -%} }
{% endif %}

{{ open_c() }}

/* Begin a new window with the next block. */
void twin_classifier_restart(void);

/* Add a filtered block to the clip. Return true when the clip is complete. */
bool twin_classifier_feed(const twin_block_t *block);

/* Return the most probable label of the last complete clip. Call it from a task of lower priority
 * than the feeding task, within half a second of the next clip's start, or it returns TWIN_NO_LABEL. */
uint8_t twin_classifier_classify(void);

/* Return the probability of `label` in the last classification. */
float twin_classifier_probability(uint8_t label);

{{ close_c() }}

#endif
