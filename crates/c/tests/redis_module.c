/* A Redis module with two commands: SNUG.HELD gives the held bytes, and SNUG.BUG reads a block that it has freed. Redis hands
 * out its functions by name, through the first word of the context. */
#include <snug.h>

static void *(*allocate)(size_t);
static void (*release)(void *);
static int (*reply)(void *, long long);

static int held(void *context, void **arguments, int count) {
    snug_metrics metrics;
    snug_get_metrics(&metrics, sizeof metrics);
    (void)arguments, (void)count;
    return reply(context, (long long)metrics.held_bytes);
}

static int bug(void *context, void **arguments, int count) {
    volatile char *session = allocate(64);
    release((void *)session);
    (void)arguments;
    return reply(context, session[8]) * count; /* late read */
}

int RedisModule_OnLoad(void *context) {
    int (*find)(const char *, void *) = *(int (**)(const char *, void *))context;
    void (*name)(void *, const char *, int, int);
    int (*add)(void *, const char *, int (*)(void *, void **, int), const char *, int, int, int);
    if (find("RedisModule_SetModuleAttribs", &name) || find("RedisModule_CreateCommand", &add) || find("RedisModule_Alloc", &allocate) ||
        find("RedisModule_Free", &release) || find("RedisModule_ReplyWithLongLong", &reply))
        return 1;
    name(context, "snug", 1, 1);
    return add(context, "snug.held", held, "readonly", 0, 0, 0) || add(context, "snug.bug", bug, "readonly", 0, 0, 0);
}
