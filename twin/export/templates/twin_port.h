{% from "macros.j2" import open_header %}
/* Compiler-specific definitions. */
{{ open_header("TWIN_PORT_H") }}

#include <stddef.h>
#include <stdint.h>

/* C99 has no static_assert: a false condition makes an array of negative size. */
#define TWIN_STATIC_ASSERT(condition, name) typedef char twin_assert_##name[(condition) ? 1 : -1]

/* Long tables stay in flash, which AVR reads with dedicated instructions. */
#ifdef __AVR__
#include <avr/pgmspace.h>
#define TWIN_IN_FLASH PROGMEM
#define TWIN_READ_BYTE(address) pgm_read_byte(address)
#define TWIN_READ_INT16(address) ((int16_t)pgm_read_word(address))
#define TWIN_READ_FLOAT(address) pgm_read_float(address)
#else
#define TWIN_IN_FLASH
#define TWIN_READ_BYTE(address) (*(address))
#define TWIN_READ_INT16(address) (*(address))
#define TWIN_READ_FLOAT(address) (*(address))
#endif

#endif
