// Runs the example sketch for a simulated second, across a wrap of micros() and one long stall.
// With ROOM=0 the port is an Uno R4 WiFi's: it never reports room, and a write waits for its byte to go.
#include <stdint.h>
#include <stdio.h>

enum { A0, A1, A2 };
static uint32_t board_us = UINT32_MAX - 300000;
static uint32_t micros() { return board_us; }
static int analogRead(uint8_t pin) {
    board_us += 112;
    return 100 * (pin + 1);
}
static struct {
    void begin(long) {}
    int availableForWrite() { return ROOM; }
    void write(uint8_t byte) {
        board_us += ROOM ? 0 : 20;
        putchar(byte);
    }
} Serial;

#include "MotorCurrent.ino"

int main() {
    setup();
    for (int turn = 0; turn < 66000; turn++) {
        board_us += turn == 40000 ? 5000 : 10;
        loop();
    }
}
