// A small service with two faults that make a process large. docs/inspecting.md finds them.
//   cc -O2 -g samples/service.c -o service && ./service [ROUNDS]
#define _POSIX_C_SOURCE 200809L
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { REQUESTS = 2000, ROWS = 400000, TEXT = 200 };

struct entry {
    struct entry *next;
    char text[];
};

static struct entry *audit_log, *cache;

static void *filled(size_t size) {
    void *block = malloc(size);
    if (!block) abort();
    return memset(block, 'x', size);
}

static void push(struct entry **list, struct entry *entry) {
    entry->next = *list;
    *list = entry;
}

// The first fault: nothing ever frees these.
static void log_request(size_t size) {
    struct entry *entry = malloc(sizeof *entry + size);
    if (!entry) abort();
    memset(entry->text, 'l', size);
    push(&audit_log, entry);
}

static void handle_request(int number) {
    char *volatile reply = filled(4000 + (size_t)number % 9000);
    log_request(1000);
    free(reply);
}

// The second: one row in fifty stays where it was loaded, and keeps all the memory around it.
static void load_rows(void) {
    struct entry *rows = NULL;
    for (int number = 0; number < ROWS; number++) {
        struct entry *row = calloc(1, sizeof *row + TEXT);
        if (!row) abort();
        push(number % 50 ? &rows : &cache, row);
    }
    while (rows) {
        struct entry *next = rows->next;
        free(rows);
        rows = next;
    }
}

int main(int count, char **words) {
    int rounds = count > 1 ? atoi(words[1]) : 20;
    for (int round = 0; round < rounds; round++) {
        for (int number = 0; number < REQUESTS; number++) handle_request(number);
        nanosleep(&(struct timespec){.tv_nsec = 100000000}, NULL);
    }
    load_rows();
    printf("%d requests, the last logged as %c%c\n", rounds * REQUESTS, audit_log ? audit_log->text[0] : '-', cache->text[0] + '0');
}
