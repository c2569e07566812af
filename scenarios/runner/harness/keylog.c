/* Makes a program that uses OpenSSL append its TLS secrets to the file `keys`. Load it with LD_PRELOAD. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>

static void append(const void *connection, const char *line) {
    (void)connection;
    FILE *file = fopen("keys", "a");
    if (file) {
        fprintf(file, "%s\n", line);
        fclose(file);
    }
}

void *SSL_new(void *context) {
    void (*set_callback)(void *, void (*)(const void *, const char *)) = dlsym(RTLD_NEXT, "SSL_CTX_set_keylog_callback");
    void *(*real)(void *) = dlsym(RTLD_NEXT, "SSL_new");
    set_callback(context, append);
    return real(context);
}
