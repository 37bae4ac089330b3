/* Times functions with Timer 1 and prints their cycles, for simavr. */
#include <avr/interrupt.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>
#include <stdlib.h>

{% for function in ["bench_init", "bench_block"] + functions %}
void {{ function }}(void);
{% endfor %}
static volatile uint16_t overflows;
ISR(TIMER1_OVF_vect) { overflows++; }

static void write_char(char character)
{
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = character;
}

static void report_cycles(void (*function)(void))
{
    char text[12];
    overflows = TCNT1 = 0;
    TCCR1B = _BV(CS10);
    function();
    cli();
    const uint16_t low = TCNT1, pending_overflow = bit_is_set(TIFR1, TOV1) && low < 0x8000;
    const uint32_t cycles = (uint32_t)(overflows + pending_overflow) << 16 | low;
    TCCR1B = 0;
    sei();
    write_char('=');
    for (char *digit = ultoa(cycles, text, 10); *digit; digit++) {
        write_char(*digit);
    }
    write_char('\n');
}

int main(void)
{
    UCSR0B = _BV(TXEN0);
    TIMSK1 = _BV(TOIE1);
    sei();
    bench_init();
{% if blocks is not none %}
    extern float bench_input[];
    static const float blocks[{{ blocks.size }}] PROGMEM = {
{{ blocks | format_rows }}
    };
    for (size_t block = 0; block < {{ blocks | length }}; block++) {
        if (block) {
            bench_block();
        }
        memcpy_P(bench_input, blocks + block * {{ blocks[0].size }}, {{ blocks[0].nbytes }});
    }
{% endif %}
{% for function in functions %}
    report_cycles({{ function }});
{% endfor %}
    write_char('\n');
    cli();
    sleep_mode();
}
