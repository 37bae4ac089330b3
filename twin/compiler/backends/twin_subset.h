/* Helpers that give C the semantics of the firmware's Python, for any width of int. */
#ifndef TWIN_SUBSET_H
#define TWIN_SUBSET_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __GNUC__
#define TWIN_INLINE static inline __attribute__((always_inline, unused))
#define TWIN_SQRT(x) __builtin_sqrtf(x)
#define TWIN_ABS(x) __builtin_fabsf(x)
#define TWIN_INFINITY __builtin_inff()
#define TWIN_NAN __builtin_nanf("")
#else
#include <math.h>
#define TWIN_INLINE static inline
#define TWIN_SQRT(x) sqrtf(x)
#define TWIN_ABS(x) fabsf(x)
#define TWIN_INFINITY INFINITY
#define TWIN_NAN NAN
#endif

/* The address of a struct that a call returned, valid to the end of the block. */
#define TWIN_TEMPORARY(type, value) ((type[]){value})

/* The arrays may overlap. */
#define TWIN_COPY(target, source, count)                                   \
    do {                                                                   \
        const size_t count_ = (count);                                     \
        if ((uintptr_t)(target) <= (uintptr_t)(source)) {                  \
            for (size_t n_ = 0; n_ != count_; n_++) {                      \
                (target)[n_] = (source)[n_];                               \
            }                                                              \
        } else {                                                           \
            for (size_t n_ = count_; n_-- > 0;) {                          \
                (target)[n_] = (source)[n_];                               \
            }                                                              \
        }                                                                  \
    } while (0)

#define TWIN_MIN_MAX(name, type)                                           \
    TWIN_INLINE type twin_min_##name(type a, type b) { return b < a ? b : a; } \
    TWIN_INLINE type twin_max_##name(type a, type b) { return b > a ? b : a; }
TWIN_MIN_MAX(f32, float)
TWIN_MIN_MAX(size, size_t)
TWIN_MIN_MAX(i32, int32_t)
TWIN_MIN_MAX(u32, uint32_t)
TWIN_MIN_MAX(i64, int64_t)
TWIN_MIN_MAX(u64, uint64_t)

/* Python's // and % round towards minus infinity, and the minimum value wraps when negated. */
#define TWIN_SIGNED(name, type)                                            \
    TWIN_INLINE type twin_abs_##name(type a)                               \
    {                                                                      \
        return a < 0 ? (type)(0u - (u##type)a) : a;                        \
    }                                                                      \
    TWIN_INLINE type twin_div_##name(type a, type b)                       \
    {                                                                      \
        if (b == -1) {                                                     \
            return (type)(0u - (u##type)a);                                \
        }                                                                  \
        return a / b - (a % b != 0 && (a < 0) != (b < 0));                 \
    }                                                                      \
    TWIN_INLINE type twin_mod_##name(type a, type b)                       \
    {                                                                      \
        const type rest = b == -1 ? 0 : a % b;                             \
        return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;       \
    }
TWIN_SIGNED(i32, int32_t)
TWIN_SIGNED(i64, int64_t)

/* GCC gives false warnings for comparing (uint8_t)~a, and for adding (uint32_t)a for a short a. */
TWIN_INLINE uint32_t twin_extend_u32(int16_t a) { return (uint32_t)a; }
TWIN_INLINE uint8_t twin_invert_u8(uint8_t a) { return (uint8_t)~a; }
TWIN_INLINE uint16_t twin_invert_u16(uint16_t a) { return (uint16_t)~a; }

typedef union {
    float value;
    uint32_t bits;
} twin_float_bits_t;

TWIN_INLINE uint32_t twin_to_bits(float value)
{
    twin_float_bits_t both;
    both.value = value;
    return both.bits;
}

TWIN_INLINE float twin_from_bits(uint32_t bits)
{
    twin_float_bits_t both;
    both.bits = bits;
    return both.value;
}

#endif
