// Three current sensors on A0, A1 and A2, sampled at 1 kHz and sent as raw ADC counts.
// configs/motor-frames.toml is the daemon's side.
#include <edge_frame.h>

const uint8_t PINS[] = {A0, A1, A2};
const uint8_t CHANNELS = sizeof PINS;
const uint8_t ROWS = 8;  // few enough to encode between two samples
const uint32_t PERIOD_US = 1000;

edge_encoder encoder;
int16_t samples[ROWS][CHANNELS];
uint8_t filled = 0;
uint8_t wire[EDGE_FRAME_SIZE(sizeof samples)];
size_t wire_length = 0, wire_sent = 0;
uint64_t due_us = 0, frame_us = 0;

// micros() wraps every 71 minutes; the frame's clock must not.
uint64_t clock_us() {
  static uint64_t total = 0;
  total += (uint32_t)(micros() - (uint32_t)total);
  return total;
}

void setup() {
  Serial.begin(500000);
  edge_encoder_init(&encoder, EDGE_INT16, CHANNELS, 1e6f / PERIOD_US);
  due_us = clock_us();
}

void loop() {
  // Never block on the port: that would delay the next sample.
  if (wire_sent < wire_length && Serial.availableForWrite() > 0) Serial.write(wire[wire_sent++]);

  const uint64_t now_us = clock_us();
  if (now_us < due_us) return;
  if (now_us - due_us >= PERIOD_US) {  // a sample was missed: start the block again
    edge_encoder_mark_gap(&encoder);
    filled = 0;
    due_us = now_us;
  }
  if (filled == 0) frame_us = due_us;
  due_us += PERIOD_US;
  for (uint8_t c = 0; c < CHANNELS; c++) samples[filled][c] = (int16_t)analogRead(PINS[c]);

  if (++filled == ROWS) {
    // If the last frame is still going out it is cut short, and the daemon counts it as lost.
    wire_length = edge_frame_encode(&encoder, frame_us, samples, ROWS, wire, sizeof wire);
    wire_sent = 0;
    filled = 0;
  }
}
