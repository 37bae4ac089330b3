{% from "macros.j2" import open_header, open_c, close_c %}
/* The kernel interface of the application. A port allocates the objects of twin_app_config.h, which
 * are identified by their IDs there. Interrupts may call any function that does not block. */
{{ open_header("TWIN_RTOS_H") }}

#include "twin_app_config.h"

#define TWIN_FOREVER UINT32_MAX

{{ open_c() }}

/* A task may run as soon as it is created, and may return. */
void twin_task_create(unsigned task, const char *name, void (*run)(void), unsigned priority);

/* The time since boot, by the tick count. It wraps after 49 days. */
uint32_t twin_now_ms(void);
void twin_sleep(uint32_t duration_ms);
void twin_sleep_until(uint32_t at_ms);
{% if app.has_sound and pacing and pacing != "loop" %}

/* Delays for the polling loop. twin_sleep_from adds `ticks` to `*tick`, and sleeps until then. */
uint32_t twin_ticks(void);
void twin_sleep_ticks(uint32_t ticks);
void twin_sleep_from(uint32_t *tick, uint32_t ticks);
{% endif %}

/* Mask interrupts. These nest. */
void twin_enter_critical(void);
void twin_exit_critical(void);

#if TWIN_QUEUES
/* Items are copied. A put or a get returns false on timeout. */
void twin_queue_create(unsigned queue, void *items, size_t item_bytes, size_t depth);
bool twin_queue_put(unsigned queue, const void *item, uint32_t timeout_ms);
bool twin_queue_get(unsigned queue, void *item, uint32_t timeout_ms);
size_t twin_queue_length(unsigned queue);
#endif

#if TWIN_SIGNALS
/* Binary semaphores, which start empty. */
void twin_signal_create(unsigned signal);
void twin_signal_give(unsigned signal);
bool twin_signal_wait(unsigned signal, uint32_t timeout_ms);
#endif

#if TWIN_MUTEXES
void twin_mutex_create(unsigned mutex);
void twin_mutex_take(unsigned mutex);
void twin_mutex_give(unsigned mutex);
#endif

#if TWIN_TIMERS
/* Callbacks run sequentially, in a task. Starting a timer restarts its period. */
void twin_timer_create(unsigned timer, void (*callback)(void), uint32_t period_ms, bool repeating);
void twin_timer_start(unsigned timer);
void twin_timer_stop(unsigned timer);
#endif

#ifdef TWIN_RTOS_PLAIN
/* Call it after twin_app_start. It does not return. */
void twin_rtos_run(void);
#endif

{{ close_c() }}

#endif
