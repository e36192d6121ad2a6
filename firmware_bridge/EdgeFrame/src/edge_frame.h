/* Encoder for the edge serial frame format, version 1 (docs/frames.md).
 * C99, no heap, no I/O, either byte order. */
#ifndef EDGE_FRAME_H
#define EDGE_FRAME_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define EDGE_FRAME_VERSION 1
#define EDGE_MAX_CHANNELS 64
#define EDGE_MAX_SAMPLE_BYTES 4096

/* Room for a frame with this many bytes of samples: header and CRC (26), COBS, two delimiters. */
#define EDGE_FRAME_SIZE(sample_bytes) ((sample_bytes) + 26 + ((sample_bytes) + 26) / 254 + 3)

typedef enum { EDGE_INT16 = 1, EDGE_INT32 = 2, EDGE_FLOAT32 = 3 } edge_sample_type;

typedef struct {
    uint32_t seq;
    float rate_hz;
    uint8_t type;
    uint8_t channels;
    uint8_t flags;
} edge_encoder;

/* rate_hz is rows a second, or 0 to leave it to the daemon's config. */
void edge_encoder_init(edge_encoder *encoder, edge_sample_type type, uint8_t channels, float rate_hz);

/* Say that samples were missed before the next frame, so that no window is laid across the hole. */
void edge_encoder_mark_gap(edge_encoder *encoder);

/* Write one frame to `out` and return its length. `samples` holds `rows` rows of one value a channel, and
 * time_us is the device's clock at the first row. Returns 0 and changes nothing if an argument is out of
 * range or `capacity` is under EDGE_FRAME_SIZE. */
size_t edge_frame_encode(edge_encoder *encoder, uint64_t time_us, const void *samples, uint16_t rows,
                         uint8_t *out, size_t capacity);

/* The same frame a row at a time, for a slow CPU that must not be late for its next sample. */
typedef struct {
    edge_encoder *encoder;
    uint8_t *out;
    uint8_t *code; /* the open COBS group's length byte */
    uint8_t *next;
    uint32_t crc;
    uint16_t rows_left;
    uint8_t flags;
} edge_writer;

/* Start a frame of `rows` rows in `out`, giving up any that `writer` had open. Returns 0 on the same
 * conditions as edge_frame_encode, and else 1. */
int edge_frame_begin(edge_writer *writer, edge_encoder *encoder, uint64_t time_us, uint16_t rows, uint8_t *out,
                     size_t capacity);

/* Add one value for each channel. Returns the frame's length if that was its last row, and else 0. With no
 * frame open it does nothing. */
size_t edge_frame_add_row(edge_writer *writer, const void *row);

#ifdef __cplusplus
}
#endif

#endif
