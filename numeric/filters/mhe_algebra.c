/* Vectors of N entries, and N by N matrices, which are stored by columns. */

#include <string.h>

#define EACH(i, count) for (int i = 0; i < (count); ++i)

/* Loops over the states or outputs of a small model are unrolled, and its matrices then stay in
 * registers. */
#if defined(__GNUC__) && defined(__OPTIMIZE__) && N <= 6 && OUTPUTS <= 6
#define UNROLLED _Pragma("GCC unroll 6")
#define INLINE static inline __attribute__((always_inline))
#else
#define UNROLLED
#define INLINE static inline
#endif
#define STATES(i) UNROLLED EACH(i, N)
#define SENSORS(o) UNROLLED EACH(o, OUTPUTS)

/* The entries of a vector that can differ from 0, such as a row of SENSES. NULL stands for all. */
typedef const char *Mask;

INLINE double sparse_dot(Mask used, const double *a, const double *b)
{
    double sum = -0.0; /* unlike 0, the compiler may leave this out of a sum */
    STATES(i) if (!used || used[i]) sum += a[i] * b[i];
    return sum;
}

INLINE void sparse_times(const double *restrict A, Mask used, const double *restrict x,
                         double *restrict y)
{
    STATES(i) y[i] = -0.0;
    STATES(k) if (!used || used[k]) STATES(i) y[i] += A[k * N + i] * x[k];
}

#define dot(a, b) sparse_dot(NULL, a, b)
#define times(A, x, y) sparse_times(A, NULL, x, y)

INLINE void symmetrise(double *P)
{
    STATES(k) UNROLLED EACH(i, k) P[k * N + i] = P[i * N + k] = (P[k * N + i] + P[i * N + k]) / 2;
}

/* A = first A */
static void chain(const double *first, double *A)
{
    double product[N * N];
    EACH(k, N) times(first, A + k * N, product + k * N);
    memcpy(A, product, sizeof product);
}

/* result = A P A' + Q. It may be P itself. Past MOVING, the rows of A are those of the identity. */
INLINE void propagate(const double *A, const double *P, const double *Q, double *result)
{
    double rows[MOVING * N], PA[MOVING * N];
    UNROLLED EACH(k, MOVING) {
        STATES(i) rows[k * N + i] = A[i * N + k];
        times(P, rows + k * N, PA + k * N);
    }
    for (int i = MOVING * N; i < N * N; ++i) result[i] = P[i] + Q[i];
    UNROLLED EACH(k, MOVING) UNROLLED for (int i = k; i < N; ++i) {
        const double moved = i < MOVING ? dot(rows + i * N, PA + k * N) : PA[k * N + i];
        result[k * N + i] = result[i * N + k] = moved + Q[k * N + i];
    }
}

/* Joseph's update for a measurement of c'x. Returns 1 / (the variance of the innovation). */
INLINE double condition(double *restrict P, Mask used, const double *c, double variance,
                        double *restrict K)
{
    double Pc[N], Bc[N];
    sparse_times(P, used, c, Pc);
    const double precision = 1 / (sparse_dot(used, c, Pc) + variance);
    STATES(i) K[i] = Pc[i] * precision;
    STATES(k) STATES(i) P[k * N + i] -= K[i] * Pc[k];
    sparse_times(P, used, c, Bc);
    STATES(k) STATES(i) P[k * N + i] += (variance * K[i] - Bc[i]) * K[k];
    return precision;
}

static inline double greatest(double a, double b) { return a > b ? a : b; }

static inline int is_present(double y) { return fabs(y) < INFINITY; }

static inline void identity(double *A)
{
    EACH(k, N) EACH(i, N) A[k * N + i] = i == k;
}
