/* Matrix routines for kernels. A kernel's source gets those that it calls, each with its comment,
 * and in its own precision. So none calls another, and constants are whole numbers. Inner loops
 * run along memory and sum nothing up, which lets a compiler vectorise them as they stand.
 *
 * Every matrix is stored by columns, a triangular or symmetric one from its diagonal down. A sparse
 * one has a pattern: its rows, its columns, where each column starts and the last one ends, and the
 * row of each entry. */

/* y = A x, for a dense A that is stored by columns. */
static void dense_product(long rows, long columns, const double *restrict A,
        const double *restrict x, double *restrict y)
{
    long j = 0;
    for (long i = 0; i < rows; ++i) y[i] = 0;
    for (; j + 4 <= columns; j += 4, A += 4 * rows) {
        for (long i = 0; i < rows; ++i) {
            y[i] += (A[i] * x[j] + A[rows + i] * x[j + 1])
                    + (A[2 * rows + i] * x[j + 2] + A[3 * rows + i] * x[j + 3]);
        }
    }
    for (; j < columns; ++j, A += rows) {
        for (long i = 0; i < rows; ++i) y[i] += A[i] * x[j];
    }
}

/* sum = base + scale A X, for sparse matrices and a square A. `work` holds a column. */
static void sparse_sum(const int *of_base, const double *restrict base, double scale,
        const int *of_A, const double *restrict A, const int *of_X, const double *restrict X,
        const int *of_sum, double *restrict sum, double *restrict work)
{
    const int n = of_sum[0], columns = of_sum[1];
    const int *A_start = of_A + 2, *A_row = A_start + n + 1;
    const int *X_start = of_X + 2, *X_row = X_start + columns + 1;
    const int *base_start = of_base + 2, *base_row = base_start + columns + 1;
    const int *start = of_sum + 2, *row = start + columns + 1;
    for (int j = 0; j < columns; ++j) {
        for (int e = start[j]; e < start[j + 1]; ++e) work[row[e]] = 0;
        for (int e = X_start[j]; e < X_start[j + 1]; ++e) {
            const int first = A_start[X_row[e]], end = A_start[X_row[e] + 1];
            const double weight = scale * X[e];
            if (end - first == n) {
                for (int i = 0; i < n; ++i) work[i] += A[first + i] * weight;
            } else {
                for (int f = first; f < end; ++f) work[A_row[f]] += A[f] * weight;
            }
        }
        for (int e = base_start[j]; e < base_start[j + 1]; ++e) work[base_row[e]] += base[e];
        for (int e = start[j]; e < start[j + 1]; ++e) sum[e] = work[row[e]];
    }
}

/* The sparse A as a dense matrix. */
static void sparse_to_dense(const int *pattern, const double *restrict A, double *restrict dense)
{
    const int *start = pattern + 2, *row = start + pattern[1] + 1;
    for (int j = 0; j < pattern[1]; ++j, dense += pattern[0]) {
        for (int i = 0; i < pattern[0]; ++i) dense[i] = 0;
        for (int e = start[j]; e < start[j + 1]; ++e) dense[row[e]] = A[e];
    }
}

/* The dense product A S, for a sparse A and a lower triangular S. */
static void sparse_times_lower(const int *pattern, const double *restrict A,
        const double *restrict S, double *restrict product)
{
    const long rows = pattern[0], n = pattern[1];
    const int *start = pattern + 2, *row = start + n + 1;
    for (long i = 0; i < rows * n; ++i) product[i] = 0;
    for (long k = 0; k < n; ++k) {
        for (int e = start[k]; e < start[k + 1]; ++e) {
            long at = k;
            for (long j = 0; j <= k; at += n - ++j) product[row[e] + j * rows] += A[e] * S[at];
        }
    }
}

/* The product X A', for a dense X and a sparse A that are square. */
static void times_transposed(const double *restrict X, const int *pattern,
        const double *restrict A, double *restrict product)
{
    const long n = pattern[0];
    const int *start = pattern + 2, *row = start + n + 1;
    for (long i = 0; i < n * n; ++i) product[i] = 0;
    for (long k = 0; k < n; ++k, X += n) {
        for (int e = start[k]; e < start[k + 1]; ++e) {
            double *column = product + row[e] * n;
            for (long i = 0; i < n; ++i) column[i] += A[e] * X[i];
        }
    }
}

/* The transpose of a square matrix. */
static void transpose(long n, const double *restrict X, double *restrict transposed)
{
    for (long j = 0; j < n; ++j) {
        for (long i = 0; i < n; ++i) transposed[i + j * n] = X[j + i * n];
    }
}

/* A symmetric matrix in full. */
static void unpack_symmetric(long n, const double *restrict P, double *restrict full)
{
    for (long j = 0; j < n; P += n - ++j) {
        for (long i = 0; i < j; ++i) full[i + j * n] = full[j + i * n];
        for (long i = j; i < n; ++i) full[i + j * n] = P[i];
    }
}

/* P = X + G G', for a symmetric X in full and a sparse G. */
static void plus_square(const double *restrict X, const int *pattern, const double *restrict G,
        double *restrict P)
{
    const long n = pattern[0];
    const int *start = pattern + 2, *row = start + pattern[1] + 1;
    for (long j = 0, at = 0; j < n; at += n - ++j) {
        for (long i = j; i < n; ++i) P[at + i] = X[i + j * n];
    }
    for (int k = 0; k < pattern[1]; ++k) {
        const int first = start[k], end = start[k + 1];
        for (int e = first; e < end; ++e) {
            double *column = P + row[e] * (2 * n - row[e] - 1) / 2;
            if (end - first == n) {
                for (long i = row[e]; i < n; ++i) column[i] += G[first + i] * G[e];
            } else {
                for (int f = e; f < end; ++f) column[row[f]] += G[f] * G[e];
            }
        }
    }
}

/* P = S S', for a lower triangular S. */
static void lower_square(long n, const double *restrict S, double *restrict P)
{
    for (long j = 0; j < n; P += n - ++j) {
        const double *column = S;
        for (long i = j; i < n; ++i) P[i] = 0;
        for (long k = 0; k <= j; column += n - ++k) {
            for (long i = j; i < n; ++i) P[i] += column[i] * column[j];
        }
    }
}

/* Cholesky's factor of P + diag(least)^2. Where rounding has left that indefinite, its diagonal is
 * raised by as small a share as will do, and `least` with it. If none does, S is not a number. */
static void raised_cholesky(long n, const double *restrict P, const double *restrict least,
        double epsilon, double *restrict S)
{
    double share = 0, growth = 1;
    long j = 0, at = 0;
    while (j < n) {
        const double *column = S;
        double root;
        for (long i = j; i < n; ++i) S[at + i] = P[at + i];
        S[at + j] = (1 + share) * fabs(P[at + j]) + growth * least[j] * least[j];
        for (long k = 0; k < j; column += n - ++k) {
            const double tie = column[j];
            for (long i = j; i < n; ++i) S[at + i] -= column[i] * tie;
        }
        if (S[at + j] <= epsilon * fabs(P[at + j]) && share < 1) {
            share = share > 0 ? 4 * share : 4 * epsilon;
            growth *= 64;
            j = at = 0;
            continue;
        }
        root = sqrt(S[at + j]);
        for (long i = j; i < n; ++i) S[at + i] /= root;
        at += n - ++j;
    }
}

/* A lower triangular S with S S' = A A', by modified Gram-Schmidt on the n rows of A, which are
 * used up. No entry of its diagonal is below that of `least`. */
static void triangular_factor(long n, long columns, double *restrict A,
        const double *restrict least, double *restrict S)
{
    for (long j = 0; j < n; S += n - ++j) {
        double square, root;
        for (long i = j; i < n; ++i) S[i] = 0;
        for (const double *column = A; column < A + n * columns; column += n) {
            const double head = column[j];
            if (head != 0) for (long i = j; i < n; ++i) S[i] += column[i] * head;
        }
        square = S[j] + least[j] * least[j];
        for (double *column = A; column < A + n * columns; column += n) {
            const double share = column[j] / square;
            if (share != 0) for (long i = j + 1; i < n; ++i) column[i] -= share * S[i];
        }
        root = sqrt(square);
        S[j] = root;
        for (long i = j + 1; i < n; ++i) S[i] /= root;
    }
}

/* Kalman's update of the factor S by p outputs. R is the lower triangular factor of their noise,
 * and `seen` is H S. Givens rotations make [R, seen; 0, S] triangular, one output after another.
 * `seen` and `missed`, which is y less its prediction, are used up. `work` holds p + n numbers. */
static void rotated_update(long p, long n, const double *restrict R, double *restrict seen,
        double *restrict missed, const double *restrict least, double *restrict S,
        double *restrict change, double *restrict work)
{
    double *gain = work + p;
    for (long k = 0; k < n; ++k) change[k] = 0;
    for (long i = 0; i < p; R += p - ++i) {
        double whitened;
        for (long k = i; k < p; ++k) work[k] = R[k];
        for (long k = 0; k < n; ++k) gain[k] = 0;
        for (long j = n - 1; j >= 0; --j) {
            double *top = seen + j * p, *column = S + j * (2 * n - j - 1) / 2, root, c, s;
            if (top[i] == 0) continue;
            root = sqrt(work[i] * work[i] + top[i] * top[i]);
            c = work[i] / root;
            s = top[i] / root;
            work[i] = root;
            for (long k = i + 1; k < p; ++k) {
                const double kept = work[k];
                work[k] = c * kept + s * top[k];
                top[k] = c * top[k] - s * kept;
            }
            for (long k = j; k < n; ++k) {
                const double kept = gain[k];
                gain[k] = c * kept + s * column[k];
                column[k] = c * column[k] - s * kept;
            }
        }
        whitened = missed[i] / work[i];
        for (long k = i + 1; k < p; ++k) missed[k] -= work[k] * whitened;
        for (long k = 0; k < n; ++k) change[k] += gain[k] * whitened;
    }
    for (long j = 0; j < n; S += n - ++j) S[j] = sqrt(S[j] * S[j] + least[j] * least[j]);
}

/* Each entry of x in turn back between its bounds, along the covariance S S'. */
static void project_along(long n, const double *restrict S, const double *restrict lower,
        const double *restrict upper, double *restrict x, double *restrict ties)
{
    for (long j = 0; j < n; ++j) {
        const double *column = S;
        double move = x[j] < lower[j] ? lower[j] - x[j] : x[j] > upper[j] ? upper[j] - x[j] : 0;
        if (move == 0) continue;
        for (long i = 0; i < n; ++i) ties[i] = 0;
        for (long k = 0; k <= j; column += n - ++k) {
            for (long i = k; i < n; ++i) ties[i] += column[i] * column[j];
        }
        move /= ties[j];
        for (long i = 0; i < n; ++i) x[i] += ties[i] * move;
    }
}
