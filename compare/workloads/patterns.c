/* Patterns of calls that C programs make. Each prints its milliseconds. */
#include "cases.h"

static double now_ms(void) { return now_ns() / 1e6; }

/* Equal small blocks, allocated and then freed. */
static void batches_of(size_t count) {
    void **blocks = table(count);
    double began = now_ms();
    for (size_t size = 16; size <= 256; size *= 2)
        for (size_t round = 0; round < 6000000 / count; round++) {
            for (size_t i = 0; i < count; i++) *(char *)(blocks[i] = malloc(size)) = 1;
            for (size_t i = 0; i < count; i++) free(blocks[round % 2 ? i : count - 1 - i]);
        }
    printf("%f\n", now_ms() - began);
}

static void batches_of_25(void) { batches_of(25); }
static void batches_of_100(void) { batches_of(100); }
static void batches_of_400(void) { batches_of(400); }
static void batches_of_1600(void) { batches_of(1600); }

/* Twenty buffers of 5 to 25 MiB, filled and replaced at random. */
static void large_buffers(void) {
    void *buffers[20] = {0};
    double began = now_ms();
    for (int i = 0; i < 500; i++) {
        size_t at = below(20);
        free(buffers[at]);
        buffers[at] = make(5 * MIB + below(20 * MIB));
    }
    printf("%f\n", now_ms() - began);
}

/* Rows are written across 500 equal buffers. */
static void columns(void) {
    enum { COLUMNS = 500, ROWS = 16384 };
    int *buffers[COLUMNS];
    for (int column = 0; column < COLUMNS; column++) buffers[column] = make(ROWS * sizeof(int));
    double began = now_ms();
    for (int row = 0; row < 5 * ROWS; row++)
        for (int column = 0; column < COLUMNS; column++) buffers[column][row % ROWS] = row;
    printf("%f\n", now_ms() - began);
}

int main(int count, char **words) {
    static const struct named patterns[] = {
        {"batches of 25", batches_of_25}, {"batches of 100", batches_of_100}, {"batches of 400", batches_of_400},
        {"batches of 1600", batches_of_1600}, {"large buffers", large_buffers}, {"columns", columns}, {0}};
    return run(patterns, count > 1 ? words[1] : NULL);
}
