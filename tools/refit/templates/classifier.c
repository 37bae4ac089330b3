/* The loops of the MFCC and of DTW, each in a separate function for timing. */
#include "twin_subset.h"

{{ kernels }}
/* Sizes are variables, so that the compiler cannot specialise the loops. */
size_t points = {{ points }}, frames = {{ frames }};
float real[{{ points }}], imaginary[{{ points }}], sound[{{ points }}], table[{{ points }}];
float power[{{ points }}], previous_row[{{ frames + 1 }}], current_row[{{ frames + 1 }}];
uint16_t order[{{ points }}];

void bench_init(void)
{
    uint32_t seed = 1;
    for (size_t n = 0; n < points; n++) {
        seed = seed * 1664525u + 1013904223u;
        sound[n] = (float)(int32_t)seed / 2147483648.0f;
        seed = seed * 1664525u + 1013904223u;
        table[n] = (float)(seed >> 8) / 16777216.0f;
        order[n] = (uint16_t)(n * 37 % points);
    }
}

void bench_window(void)
{
    {{ c_names["window"] }}(sound, 0.0f, 0.97f, table, points, order, points, real, imaginary);
}

void bench_transform(void) { {{ c_names["fft"] }}(real, imaginary, table, points); }
void bench_power(void) { {{ c_names["power"] }}(real, imaginary, points / 2); }
void bench_products(void) { imaginary[0] = {{ c_names["dot_product"] }}(table, sound, points); }
void bench_logarithms(void) { {{ c_names["decibels"] }}(real, points / 2); }

static void warp(size_t coefficients)
{
    {{ c_names["distances"] }}(table, 1, sound, 1, coefficients, power, frames);
    previous_row[0] = {{ c_names["dtw_row"] }}(power, previous_row, current_row, frames);
}

size_t few = {{ few }}, many = {{ many }};
void bench_warp_few(void) { warp(few); }
void bench_warp_many(void) { warp(many); }
