/* A conformance target that calls pid_step of pid.h for each input sample of a request.
   docs/tutorials/ci-gate.md has pid.h, and docs/protocol.md specifies the protocol. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "pid.h"

static double get_number(const char *json, const char *key) {
    return atof(strchr(strstr(json, key), ':') + 1);
}

int main(void) {
    static char line[1 << 20];
    while (fgets(line, sizeof line, stdin)) {
        printf("{\"id\": %.0f, ", get_number(line, "\"id\""));
        const char *p = strstr(line, "\"parameters\"");
        if (!p) {
            puts("\"protocol\": 1, \"methods\": [\"tustin\"]}");
        } else {
            Pid pid = {get_number(p, "\"kp\""), get_number(p, "\"ki\""), get_number(p, "\"kd\""),
                       get_number(p, "\"tf\""), get_number(p, "\"dt\"")};
            printf("\"samples\": ");
            for (char *next = strchr(strstr(line, "\"samples\":"), '['); *next != ']';) {
                putchar(*next);
                printf("%.9g", pid_step(&pid, strtod(next + 1, &next)));
            }
            puts("]}");
        }
        fflush(stdout);
    }
}
