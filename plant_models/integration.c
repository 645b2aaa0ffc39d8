/* The explicit steps of integration.py, on several points at once in the processor's vector registers.
 *
 * vector_code.py puts the constants in capitals before this text, and the body of `rates` after it.
 * No sum runs across the lanes, so the results do not depend on their number.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif
#define EACH(i, count) for (int i = 0; i < (count); i++)

typedef double vector __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

#define ALL(x) ((double)(x) - (vector){0})
#define WHERE(holds, x) ((vector)((mask)(holds) & (mask)(x)))
#define EITHER(holds, x, y) ((vector)((mask)WHERE(holds, x) | (mask)WHERE(~(holds), y)))
#define TRUTH(holds) WHERE(holds, ALL(1))
#define ABSOLUTE(x) WHERE(~(mask)ALL(-0.0), x)
#define BY_LANE(expression) ({ vector each = {0}; EACH(l, LANES) each[l] = expression; each; })

/* 2^k for a whole k. Adding the constant leaves k, with the exponent's bias, in the lowest bits. */
static inline vector power_of_two(vector k) { return (vector)((bits)(k + (0x1.8p52 + 1023)) << 52); }

static inline vector rounded(vector x) { return x + 0x1.8p52 - 0x1.8p52; }

/* exp(x) = 2^k exp(r), where r is so small that the Taylor series is exact after 14 terms. */
static inline vector exponential(vector x) {
    x = EITHER(x > 710, ALL(710), EITHER(x < -746, ALL(-746), x));
    vector k = rounded(x * 1.4426950408889634), half = rounded(k * 0.5);
    vector r = x - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33, r2 = r * r, r4 = r2 * r2;
    vector low = 1. / 2 + r * (1. / 6) + r2 * (1. / 24 + r * (1. / 120));
    vector middle = 1. / 720 + r * (1. / 5040) + r2 * (1. / 40320 + r * (1. / 362880));
    vector high = 1. / 3628800 + r * (1. / 39916800) + r2 * (1. / 479001600 + r * (1. / 6227020800));
    /* In two factors, since 2^k alone may be out of range. */
    return (1 + (r + r2 * (low + r4 * (middle + r4 * high)))) * power_of_two(half) * power_of_two(k - half);
}

/* `point` has the WIDTH entries of a point, of which the first MOVING move. */
__attribute__((noinline))
static void rates(const vector *restrict point, const double *restrict context, vector *restrict slopes);

static inline vector weighted(const double *weights, int stages, vector slopes[][MOVING], int i) {
    vector sum = {0};
    EACH(s, stages) if (weights[s] != 0) sum += weights[s] * slopes[s][i];
    return sum;
}

/* Gives each point's squared error in tolerances, as `explicit_step` does. */
static vector trial_step(vector *point, double *context, double time, double step, vector *moved) {
    vector x[MOVING], slopes[STAGE_COUNT][MOVING], changes = {0}, errors = {0};
    memcpy(x, point, sizeof x);
    EACH(s, STAGE_COUNT) {
        if (s) EACH(i, MOVING) point[i] = x[i] + step * weighted(STAGES[s], s, slopes, i);
        context[INPUTS] = time + NODES[s] * step;
        rates(point, context, slopes[s]);
    }
    memcpy(point, x, sizeof x);
    EACH(i, MOVING) {
        vector change = step * weighted(SOLUTION, STAGE_COUNT, slopes, i);
        vector error = step * weighted(ERROR, STAGE_COUNT, slopes, i);
        vector per_allowed = 1 / (TOLERANCE[i] + RELATIVE_TOLERANCE * ABSOLUTE(x[i]));
        moved[i] = x[i] + change;
        change *= per_allowed, error *= per_allowed;
        changes += change * change, errors += error * error;
    }
    vector tighter = ERROR_PER_CHANGE * ERROR_PER_CHANGE * changes + TIGHTEST * TIGHTEST;
    errors /= EITHER(tighter < 1, tighter, ALL(1));
    return EITHER(errors < 1e30, errors, ALL(1e30));
}

/* Moves the rows of `points` in place. Gives the time reached, which is before `end` if they are stiff. */
EXPORTED double integrate(int count, double *points, const double *inputs, double time, double end) {
    int blocks = (count + LANES - 1) / LANES;
    char *memory = malloc(sizeof(vector) * (blocks * (WIDTH + MOVING) + 1));
    if (!memory) return time;
    vector *x = (vector *)(memory + -(uintptr_t)memory % sizeof(vector)), *moved = x + blocks * WIDTH;
    double context[INPUTS + 1], step = end - time;
    EACH(i, INPUTS) context[i] = inputs[i];
    /* Spare lanes repeat the first point. */
    EACH(p, blocks * LANES) EACH(i, WIDTH) x[p / LANES * WIDTH + i][p % LANES] = points[(p < count) * p * WIDTH + i];
    for (int trials = 0; time < end; trials++) {
        if (trials >= TRIALS_BEFORE_JUDGING && end - time > step * STEPS_WORTH_CVODES) break;
        int last = step >= end - time;
        double worst = 0;
        step = last ? end - time : step;
        EACH(b, blocks) {
            vector squared = trial_step(x + b * WIDTH, context, time, step, moved + b * MOVING);
            EACH(l, LANES) worst = squared[l] > worst ? squared[l] : worst;
        }
        double error = sqrt(worst);
        if (error <= 1) {
            EACH(b, blocks) memcpy(x + b * WIDTH, moved + b * MOVING, sizeof(vector) * MOVING);
            time = last ? end : time + step;
        }
        step *= error < 1e5 ? fmin(5, 0.9 * pow(error + 1e-30, -0.2)) : 0.1;
    }
    EACH(p, count) EACH(i, MOVING) points[p * WIDTH + i] = x[p / LANES * WIDTH + i][p % LANES];
    free(memory);
    return time;
}
