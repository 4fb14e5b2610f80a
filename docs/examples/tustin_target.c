/* A conformance target for Tustin's method, for transfer functions up to order 8.
   Replace substitute_tustin with your own conversion. docs/protocol.md specifies the protocol. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#define MAX_LENGTH 9

/* Replace s by (2/dt)(z - 1)/(z + 1) in a polynomial of n coefficients, and clear the fractions. */
static void substitute_tustin(const double *p, int n, double dt, double *out) {
    for (int i = 0; i < n; i++) out[i] = 0;
    for (int k = 0; k < n; k++) {
        double term[MAX_LENGTH] = {p[k] * pow(dt / 2, k)};
        for (int j = 1; j < n; j++)
            for (int i = j; i > 0; i--) term[i] += j <= k ? term[i - 1] : -term[i - 1];
        for (int i = 0; i < n; i++) out[i] += term[i];
    }
}

/* Read the number or the list after a key. Return the count, or 0 if one is not finite. */
static int parse_numbers(char *line, const char *key, double *out) {
    char *cursor = strstr(line, key) + strlen(key);
    int n = 0, is_list = cursor[strspn(cursor, ": ")] == '[';
    do {
        double x = strtod(cursor + strspn(cursor, ":[, \""), &cursor);
        if (!isfinite(x)) return 0;
        if (n < MAX_LENGTH) out[n] = x;
        n++;
    } while (is_list && *cursor == ',');
    return n;
}

static void print_array(const char *key, const double *p, int n) {
    printf(", \"%s\": [", key);
    for (int i = 0; i < n; i++) printf(i ? ", %.17g" : "%.17g", p[i]);
    printf("]");
}

static const char *handle_c2d(char *line) {
    double dt[MAX_LENGTH], unpadded[MAX_LENGTH], num[MAX_LENGTH] = {0}, den[MAX_LENGTH];
    double b[MAX_LENGTH], a[MAX_LENGTH];
    int m = parse_numbers(line, "\"num\"", unpadded), n = parse_numbers(line, "\"den\"", den);
    if (!m || !n || m > n || !parse_numbers(line, "\"dt\"", dt) || *dt <= 0)
        return "\"refused\": \"bad system or period\"";
    if (n > MAX_LENGTH) return "\"unsupported\": \"order above 8\"";
    memcpy(num + n - m, unpadded, m * sizeof *num);
    substitute_tustin(num, n, *dt, b);
    substitute_tustin(den, n, *dt, a);
    if (*a == 0) return "\"refused\": \"a pole maps to infinity\"";
    printf("\"system\": {\"form\": \"tf\"");
    print_array("num", b, n);
    print_array("den", a, n);
    return "}";
}

int main(void) {
    static char line[1 << 16];
    double id[MAX_LENGTH];
    while (fgets(line, sizeof line, stdin) && parse_numbers(line, "\"id\"", id)) {
        printf("{\"id\": %.0f, ", *id);
        printf("%s}\n", strstr(line, "\"describe\"")
            ? "\"protocol\": 1, \"methods\": [\"tustin\"], \"forms\": [\"tf\"]" : handle_c2d(line));
        fflush(stdout);
    }
}
