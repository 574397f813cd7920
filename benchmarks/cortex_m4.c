/* Runs an exported self-test on QEMU's mps2-an386 board, and measures each step. See cortex_m4.py.
 *
 * The linker sends the self-test's calls of STEP to MEASURED_STEP, so the export is not changed. */
#include <stdint.h>

#include HEADER

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define FPU_ACCESS REGISTER(0xE000ED88)
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004)
#define TIMER_RELOAD REGISTER(0x40000008)
#define STACK_TOP 0x20400000
#define STACK_WORDS 262144
#define PAINT 0xC5A3E17Bu

typedef int step_function(void *state, const void *u, const void *y, void *estimate);
step_function REAL_STEP, MEASURED_STEP;

static void semihost(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void report(const char *name, uint32_t value)
{
    char text[] = " 00000000\n";
    for (int i = 8; i > 0; --i, value >>= 4) text[i] = "0123456789abcdef"[value & 15];
    semihost(4, name);
    semihost(4, text);
}

static void stop(void) { semihost(0x18, (const void *)0x20026); }

/* One instruction. */
__attribute__((naked)) static int empty(void *state, const void *u, const void *y, void *estimate)
{
    __asm__("bx lr");
}

/* 1 + 3 x 10,000 + 1 instructions. */
__attribute__((naked)) static int loop(void *state, const void *u, const void *y, void *estimate)
{
    __asm__("movw r0, #10000\n 1: vadd.f32 s0, s0, s0\n subs r0, #1\n bne 1b\n bx lr");
}

static uint32_t *stack_at_call;

/* Reports the timer's ticks during a call. Every call runs the same instructions around it. */
__attribute__((noipa)) static int timed(const char *name, step_function *function, void *state,
        const void *u, const void *y, void *estimate)
{
    __asm__ volatile("mov %0, sp" : "=r"(stack_at_call));
    TIMER_VALUE = UINT32_MAX;
    const uint32_t before = TIMER_VALUE;
    const int result = function(state, u, y, estimate);
    report(name, before - TIMER_VALUE);
    return result;
}

int MEASURED_STEP(void *state, const void *u, const void *y, void *estimate)
{
    return timed("step", REAL_STEP, state, u, y, estimate);
}

__attribute__((noinline)) static void measure(void)
{
    uint32_t *const bottom = (uint32_t *)STACK_TOP - STACK_WORDS, *here;
    volatile uint32_t *word;
    __asm__ volatile("mov %0, sp" : "=r"(here));
    for (word = bottom; word < here; ++word) *word = PAINT;

    TIMER_RELOAD = UINT32_MAX;
    TIMER_CONTROL = 1;
    timed("empty", empty, 0, 0, 0, 0);
    timed("loop", loop, 0, 0, 0, 0);
    const int wrong = SELFTEST();

    for (word = bottom; *word == PAINT; ++word) continue;
    report("stack", (uint32_t)(stack_at_call - word) * sizeof *word);
    report("state", sizeof(STATE));
    report("wrong", (uint32_t)wrong);
}

/* QEMU has loaded the data and cleared the rest of memory. */
void reset(void)
{
    FPU_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb\n isb" ::: "memory");
    measure();
    stop();
}

/* Any fault ends the run with no verdict. */
__attribute__((section(".vectors"))) void (*const vectors[])(void) = {
    (void (*)(void))STACK_TOP, reset, stop, stop,
};
