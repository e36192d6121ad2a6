/* encode_stdin TYPE CHANNELS ROWS [SHORT_BY]: native samples on stdin, frames on stdout. */
#include <stdio.h>
#include <stdlib.h>

#include "edge_frame.h"

int main(int argc, char **argv) {
    const int type = atoi(argv[1]), channels = atoi(argv[2]), rows = atoi(argv[3]);
    const size_t size = (size_t)(rows * channels * (type == EDGE_INT16 ? 2 : 4));
    const size_t capacity = EDGE_FRAME_SIZE(size) - (size_t)(argc > 4 ? atoi(argv[4]) : 0);
    /* Exact sizes, so that the sanitizer sees a write one byte too far. */
    uint8_t *samples = malloc(size), *out = malloc(capacity);
    size_t length = 1;
    edge_encoder encoder;

    edge_encoder_init(&encoder, (edge_sample_type)type, (uint8_t)channels, 1000.0f);
    while (length > 0 && fread(samples, 1, size, stdin) == size) {
        const uint64_t time_us = ((uint64_t)1 << 33) + (uint64_t)encoder.seq * (uint64_t)rows * 1000;
        if (encoder.seq == 2) edge_encoder_mark_gap(&encoder);
        length = edge_frame_encode(&encoder, time_us, samples, (uint16_t)rows, out, capacity);
        fwrite(out, 1, length, stdout);
    }
    free(samples);
    free(out);
    return length > 0 ? 0 : 3;
}
