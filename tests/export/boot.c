/* Start-up for QEMU's mps2-an386, a Cortex-M4F: the stack's top, and a reset that wakes the FPU. */
extern void _start(void);

static void on_reset(void)
{
    volatile unsigned *const coprocessor_access = (volatile unsigned *)0xE000ED88;
    *coprocessor_access |= 0xFu << 20;
    __asm volatile("dsb\n isb");
    _start();
}

__attribute__((section(".vectors"))) const struct {
    unsigned stack;
    void (*reset)(void);
} vectors = {0x20400000, on_reset};
