// Three current sensors on A0, A1 and A2, sampled at 1 kHz and sent as raw ADC counts.
// configs/motor-frames.toml is the daemon's side.
#include <edge_frame.h>

const uint8_t PINS[] = {A0, A1, A2};
const uint8_t CHANNELS = sizeof PINS;
const uint8_t ROWS = 8;
const uint32_t PERIOD_US = 1000;
const uint32_t WRITE_US = 50;  // the longest that handing a byte to the port may take

edge_encoder encoder;
edge_writer writer;
// One frame is filled while the other goes out.
uint8_t wire[2][EDGE_FRAME_SIZE(ROWS * CHANNELS * sizeof(int16_t))];
uint8_t filling = 0, filled = 0;
size_t wire_length = 0, wire_sent = 0;
uint64_t due_us = 0;  // micros() wraps every 71 minutes; the frame's clock must not

// Some cores, the Uno R4 WiFi's among them, never report room. Their write takes one byte's time.
bool may_write() {
  static bool reports_room = false;
  const bool has_room = Serial.availableForWrite() > 0;
  reports_room |= has_room;
  return has_room || !reports_room;
}

void setup() {
  Serial.begin(500000);
  edge_encoder_init(&encoder, EDGE_INT16, CHANNELS, 1e6f / PERIOD_US);
  analogRead(PINS[0]);  // an AVR's first conversion takes twice as long
  due_us = micros() + (uint64_t)PERIOD_US;
}

void loop() {
  const uint32_t late_us = micros() - (uint32_t)due_us, early_us = -late_us;
  if (early_us > 0 && early_us <= 2 * PERIOD_US) {
    if (early_us > WRITE_US && wire_sent < wire_length && may_write()) Serial.write(wire[!filling][wire_sent++]);
    return;
  }
  if (late_us >= PERIOD_US / 2) {  // a sample was missed: start the frame again
    edge_encoder_mark_gap(&encoder);
    filled = 0;
    due_us += late_us;
  }

  int16_t row[CHANNELS];
  for (uint8_t c = 0; c < CHANNELS; c++) row[c] = (int16_t)analogRead(PINS[c]);

  // A whole frame takes an Uno over a millisecond to encode, so each row is encoded as it comes.
  if (filled++ == 0) edge_frame_begin(&writer, &encoder, due_us, ROWS, wire[filling], sizeof wire[0]);
  if (const size_t length = edge_frame_add_row(&writer, row)) {
    // If the last frame is still going out it is cut short, and the daemon counts it as lost.
    wire_length = length;
    wire_sent = filled = 0;
    filling = !filling;
  }
  due_us += PERIOD_US;
}
