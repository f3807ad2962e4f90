/* Calls the controller on each row of `readings`, and prints hexadecimal words, one a line: for each
 * row its actions' bits, its fault flag and its ticks; then the most stack that a call took. */
#include <stdint.h>
#include <string.h>
#include "controller.h"

#ifdef __AVR__
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>
#define IN_FLASH PROGMEM
#define COPY memcpy_P
extern uint8_t __heap_start;
#define STACK_END (&__heap_start)
#define STACK_NOW ((uint8_t *)SP)

static void put(char letter)
{
    while (!(UCSR0A & (1 << UDRE0)))
        ;
    UDR0 = (uint8_t)letter;
}
static void begin(void)
{
    UCSR0B = 1 << TXEN0;
    TCCR1B = (1 << CS12); /* a tick is 256 cycles */
}
static void start_clock(void) { TCNT1 = 0; }
static uint32_t ticks(void) { return TCNT1; }
static void end(void)
{
    cli();
    sleep_mode(); /* which ends simavr */
}
#else
#define IN_FLASH
#define COPY memcpy
#define WORD(address) (*(volatile uint32_t *)(address))
#define STACK_END ((uint8_t *)0x20010000)
#define STACK_NOW stack_pointer()

static inline uint8_t *stack_pointer(void)
{
    uint8_t *here;
    __asm__ volatile("mov %0, sp" : "=r"(here));
    return here;
}
static void semihost(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}
static void put(char letter) { semihost(3, &letter); }
static void begin(void)
{
    WORD(0xE000E014) = 0xFFFFFF; /* SysTick counts down from here, on the processor's clock */
    WORD(0xE000E010) = 5;
}
static uint32_t started;
static void start_clock(void) { started = WORD(0xE000E018); }
static uint32_t ticks(void) { return (started - WORD(0xE000E018)) & 0xFFFFFF; }
static void end(void) { semihost(0x18, (const void *)0x20026); }

int main(void);
void reset(void)
{
    WORD(0xE000ED88) |= 0xFUL << 20; /* turn the floating-point unit on */
    main();
}
__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20020000, reset};
#endif

static const uint32_t readings[][KQJAX_OBSERVATIONS] IN_FLASH = {
#include "readings.inc"
};

static void print(uint32_t word)
{
    put('=');
    for (int shift = 28; shift >= 0; shift -= 4) {
        int digit = (int)(word >> shift & 15);
        put((char)(digit < 10 ? '0' + digit : 'a' + digit - 10));
    }
    put('\n');
}

int main(void)
{
    static float observation[KQJAX_OBSERVATIONS], action[KQJAX_ACTIONS];
#ifdef KQJAX_HAS_MEMORY
    static kqjax_memory memory;
    kqjax_reset(&memory);
#endif
    begin();
    uint8_t *top = STACK_NOW;
    volatile uint8_t *place;
    for (place = STACK_END; place < top; place++)
        *place = 0xA5;
    for (unsigned row = 0; row < sizeof readings / sizeof *readings; row++) {
        COPY(observation, readings[row], sizeof observation);
        start_clock();
#ifdef KQJAX_HAS_MEMORY
        int fault = kqjax_control(&memory, observation, action);
#else
        int fault = kqjax_control(observation, action);
#endif
        uint32_t took = ticks(), bits;
        for (int j = 0; j < KQJAX_ACTIONS; j++) {
            memcpy(&bits, action + j, sizeof bits);
            print(bits);
        }
        print((uint32_t)fault);
        print(took);
    }
    for (place = STACK_END; *place == 0xA5; place++)
        ;
    print((uint32_t)(top - place));
    end();
    return 0;
}
