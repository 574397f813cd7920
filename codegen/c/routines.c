/* Matrix routines for kernels. A kernel's source gets those that it calls, each with its comment,
 * and in its own precision. So none calls another, and constants are whole numbers. Inner loops
 * run along memory and sum nothing up, which lets a compiler vectorise them as they stand. */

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
