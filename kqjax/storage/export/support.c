/* REAL(table, [i][j]) and INDEX(table, [i]) read an entry. */
#ifdef __AVR__
#include <avr/pgmspace.h>
#define IN_FLASH PROGMEM
#if FLASHEND > 0xFFFF /* Other tables may push these beyond the reach of a pointer's 16 bits. */
#define FAR(table, at) (pgm_get_far_address(table) + ((uint16_t)&table at - (uint16_t)table))
#define REAL(table, at) pgm_read_float_far(FAR(table, at))
#define INDEX(table, at) ((int)pgm_read_word_far(FAR(table, at)))
#else
#define REAL(table, at) pgm_read_float(&table at)
#define INDEX(table, at) ((int)pgm_read_word(&table at))
#endif
#else
#define IN_FLASH
#define REAL(table, at) (table at)
#define INDEX(table, at) ((int)table at)
#endif

/* avr-libc's functions are declared with double, which is the same type as float there. */
#define EXP(x) ((float)expf(x))
#define SQRT(x) ((float)sqrtf(x))
#define SIN(x) ((float)sinf(x))
#define COS(x) ((float)cosf(x))

/* By its bits, so that it holds under -ffast-math too. */
static int is_finite(float x)
{
    uint32_t bits;
    memcpy(&bits, &x, sizeof bits);
    return (bits & 0x7F800000UL) != 0x7F800000UL;
}

/* A value that is not a number stays one. */
static float clip(float x, float least, float greatest)
{
    return x < least ? least : x > greatest ? greatest : x;
}

/* The nearest whole number, and the even one at a tie. avr-libc has no rintf. */
static float nearest(float x)
{
    const float shift = x < 0 ? -8388608.0f : 8388608.0f;
    volatile float shifted = x + shift;
    return x > -8388608.0f && x < 8388608.0f ? shifted - shift : x;
}
