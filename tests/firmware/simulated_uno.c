/* simulated_uno ELF WIRE TIMES: runs an ATmega328P for a second in simavr, with 1, 2 and 3 V on A0, A1 and A2.
 * WIRE gets the serial port's bytes, and TIMES the microsecond at which each conversion of A0 began. */
#include <stdio.h>

#include "avr_adc.h"
#include "avr_uart.h"
#include "sim_avr.h"
#include "sim_elf.h"

static avr_t *avr;

static void on_byte(avr_irq_t *irq, uint32_t byte, void *file) { fputc(byte, file); }

static void on_conversion(avr_irq_t *irq, uint32_t value, void *file) {
    union {
        uint32_t value;
        avr_adc_mux_t mux;
    } input = {value};
    if (input.mux.src == 0) fprintf(file, "%.2f\n", avr->cycle / 16.0);
}

int main(int count, char **words) {
    static elf_firmware_t firmware;
    uint32_t no_console = 0;
    if (count != 4 || elf_read_firmware(words[1], &firmware)) return 2;

    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr_load_firmware(avr, &firmware);
    avr->frequency = 16000000;
    avr->vcc = avr->avcc = avr->aref = 5000;
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_console);
    avr_irq_t *port = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), UART_IRQ_OUTPUT);
    avr_irq_t *adc = avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, 0);
    avr_irq_register_notify(port, on_byte, fopen(words[2], "wb"));
    avr_irq_register_notify(adc + ADC_IRQ_OUT_TRIGGER, on_conversion, fopen(words[3], "w"));
    for (int pin = 0; pin < 3; pin++) avr_raise_irq(adc + ADC_IRQ_ADC0 + pin, 1000 * (pin + 1));

    while (avr->cycle < avr->frequency) {
        const int state = avr_run(avr);
        if (state == cpu_Done || state == cpu_Crashed) return 1;
    }
    return 0;
}
