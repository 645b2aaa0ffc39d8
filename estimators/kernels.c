/* Short cuts for estimators/kernels.py. Matrices are stored row by row, and a kernel returns 0 on success.
 *
 * n unknowns, of which the first nx are states and the first `modelled` are in the model's point.
 * `columns` places those in a point of `width` numbers.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define KERNEL __declspec(dllexport) int
#else
#define KERNEL int
#endif
#define EACH(i, count) for (int i = 0; i < (count); i++)

/* The model's machine code: see plant_models.dynamics.Addresses. */
typedef double Integrate(int count, double *points, const double *inputs, double start, double end);
typedef int Casadi(const double **arguments, double **results, long long *, double *, int);

/* What is constant in a UKF. `excess` is beta - alpha^2, and `centre` is what the lasting errors return to. */
typedef struct {
    int n; int nx; int estimated; int modelled; int width; int inputs; int outputs;
    double reach; double excess; double most_growth; double z;
    const int64_t *columns; const double *constants; const double *centre; const double *low; const double *high;
    const double *motion; const double *state_reach; const double *published_low; const double *published_high;
    Integrate *integrate; Casadi *slopes; Casadi *outputs_of;
} Filter;

static inline void add_multiple(int count, double factor, const double *restrict x, double *restrict sum) {
    if (factor != 0) EACH(i, count) sum[i] += factor * x[i];
}

static inline double dot(int count, const double *x, const double *y) {
    double even = 0, odd = 0;
    for (int i = 0; i + 1 < count; i += 2) even += x[i] * y[i], odd += x[i + 1] * y[i + 1];
    return even + odd + (count % 2 ? x[count - 1] * y[count - 1] : 0);
}

static inline double clip(double x, double low, double high) { return x < low ? low : x > high ? high : x; }

static inline double finite_or_zero(double x) { return isfinite(x) ? x : 0; }

static void call(Casadi *function, const double *point, const double *context, double *result) {
    function((const double *[]){point, context}, &result, NULL, NULL, 0);
}

/* The upper triangle U with U'U = M. */
static int cholesky(int n, const double *M, double *U) {
    memcpy(U, M, sizeof(double) * n * n);
    EACH(i, n) {
        double *row = U + i * n;
        EACH(k, i) add_multiple(n - i, -U[k * n + i], U + k * n + i, row + i);
        if (!(row[i] > 0)) return 1;
        double inverse = 1 / sqrt(row[i]);
        EACH(j, n) row[j] = j < i ? 0 : row[j] * inverse;
    }
    return 0;
}

static void model_point(const Filter *f, const double *mean, double *point) {
    memcpy(point, f->constants, sizeof(double) * f->width);
    EACH(i, f->modelled) point[f->columns[i]] = mean[i];
}

/* The model's points at the mean, then plus and then minus `reach` times each row of the root U. */
static int sigma_points(const Filter *f, double reach, const double *mean, const double *P, double *U,
                        double *points) {
    int n = f->n, modelled = f->modelled, width = f->width;
    const int64_t *columns = f->columns;
    if (cholesky(n, P, U)) return 1;
    model_point(f, mean, points);
    EACH(j, modelled) {
        double *up = points + (1 + j) * width, *down = up + modelled * width;
        memcpy(up, points, sizeof(double) * width);
        memcpy(down, points, sizeof(double) * width);
        for (int i = j; i < modelled; i++) {
            up[columns[i]] += reach * U[j * n + i];
            down[columns[i]] -= reach * U[j * n + i];
        }
    }
    return 0;
}

/* UnscentedKalmanFilter.propagate from the `moved` sigma points. */
static void moments(const Filter *f, const double *mean, const double *P, const double *U, const double *moved,
                    const double *kept, double *new_mean, double *new_P, double *A) {
    int n = f->n, nx = f->nx, modelled = f->modelled, width = f->width;
    double reach = f->reach, weight = 1 / (2 * reach * reach), shift[nx], up[nx], down[nx];
    memset(shift, 0, sizeof shift);
    memset(A, 0, sizeof(double) * n * n);
    memset(new_P, 0, sizeof(double) * nx * n);
    EACH(j, modelled) {
        EACH(i, nx) {
            up[i] = moved[(1 + j) * width + i] - moved[i];
            down[i] = moved[(1 + modelled + j) * width + i] - moved[i];
            shift[i] += weight * (up[i] + down[i]);
            A[i * n + j] = (up[i] - down[i]) / (2 * reach);
        }
        EACH(i, nx) {
            EACH(k, nx) new_P[i * n + k] += weight * (up[i] * up[k] + down[i] * down[k]);
            add_multiple(n - nx, A[i * n + j], U + j * n + nx, new_P + i * n + nx);
        }
    }
    EACH(i, nx) {
        double *slopes = A + i * n;
        for (int j = modelled - 1; j >= 0; j--)
            slopes[j] = (slopes[j] - dot(modelled - j - 1, U + j * n + j + 1, slopes + j + 1)) / U[j * n + j];
        new_mean[i] = moved[i] + shift[i];
        EACH(k, nx) new_P[i * n + k] += f->excess * (shift[i] * shift[k]);
        for (int k = nx; k < n; k++) new_P[k * n + i] = new_P[i * n + k] *= kept[k];
    }
    for (int i = nx; i < n; i++) {
        new_mean[i] = mean[i] + (kept[i] - 1) * (mean[i] - f->centre[i]);
        A[i * n + i] = kept[i];
        for (int k = nx; k < n; k++) new_P[i * n + k] = P[i * n + k] * (kept[i] * kept[k]);
    }
}

/* GaussianFilter._update for m readings. `results` gets the mean, P, S, K and the log likelihood. */
KERNEL update(int n, int m, const double *mean, const double *P, const double *H, const double *innovation,
              const double *R, const double *low, const double *high, double *results) {
    double *new_mean = results, *new_P = new_mean + n, *S = new_P + n * n, *K = S + m * m;
    double W[m * n], U[m * m], white[m], log_likelihood = 0, total = 0;
    memset(W, 0, sizeof W);
    EACH(i, m) EACH(k, n) add_multiple(n, H[i * n + k], P + k * n, W + i * n);
    EACH(i, m) EACH(j, m) S[i * m + j] = dot(n, W + i * n, H + j * n) + R[i * m + j];
    if (cholesky(m, S, U)) return 1;
    memcpy(new_mean, mean, sizeof(double) * n);
    memcpy(new_P, P, sizeof(double) * n * n);
    EACH(i, m) {
        double *row = W + i * n;
        white[i] = innovation[i];
        EACH(k, i) add_multiple(n, -U[k * m + i], W + k * n, row), white[i] -= U[k * m + i] * white[k];
        EACH(k, n) row[k] /= U[i * m + i];
        white[i] /= U[i * m + i];
        log_likelihood -= white[i] * white[i] / 2 + log(U[i * m + i] * 2.5066282746310002);
        add_multiple(n, white[i], row, new_mean);
        EACH(k, n) add_multiple(n, -row[k], row, new_P + k * n);
    }
    for (int i = m - 1; i >= 0; i--) {
        for (int k = i + 1; k < m; k++) add_multiple(n, -U[i * m + k], W + k * n, W + i * n);
        EACH(k, n) K[k * m + i] = W[i * n + k] /= U[i * m + i];
    }
    K[n * m] = log_likelihood;
    EACH(i, n) total += new_mean[i] + new_P[i * n + i], new_mean[i] = clip(new_mean[i], low[i], high[i]);
    return !isfinite(total);
}

/* Estimator.report. `table` gets its four rows. */
KERNEL report(const Filter *f, double time, const double *mean, const double *P, const double *inputs,
              double *table) {
    int n = f->n, nx = f->nx, outputs = f->outputs, count = f->estimated + outputs, points = 2 * f->modelled + 1;
    const double *low = f->published_low, *high = f->published_high, z = f->z;
    double context[f->inputs + 1], *U = malloc(sizeof(double) * (n * n + points * (f->width + outputs)));
    if (!U) return 1;
    double *x = U + n * n, *y = x + points * f->width;
    int failed = sigma_points(f, sqrt(3), mean, P, U, x);
    EACH(i, f->inputs + 1) context[i] = i < f->inputs ? inputs[i] : time;
    if (outputs && !failed) EACH(j, points) call(f->outputs_of, x + j * f->width, context, y + j * outputs);
    for (int i = 0; i < count && !failed; i++) {
        double value, variance = 0;
        if (i < nx || i >= nx + outputs) {
            int k = i < nx ? i : i - outputs;
            value = mean[k], variance = P[k * n + k];
        } else {
            value = y[i - nx];
            EACH(j, points) variance += (y[j * outputs + i - nx] - value) * (y[j * outputs + i - nx] - value) / 6;
        }
        double std = table[count + i] = sqrt(variance);
        failed = !isfinite(std);
        table[i] = clip(value, low[i], high[i]);
        table[2 * count + i] = clip(value - z * std, low[i], high[i]);
        table[3 * count + i] = clip(value + z * std, low[i], high[i]);
    }
    free(U);
    return failed;
}

/* ProcessNoise.of for a continuous model. A row of `table` is a rate, its slopes by the point, and its slopes
 * by the inputs. Only the states' rows of F are not zero, so only those rows of each matrix are kept.
 */
KERNEL process_noise(int n, int nx, int modelled, int width, int inputs, int moving, double span,
                     double most_growth, const double *table, const double *point, const double *drift,
                     const double *input_variance, const int64_t *columns, const double *motion,
                     const double *reach, const double *low, double *Q) {
    int stride = 1 + width + inputs, rows = nx * n, square = nx * nx, doublings;
    double *F = calloc(3 * rows + 3 * square + n, sizeof(double)), fastest = 0;
    if (!F) return 1;
    double *T = F + rows, *next = T + rows, *integral = next + rows, *power = integral + square;
    double *product = power + square, *q = product + square;
    memcpy(q, drift, sizeof(double) * n);
    EACH(i, nx) EACH(j, modelled) F[i * n + j] = finite_or_zero(table[i * stride + 1 + columns[j]]);
    EACH(i, nx) {
        double rate = finite_or_zero(table[i * stride]), sum = 0;
        double pace = fabs(F[i * n + i]) + fabs(rate) / (fmin(fabs(point[i] - low[i]), reach[i]) + 1e-100);
        q[i] += moving * motion[i] * rate * rate / (pace + 1e-100);
        EACH(j, nx) sum += sqrt(fabs(F[i * n + j] * F[j * n + i]));
        fastest = fmax(fastest, sum);
    }
    frexp(2 * fastest * span, &doublings);
    doublings = doublings > 0 ? doublings : 0;
    double h = ldexp(span, -doublings);
    int needs_integral = doublings;
    EACH(u, inputs) needs_integral |= input_variance[u] != 0;

    /* Taylor series over h, of Q and of the integral of exp(F s). Each term T is h / k (F T + T F'). */
    memset(Q, 0, sizeof(double) * n * n);
    EACH(i, nx) Q[i * n + i] = q[i] * h, integral[i * nx + i] = power[i * nx + i] = h;
    for (int k = 2, small = 0; k < 60 && small < 2; k++) {
        EACH(i, nx) {
            double *row = next + i * n;
            if (k == 2) {
                EACH(j, n) row[j] = F[i * n + j] * q[j] * h;
                continue;
            }
            memset(row, 0, sizeof(double) * n);
            EACH(j, nx) row[j] = dot(modelled, F + i * n, T + j * n);
            EACH(j, nx) add_multiple(n - nx, F[i * n + j], T + j * n + nx, row + nx);
        }
        EACH(i, nx) {
            EACH(j, nx) T[i * n + j] = (next[i * n + j] + next[j * n + i]) * (h / k);
            for (int j = nx; j < n; j++) T[i * n + j] = next[i * n + j] * (h / k);
        }
        add_multiple(rows, 1, T, Q);
        small++;
        EACH(i, nx) if (fabs(T[i * n + i]) > 1e-11 * Q[i * n + i]) small = 0;
        if (!needs_integral) continue;
        memset(product, 0, sizeof(double) * square);
        EACH(i, nx) EACH(j, nx) add_multiple(nx, F[i * n + j] * h / k, power + j * nx, product + i * nx);
        memcpy(power, product, sizeof(double) * square);
        add_multiple(square, 1, power, integral);
        EACH(i, nx) if (fabs(power[i * nx + i]) > 1e-11 * h) small = 0;
    }

    /* Doubling, with T as the transition over h: Q becomes T Q T' + Q. */
    for (; doublings; doublings--, h *= 2) {
        double growth = 0;
        memset(T, 0, sizeof(double) * 2 * rows);
        EACH(i, nx) {
            EACH(j, nx) add_multiple(n, integral[i * nx + j], F + j * n, T + i * n);
            growth = fmax(growth, fabs(T[i * n + i] += 1));
        }
        if (!(growth < most_growth)) break;
        EACH(i, nx) {
            double *row = next + i * n;
            EACH(j, nx) row[j] = dot(n, T + i * n, Q + j * n);
            for (int j = nx; j < n; j++) row[j] = T[i * n + j] * q[j] * h;
            EACH(j, nx) add_multiple(n - nx, T[i * n + j], Q + j * n + nx, row + nx);
        }
        memset(product, 0, sizeof(double) * square);
        EACH(i, nx) {
            EACH(j, i + 1) Q[j * n + i] = Q[i * n + j] += dot(n, next + i * n, T + j * n);
            add_multiple(n - nx, 1, next + i * n + nx, Q + i * n + nx);
            EACH(j, nx) add_multiple(nx, T[i * n + j], integral + j * nx, product + i * nx);
        }
        add_multiple(square, 1, product, integral);
    }

    EACH(u, inputs) if (input_variance[u] != 0) {
        memset(next, 0, sizeof(double) * nx);
        EACH(i, nx) EACH(j, nx) next[i] += integral[i * nx + j] * finite_or_zero(table[j * stride + 1 + width + u]);
        EACH(i, nx) EACH(j, nx) Q[i * n + j] += next[i] * next[j] * input_variance[u];
    }
    for (int j = nx; j < n; j++) {
        Q[j * n + j] = q[j] * span;
        EACH(i, nx) Q[j * n + i] = Q[i * n + j];
    }
    free(F);
    return 0;
}

/* GaussianFilter.step of a UKF whose m readings are linear in the unknowns. With none, it is `predict`.
 * `results` gets the innovation and A, and then what `update` gives.
 */
KERNEL step(const Filter *f, double start, double end, const double *mean, const double *P, const double *inputs,
            const double *kept, const double *drift, const double *input_variance, int m, const double *readings,
            const double *H, const double *R, double *results) {
    int n = f->n, width = f->width, count = 2 * f->modelled + 1;
    double *innovation = results, *A = innovation + m, *belief = A + n * n, context[f->inputs + 1];
    double *U = malloc(sizeof(double) * (2 * n * n + n + count * width + f->nx * (1 + width + f->inputs)));
    if (!U) return 1;
    double *prior = U + n * n, *prior_P = prior + n, *points = prior_P + n * n, *slopes = points + count * width;
    int failed = sigma_points(f, f->reach, mean, P, U, points) || f->integrate(count, points, inputs, start, end) < end;
    if (!failed) {
        double *Q = U;
        moments(f, mean, P, U, points, kept, prior, prior_P, A);
        model_point(f, prior, points);
        EACH(i, f->inputs + 1) context[i] = i < f->inputs ? inputs[i] : end;
        call(f->slopes, points, context, slopes);
        failed = process_noise(n, f->nx, f->modelled, width, f->inputs, 1, end - start, f->most_growth, slopes,
                               points, drift, input_variance, f->columns, f->motion, f->state_reach, f->low, Q);
        add_multiple(n * n, 1, Q, prior_P);
        memcpy(belief, prior, sizeof(double) * (n + n * n));
        EACH(i, m) innovation[i] = readings[i] - dot(n, H + i * n, prior);
        failed = failed || (m && update(n, m, prior, prior_P, H, innovation, R, f->low, f->high, belief));
    }
    free(U);
    return failed;
}

/* StepTest.after. L is the whitener. Most of A and H is zero, which `add_multiple` skips. */
KERNEL step_test(int n, int m, int columns, const double *A, const double *H, const double *K, const double *L,
                 const double *white, const double *old, double *new) {
    double *G = calloc((m + 1) * columns, sizeof(double)), *d = new + n * columns, *c = d + columns;
    if (!G) return 1;
    double *W = G + m * columns;
    EACH(i, n) {
        double *row = memset(new + i * columns, 0, sizeof(double) * columns);
        EACH(k, n) add_multiple(columns, A[i * n + k], old + k * columns, row);
        EACH(k, m) add_multiple(columns, H[k * n + i], row, G + k * columns);
    }
    EACH(i, n) EACH(k, m) add_multiple(columns, -K[i * m + k], G + k * columns, new + i * columns);
    memcpy(d, old + n * columns, sizeof(double) * 2 * columns);
    EACH(i, m) {
        memset(W, 0, sizeof(double) * columns);
        EACH(k, m) add_multiple(columns, L[i * m + k], G + k * columns, W);
        EACH(j, columns) d[j] += white[i] * W[j], c[j] += W[j] * W[j];
    }
    free(G);
    return 0;
}
