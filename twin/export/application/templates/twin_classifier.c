{% from "macros.j2" import exact_floats %}
#include "twin_classifier.h"

#include "twin_subset.h"

{{ exact_floats() }}

{{ app.classifier.source.format_text() }}
bool twin_classifier_feed(const twin_block_t *block)
{
    return feed_samples(block->samples{{ ", block->length" if app.classifier.feed_takes_length else "" }});
}
