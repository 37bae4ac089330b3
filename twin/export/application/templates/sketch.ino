{% set ring = not pacing %}
/* The board of twin_board.h, for an ATmega328P or ATmega2560: the microphone on A0{{ ", clocked by\n * Timer 1" if ring }}{{ ", and files on an SD card" if has_files }}.
{% if has_files %}
 *
 * Add a file card.cpp with the one line `#include <SD.h>`. Until then there is no card, and the
 * files go to the serial port, each after a line with its name.
{% endif %}
 */
#include <avr/sleep.h>
{% if has_files %}
#if __has_include(<SD.h>)
#include <SD.h>
#define HAS_CARD
#endif
{% endif %}

#include "twin_app.h"
#include "twin_board.h"
{% if injects %}
#include "twin_inject.h"
{% endif %}
#include "twin_rtos.h"

const long BAUD = 1000000;
{% if has_files %}
const uint8_t CARD_SELECT = SS;
{% endif %}
{% if injects %}

/* The recording of --inject replaces the ADC's codes. */
static twin_word_t read_adc_code()
{
    static size_t index;
    const int16_t word = TWIN_READ_INT16(twin_inject_samples + index);
    index = index + 1 == TWIN_INJECT_BLOCKS * (size_t)TWIN_BLOCK_SAMPLES ? 0 : index + 1;
    return (word >> (16 - TWIN_SAMPLE_BITS)) + TWIN_ADC_MIDDLE;
}
{% else %}

static twin_word_t read_adc_code()
{
    return ADC;
}
{% endif %}

void twin_board_microphone_power(bool)
{
}
{% if ring %}

const unsigned long SAMPLE_CYCLES = (F_CPU + TWIN_SAMPLE_RATE_HZ / 2) / TWIN_SAMPLE_RATE_HZ;
const bool SLOW_TIMER = SAMPLE_CYCLES > 65536;

/* The slowest ADC clock with which a triggered conversion, of 13.5 periods, ends in time. */
const uint8_t ADC_DIVIDER_BITS = SAMPLE_CYCLES >= 16 * 128 ? 7 : SAMPLE_CYCLES >= 16 * 64 ? 6
                                 : SAMPLE_CYCLES >= 16 * 32 ? 5 : 4;

static twin_word_t *ring, *next_word;
static size_t words_left;

uint32_t twin_board_microphone_start(twin_word_t *words)
{
    ring = next_word = words;
    words_left = TWIN_BLOCK_SAMPLES;
    analogRead(A0);                   /* This selects the pin, and is the first sample. */
    ADCSRB = _BV(ADTS2) | _BV(ADTS0); /* Timer 1's compare match B starts each conversion. */
    ADCSRA = _BV(ADEN) | _BV(ADATE) | ADC_DIVIDER_BITS;
    TCCR1A = 0;
    TCCR1B = _BV(WGM12) | (SLOW_TIMER ? _BV(CS11) : _BV(CS10));
    OCR1A = OCR1B = (SLOW_TIMER ? SAMPLE_CYCLES / 8 : SAMPLE_CYCLES) - 1;
    TCNT1 = 0;
    TIFR1 = _BV(OCF1B);
    TIMSK1 = _BV(OCIE1B);
    return twin_block_now();
}

void twin_board_microphone_stop()
{
    TIMSK1 = 0;
    TCCR1B = 0;
    ADCSRA = _BV(ADEN) | ADC_DIVIDER_BITS;
}

/* The timer has just started a conversion, and the ADC still holds the one before. */
ISR(TIMER1_COMPB_vect)
{
    *next_word++ = read_adc_code();
    if (--words_left == 0) {
        words_left = TWIN_BLOCK_SAMPLES;
        if (next_word == ring + TWIN_DMA_WORDS) {
            next_word = ring;
        }
        twin_app_on_block();
    }
}
{% else %}

void twin_board_microphone_read(twin_word_t *words)
{
    analogRead(A0);
    *words = read_adc_code();
}
{% endif %}
{% if has_files %}

static char file_name[13];
static unsigned file_number;
#ifdef HAS_CARD
static File file;
static bool card_failed;
#endif
{% if "twin_board_file_fits" in board %}

/* The SD library cannot report the free space, so the card counts as full once a write has failed. */
bool twin_board_file_fits(size_t)
{
#ifdef HAS_CARD
    return !card_failed;
#else
    return true;
#endif
}
{% endif %}
{% if "twin_board_file_create" in board %}

static void advance_file_name()
{
    strcpy_P(file_name, PSTR("REC00000{{ suffix | upper }}"));
    for (unsigned remainder = ++file_number, index = 7; remainder != 0; remainder /= 10, index--) {
        file_name[index] += remainder % 10;
    }
}

void twin_board_file_create()
{
    advance_file_name();
#ifdef HAS_CARD
    while (SD.exists(file_name)) {
        advance_file_name();
    }
    file = SD.open(file_name, O_RDWR | O_CREAT); /* FILE_WRITE would append the header. */
    card_failed = !file;
#else
    Serial.print(F("# "));
    Serial.println(file_name);
#endif
}
{% endif %}
{% if "twin_board_file_write" in board %}

void twin_board_file_write(uint32_t, const uint8_t *data, size_t data_length)
{
#ifdef HAS_CARD
    card_failed = file.write(data, data_length) != data_length;
#else
    Serial.write(data, data_length);
#endif
}
{% endif %}
{% if "twin_board_file_close" in board %}

void twin_board_file_close(const uint8_t *header, size_t header_length)
{
#ifdef HAS_CARD
    const bool empty = file.size() == 0;
    if (!empty && file.seek(0)) {
        file.write(header, header_length);
    }
    file.close();
    if (empty) {
        SD.remove(file_name);
    }
#else
    (void)header;
    (void)header_length;
#endif
}
{% endif %}
{% endif %}
{% if "twin_board_set_time" in board %}

/* This board has no calendar, so files are identified by number. */
void twin_board_set_time(uint32_t)
{
}
{% endif %}
{% if "twin_board_report" in board %}

void twin_board_report(const char *name, float value)
{
    Serial.print(F("# "));
    Serial.print(name);
    Serial.print(F(" = "));
    Serial.println(value, 4);
}
{% endif %}

uint32_t twin_board_now_ms()
{
    return millis();
}

/* Interrupts are already masked in a handler and must stay masked, so SREG is restored. */
void twin_board_mask_interrupts(bool masked)
{
    static uint8_t saved_status;
    if (masked) {
        const uint8_t status = SREG;
        cli();
        saved_status = status;
    } else {
        SREG = saved_status;
    }
}

/* The interrupt of millis() wakes the CPU within a millisecond. */
void twin_board_idle(uint32_t at_most_ms)
{
    if (at_most_ms != 0) {
        set_sleep_mode(SLEEP_MODE_IDLE);
        sleep_mode();
    }
}

void setup()
{
    Serial.begin(BAUD);
{% if has_files %}
#ifdef HAS_CARD
    while (!SD.begin(F_CPU / 2, CARD_SELECT)) {
        Serial.println(F("No SD card. Insert one, or check CARD_SELECT."));
        delay(1000);
    }
#endif
{% endif %}
    twin_app_start();
}

void loop()
{
    twin_rtos_run();
}
