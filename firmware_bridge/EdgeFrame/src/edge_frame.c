#include "edge_frame.h"

#include <string.h>

#define FLAG_OVERRUN 0x01

typedef char float_must_be_32_bits[sizeof(float) == 4 ? 1 : -1];

/* Stuffs and checksums in one pass, so that no second buffer is needed. */
typedef struct {
    uint8_t *code; /* the open COBS group's length byte */
    uint8_t *next;
    uint32_t crc;
} writer;

/* CRC-32 by nibbles: 64 bytes of table, where a byte table would take half of an Uno's RAM. */
static const uint32_t CRC_NIBBLE[16] = {
    0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4, 0x4DB26158, 0x5005713C,
    0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C, 0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C,
};

static void close_group(writer *w) {
    *w->code = (uint8_t)(w->next - w->code);
    w->code = w->next++;
}

static void put_byte(writer *w, uint8_t byte) {
    w->crc ^= byte;
    w->crc = (w->crc >> 4) ^ CRC_NIBBLE[w->crc & 15];
    w->crc = (w->crc >> 4) ^ CRC_NIBBLE[w->crc & 15];
    if (w->next - w->code == 255) close_group(w);
    if (byte == 0) {
        close_group(w);
    } else {
        *w->next++ = byte;
    }
}

static void put_uint(writer *w, uint32_t value, uint8_t bytes) {
    for (; bytes > 0; bytes--, value >>= 8) put_byte(w, (uint8_t)value);
}

static void put_native(writer *w, const void *value, uint8_t bytes) {
    if (bytes == 2) {
        uint16_t bits;
        memcpy(&bits, value, 2);
        put_uint(w, bits, 2);
    } else {
        uint32_t bits;
        memcpy(&bits, value, 4);
        put_uint(w, bits, 4);
    }
}

void edge_encoder_init(edge_encoder *encoder, edge_sample_type type, uint8_t channels, float rate_hz) {
    encoder->seq = 0;
    encoder->rate_hz = rate_hz;
    encoder->type = (uint8_t)type;
    encoder->channels = channels;
    encoder->flags = 0;
}

void edge_encoder_mark_gap(edge_encoder *encoder) { encoder->flags |= FLAG_OVERRUN; }

size_t edge_frame_encode(edge_encoder *encoder, uint64_t time_us, const void *samples, uint16_t rows,
                         uint8_t *out, size_t capacity) {
    const uint8_t width = encoder->type == EDGE_INT16 ? 2 : 4;
    const uint32_t size = (uint32_t)rows * encoder->channels * width;
    writer w;
    size_t at;

    if (encoder->type < EDGE_INT16 || encoder->type > EDGE_FLOAT32) return 0;
    if (encoder->channels > EDGE_MAX_CHANNELS || size == 0 || size > EDGE_MAX_SAMPLE_BYTES) return 0;
    if (!(encoder->rate_hz >= 0) || samples == NULL || out == NULL) return 0;
    if (capacity < EDGE_FRAME_SIZE(size)) return 0;

    out[0] = 0; /* ends whatever noise came before */
    w.code = out + 1;
    w.next = out + 2;
    w.crc = 0xFFFFFFFF;
    put_byte(&w, EDGE_FRAME_VERSION);
    put_byte(&w, encoder->type);
    put_byte(&w, encoder->flags);
    put_byte(&w, encoder->channels);
    put_uint(&w, rows, 2);
    put_uint(&w, encoder->seq, 4);
    put_uint(&w, (uint32_t)time_us, 4);
    put_uint(&w, (uint32_t)(time_us >> 32), 4);
    put_native(&w, &encoder->rate_hz, 4);
    for (at = 0; at < size; at += width) put_native(&w, (const uint8_t *)samples + at, width);
    put_uint(&w, ~w.crc, 4);
    close_group(&w);
    *w.code = 0;

    encoder->seq++;
    encoder->flags = 0;
    return (size_t)(w.next - out);
}
