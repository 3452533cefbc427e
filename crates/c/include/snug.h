/* snugalloc for C and C++. Link with -lsnug, or preload libsnug.so.
 *
 * The library replaces malloc, free, calloc, realloc, reallocarray, posix_memalign, aligned_alloc,
 * memalign, valloc, pvalloc, malloc_usable_size, malloc_trim, mallinfo, mallinfo2, mallopt, malloc_stats
 * and malloc_info, which <stdlib.h> and <malloc.h> declare, and C++'s new and delete; also cfree, and
 * jemalloc's mallocx, rallocx, xallocx, sallocx, nallocx, dallocx and sdallocx.
 * This header adds C23's sized frees, the calls by which a server runs and profiles its heap, and a fixed heap over a
 * buffer of the caller's. */
#ifndef SNUG_H
#define SNUG_H

#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#if defined(__cplusplus) && __cplusplus >= 201103L
#define SNUG_NOEXCEPT noexcept
#elif defined(__cplusplus)
#define SNUG_NOEXCEPT throw()
#else
#define SNUG_NOEXCEPT
#endif

#ifdef __cplusplus
extern "C" {
#endif

void free_sized(void *block, size_t size) SNUG_NOEXCEPT;
void free_aligned_sized(void *block, size_t alignment, size_t size) SNUG_NOEXCEPT;

/* Changes a setting, by the name and with the value that the environment would give it: snug_set("SNUG_LIMIT", "80%").
 * The name may be in any case, and lack its SNUG_. Gives 0, or prints one line and gives -1 with errno set:
 * EINVAL for a bad name or value. The setting is then as it was. */
int snug_set(const char *name, const char *value) SNUG_NOEXCEPT;

/* Later releases add fields only at the end. */
typedef struct snug_metrics {
    uint64_t used_bytes;           /* The blocks that the program has, rounding included. */
    uint64_t cached_bytes;         /* Freed blocks that wait in threads' caches. */
    uint64_t idle_bytes;           /* Free pages that have not gone back to the system yet. */
    uint64_t held_bytes;           /* All pages that may be resident. The limits bound this. */
    uint64_t peak_used_bytes;      /* The most that the pages with a block in them have ever come to. */
    uint64_t limit_bytes;          /* The limit, or 0 for none. */
    uint64_t soft_limit_bytes;     /* The soft limit, or 0 for none. */
    uint64_t purges;               /* How often idle memory has gone back to the system. */
    uint64_t refusals;             /* How many requests have failed. */
    uint64_t soft_limit_crossings; /* How often the pages with a block in them have passed the soft limit. */
} snug_metrics;

/* Fills `metrics`, whose `size` is sizeof(snug_metrics). It takes microseconds and no lock. */
void snug_get_metrics(snug_metrics *metrics, size_t size) SNUG_NOEXCEPT;

/* Gives the usable bytes of the blocks that this thread has allocated, and that it has freed. Either may be NULL.
 * Only differences between readings have a meaning. Counting begins at the first call, and slows the others a little. */
void snug_thread_bytes(uint64_t *allocated, uint64_t *freed) SNUG_NOEXCEPT;

/* Waits until the heap passes its soft limit, and gives 1; or gives 0 after `timeout_ms`, unless that is negative.
 * Each crossing is told once, even if it came before the call: so a timeout of 0 serves an event loop. */
int snug_wait_for_soft_limit(int timeout_ms) SNUG_NOEXCEPT;

/* Moves a block from malloc if that helps to free pages, and gives its address from now on: p = snug_compact(p).
 * It never fails, and keeps the alignment and all usable bytes. NULL gives NULL. */
void *snug_compact(void *block) SNUG_NOEXCEPT;

/* Begins a heap profile, in place of any that was stopped: from now on, a block is sampled with its call stack about every
 * `sample_bytes` bytes that any thread allocates. 0 means 512 KiB, and 1 every block. A profile that is paused goes on
 * instead, at the rate that it had. The child of a fork begins a profile of its own.
 * Gives 0, or -1 with errno set: EBUSY if one is running, ENOMEM, or ENOTSUP in a library that was built without. */
int snug_profile_start(size_t sample_bytes) SNUG_NOEXCEPT;

/* Samples no more blocks until the next start. Those that were sampled still leave the profile when they are freed.
 * Gives 0, or -1 with errno ESRCH if no profile is running. */
int snug_profile_pause(void) SNUG_NOEXCEPT;

/* Ends the profile, if there is one, and with it all cost. It can still be written, as it was at this moment.
 * Under `snug run --profile` it only pauses. */
void snug_profile_stop(void) SNUG_NOEXCEPT;

/* Saves the profile, for `snug top` and `snug view`, which add the names and lines. The file is replaced whole or not at all.
 * Gives 0, or -1 with errno set: ESRCH if none was started. A signal handler must not call any of these four. */
int snug_profile_write(const char *path) SNUG_NOEXCEPT;

/* An exact best-fit heap behind a spinlock. Threads may share it; a signal handler must not use it. */
typedef struct snug_heap snug_heap;

/* Which of the free blocks that can hold a request is chosen. */
typedef enum snug_fit {
    SNUG_FIT_BEST = 0,  /* A smallest one. O(log n). */
    SNUG_FIT_FIRST = 1, /* The one at the lowest address. O(n). */
    SNUG_FIT_NEXT = 2,  /* The first after the last block placed by this fit. O(n). */
    SNUG_FIT_WORST = 3  /* A largest one. */
} snug_fit;

/* Makes a heap of the `len` bytes at `buffer`, which may have any alignment and must not move. The heap's
 * own record takes about 110 of them. There is nothing to destroy: stop using the buffer.
 * Gives NULL, with errno EINVAL and the buffer untouched, if it is NULL or too small for a block. */
snug_heap *snug_heap_init(void *buffer, size_t len) SNUG_NOEXCEPT;

/* Gives `size` bytes aligned to 16, or NULL with errno ENOMEM (no room) or EINVAL (no such fit). */
void *snug_heap_alloc(snug_heap *heap, size_t size, snug_fit fit) SNUG_NOEXCEPT;

/* As realloc: NULL allocates, and a size of 0 frees and gives NULL. The block stays where it is if it can;
 * `fit` chooses its place if it has to move. It fails as snug_heap_alloc does, and the block is then whole. */
void *snug_heap_realloc(snug_heap *heap, void *block, size_t size, snug_fit fit) SNUG_NOEXCEPT;

/* Frees a block of this heap. NULL is ignored. A double free prints one line and aborts. */
void snug_heap_free(snug_heap *heap, void *block) SNUG_NOEXCEPT;

/* Gives 0 if the heap is sound, and -1 if it is damaged. `message`, unless it is NULL, gets the fault and
 * its offset, or an empty string, in at most `len` bytes. */
int snug_heap_check(snug_heap *heap, char *message, size_t len) SNUG_NOEXCEPT;

/* Draws the heap on `stream`. Gives 0, or -1 with errno set. */
int snug_heap_print(snug_heap *heap, FILE *stream) SNUG_NOEXCEPT;

/* Saves a snapshot for `snug view`. The file is replaced whole or not at all. Gives 0, or -1 with errno set. */
int snug_heap_save(snug_heap *heap, const char *path) SNUG_NOEXCEPT;

#ifdef __cplusplus
}
#endif

#undef SNUG_NOEXCEPT

#endif
