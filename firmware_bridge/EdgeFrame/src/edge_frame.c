#include "edge_frame.h"

#include <string.h>

#define FLAG_OVERRUN 0x01

typedef char float_must_be_32_bits[sizeof(float) == 4 ? 1 : -1];

/* CRC-32 by nibbles: 64 bytes of table, where a byte table would take half of an Uno's RAM. */
static const uint32_t CRC_NIBBLE[16] = {
    0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4, 0x4DB26158, 0x5005713C,
    0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C, 0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C,
};

static void close_group(edge_writer *w) {
    *w->code = (uint8_t)(w->next - w->code);
    w->code = w->next++;
}

/* Stuffs and checksums in one pass, so that no second buffer is needed. */
static void put_byte(edge_writer *w, uint8_t byte) {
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

static void put_uint(edge_writer *w, uint32_t value, uint8_t bytes) {
    for (; bytes > 0; bytes--, value >>= 8) put_byte(w, (uint8_t)value);
}

static void put_native(edge_writer *w, const void *value, uint8_t bytes) {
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

static uint8_t width_of(const edge_encoder *encoder) { return encoder->type == EDGE_INT16 ? 2 : 4; }

void edge_encoder_init(edge_encoder *encoder, edge_sample_type type, uint8_t channels, float rate_hz) {
    encoder->seq = 0;
    encoder->rate_hz = rate_hz;
    encoder->type = (uint8_t)type;
    encoder->channels = channels;
    encoder->flags = 0;
}

void edge_encoder_mark_gap(edge_encoder *encoder) { encoder->flags |= FLAG_OVERRUN; }

int edge_frame_begin(edge_writer *w, edge_encoder *encoder, uint64_t time_us, uint16_t rows, uint8_t *out,
                     size_t capacity) {
    const uint32_t size = (uint32_t)rows * encoder->channels * width_of(encoder);

    w->rows_left = 0;
    if (encoder->type < EDGE_INT16 || encoder->type > EDGE_FLOAT32) return 0;
    if (encoder->channels > EDGE_MAX_CHANNELS || size == 0 || size > EDGE_MAX_SAMPLE_BYTES) return 0;
    if (!(encoder->rate_hz >= 0) || out == NULL || capacity < EDGE_FRAME_SIZE(size)) return 0;

    out[0] = 0; /* ends whatever noise came before */
    w->encoder = encoder;
    w->out = out;
    w->code = out + 1;
    w->next = out + 2;
    w->crc = 0xFFFFFFFF;
    w->rows_left = rows;
    w->flags = encoder->flags;
    put_byte(w, EDGE_FRAME_VERSION);
    put_byte(w, encoder->type);
    put_byte(w, encoder->flags);
    put_byte(w, encoder->channels);
    put_uint(w, rows, 2);
    put_uint(w, encoder->seq, 4);
    put_uint(w, (uint32_t)time_us, 4);
    put_uint(w, (uint32_t)(time_us >> 32), 4);
    put_native(w, &encoder->rate_hz, 4);
    return 1;
}

size_t edge_frame_add_row(edge_writer *w, const void *row) {
    const uint8_t *value = (const uint8_t *)row;
    uint8_t width, left;

    if (w->rows_left == 0 || row == NULL) return 0;
    width = width_of(w->encoder);
    for (left = w->encoder->channels; left > 0; left--, value += width) put_native(w, value, width);
    if (--w->rows_left > 0) return 0;

    put_uint(w, ~w->crc, 4);
    close_group(w);
    *w->code = 0;
    w->encoder->seq++;
    w->encoder->flags &= (uint8_t)~w->flags; /* a gap marked since this frame began is the next one's */
    return (size_t)(w->next - w->out);
}

size_t edge_frame_encode(edge_encoder *encoder, uint64_t time_us, const void *samples, uint16_t rows,
                         uint8_t *out, size_t capacity) {
    const uint8_t *row = (const uint8_t *)samples;
    edge_writer w;
    size_t length;

    if (samples == NULL || !edge_frame_begin(&w, encoder, time_us, rows, out, capacity)) return 0;
    while ((length = edge_frame_add_row(&w, row)) == 0) row += encoder->channels * width_of(encoder);
    return length;
}
