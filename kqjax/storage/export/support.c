#ifdef __AVR__
#include <avr/pgmspace.h>
#define IN_FLASH PROGMEM
#define REAL(x) pgm_read_float(&(x))
#define INDEX(x) ((int)pgm_read_word(&(x)))
#else
#define IN_FLASH
#define REAL(x) (x)
#define INDEX(x) ((int)(x))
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
