/* An EKF for the flexible joint, written by hand for speed: the plain covariance form, fixed sizes,
 * and every zero of the model and the sensors left out. It takes one RK4 step for each sample, with
 * that step's exact transition matrix, and the process noise by two-point Gauss quadrature. */
#include <math.h>

enum { N = 4 };

static const double PROCESS = 0.05, ANGLE_VARIANCE = 0.01 * 0.01, RATE_VARIANCE = 0.05 * 0.05;

static inline void rate(const double *x, double u, double *slope)
{
    slope[0] = x[1];
    slope[1] = 48.6 * (x[2] - x[0]) - 1.25 * x[1] + 21.6 * u;
    slope[2] = x[3];
    slope[3] = 19.5 * (x[0] - x[2]) - 3.33 * sin(x[2]);
}

/* out = J X, where `spring` is the one entry of the Jacobian J that varies. */
static inline void tangent(double spring, double X[N][N], double out[N][N])
{
    for (int j = 0; j < N; ++j) {
        out[0][j] = X[1][j];
        out[1][j] = 48.6 * (X[2][j] - X[0][j]) - 1.25 * X[1][j];
        out[2][j] = X[3][j];
        out[3][j] = 19.5 * X[0][j] + spring * X[2][j];
    }
}

static inline void predict(double *x, double P[N][N], double u, double h)
{
    static const double ahead[4] = {0.5, 0.5, 1, 0}, weights[4] = {1 / 6., 1 / 3., 1 / 3., 1 / 6.};
    static const double nodes[N] = {0.21132486540518713, 0.21132486540518713,
            0.78867513459481287, 0.78867513459481287};
    static const double W[N][N] = {{0}, {1, 0, 1, 0}, {0}, {0, 1, 0, 1}};
    double at[N], next[N], slope[N], springs[4];
    double X[N][N], K[N][N], F[N][N], G[N][N], FP[N][N];

    for (int i = 0; i < N; ++i) {
        at[i] = next[i] = x[i];
        for (int j = 0; j < N; ++j) X[i][j] = F[i][j] = i == j;
    }
#pragma GCC unroll 4
    for (int stage = 0; stage < 4; ++stage) {
        springs[stage] = -19.5 - 3.33 * cos(at[2]);
        rate(at, u, slope);
        tangent(springs[stage], X, K);
        for (int i = 0; i < N; ++i) {
            next[i] += h * weights[stage] * slope[i];
            at[i] = x[i] + h * ahead[stage] * slope[i];
            for (int j = 0; j < N; ++j) {
                F[i][j] += h * weights[stage] * K[i][j];
                X[i][j] = (i == j) + h * ahead[stage] * K[i][j];
            }
        }
    }

    /* The columns of G are exp(J s) W at the two nodes, by Horner's rule. */
    for (int i = 0; i < N; ++i) {
        for (int j = 0; j < N; ++j) G[i][j] = W[i][j];
    }
#pragma GCC unroll 3
    for (int order = 3; order > 0; --order) {
        tangent(springs[1], G, K);
        for (int i = 0; i < N; ++i) {
            for (int j = 0; j < N; ++j) G[i][j] = W[i][j] + h * (nodes[j] / order) * K[i][j];
        }
    }

    for (int i = 0; i < N; ++i) {
        x[i] = next[i];
        for (int j = 0; j < N; ++j) {
            FP[i][j] = F[i][0] * P[0][j] + F[i][1] * P[1][j] + F[i][2] * P[2][j] + F[i][3] * P[3][j];
        }
    }
#pragma GCC unroll 4
    for (int i = 0; i < N; ++i) {
#pragma GCC unroll 4
        for (int j = 0; j <= i; ++j) {
            double moved = 0, noise = 0;
            for (int k = 0; k < N; ++k) {
                moved += FP[i][k] * F[j][k];
                noise += G[i][k] * G[j][k];
            }
            P[i][j] = P[j][i] = moved + PROCESS * PROCESS * 0.5 * h * noise;
        }
    }
}

/* The sensors read the first two states. */
static inline void update(double *x, double P[N][N], const double *y)
{
    const double a = P[0][0] + ANGLE_VARIANCE, b = P[0][1], c = P[1][1] + RATE_VARIANCE;
    const double inverse = 1 / (a * c - b * b), first = y[0] - x[0], second = y[1] - x[1];
    double seen[2][N], gain[2][N];

    for (int i = 0; i < N; ++i) {
        seen[0][i] = P[0][i];
        seen[1][i] = P[1][i];
        gain[0][i] = (c * seen[0][i] - b * seen[1][i]) * inverse;
        gain[1][i] = (a * seen[1][i] - b * seen[0][i]) * inverse;
        x[i] += gain[0][i] * first + gain[1][i] * second;
    }
#pragma GCC unroll 4
    for (int i = 0; i < N; ++i) {
#pragma GCC unroll 4
        for (int j = 0; j <= i; ++j) {
            P[i][j] = P[j][i] = P[i][j] - (gain[0][i] * seen[0][j] + gain[1][i] * seen[1][j]);
        }
    }
}

/* From x = 0 and P = I. */
void run(long long rows, const double *t, const double *u, const double *y, double *estimates)
{
    double x[N] = {0}, P[N][N] = {{1}, {0, 1}, {0, 0, 1}, {0, 0, 0, 1}};

    for (long long row = 0; row < rows; ++row) {
        if (row) predict(x, P, u[row - 1], t[row] - t[row - 1]);
        update(x, P, y + 2 * row);
        for (int i = 0; i < N; ++i) estimates[N * row + i] = x[i];
    }
}
