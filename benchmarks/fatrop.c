/* The MHE's windows, solved by fatrop through its C interface. fatrop.py puts the sizes and the
 * functions of a stage above this text.
 *
 * A stage's unknowns are w = (v, x): the noise in standard deviations, and the scaled state. The
 * last stage has no v. */

#include <stdbool.h>
#include <stddef.h>
#include <string.h>

#include <fatrop/ocp/OCPCInterface.h>

#define EACH(i, count) for (int i = 0; i < (count); ++i)

enum { W = 2 * N, LAST = STAGES - 1 };

typedef struct {
    double prior[N], information[N * N], newest[N], p[STAGES][PARAMETERS];
} Window;

typedef const struct FatropOcpCDims *Dims;
typedef struct blasfeo_dmat *Matrices;

static const Window *window;
static double guess[STAGES][W];
static int is_exact;

static int noises(int k, void *_) { return k < LAST ? N : 0; }
static int states(int k, void *_) { return N; }
static int equalities(int k, void *_) { return 0; }
static int inequalities(int k, void *_) { return BOUNDED; }
static int stages(void *_) { return STAGES; }
static int first_v(double *v, int k, void *_)
{
    if (k < LAST) EACH(i, N) v[i] = guess[k][i];
    return 0;
}

static int first_x(double *x, int k, void *_) { EACH(i, N) x[i] = guess[k][N + i]; return 0; }
static void discard(const char *text, int length) {}

static int ends(double *lower, double *upper, int k, void *_)
{
    EACH(b, BOUNDED) lower[b] = LOWER[b], upper[b] = UPPER[b];
    return 0;
}

static const double *x_of(const double *all, int k) { return all + k * W + noises(k, NULL); }

static int objective(double scale, const double *all, const double *_, const double *__,
                     double *sum, Dims dims, void *data)
{
    double part;
    const double *x = x_of(all, 0), *prior = window->prior;
    *sum = 0;
    EACH(k, STAGES) misfit(x_of(all, k), window->p[k], &part), *sum += part;
    EACH(k, LAST) EACH(i, N) *sum += all[k * W + i] * all[k * W + i] / 2;
    EACH(i, N) EACH(j, N)
        *sum += (x[i] - prior[i]) * window->information[i * N + j] * (x[j] - prior[j]) / 2;
    *sum *= scale;
    return 1;
}

static int gradient(double scale, const double *all, const double *_, const double *__,
                    double *slope, Dims dims, void *data)
{
    EACH(k, STAGES) misfit_slope(x_of(all, k), window->p[k], slope + k * W + noises(k, NULL));
    EACH(k, LAST) EACH(i, N) slope[k * W + i] = all[k * W + i];
    EACH(i, N) EACH(j, N)
        slope[N + i] += window->information[i * N + j] * (all[N + j] - window->prior[j]);
    EACH(i, LAST * W + N) slope[i] *= scale;
    return 1;
}

static int constraints(const double *all, const double *_, const double *__, double *values,
                       Dims dims, void *data)
{
    EACH(k, LAST) gap(all + k * W, x_of(all, k + 1), window->p[k], values + dims->dyn_eq_offs[k]);
    EACH(k, STAGES) EACH(b, BOUNDED) values[dims->g_ineq_offs[k] + b] = x_of(all, k)[WHICH[b]];
    return 1;
}

static int jacobian(const double *all, const double *_, const double *__, Matrices motion,
                    Matrices equal, Matrices unequal, Dims dims, void *data)
{
    double slopes[W * N];
    EACH(k, LAST) {
        gap_slope(all + k * W, window->p[k], slopes);
        EACH(j, N) EACH(i, W) BLASFEO_DMATEL(motion + k, i, j) = slopes[j * W + i];
    }
    EACH(k, STAGES) EACH(b, BOUNDED) EACH(i, noises(k, NULL) + N)
        BLASFEO_DMATEL(unequal + k, i, b) = i == noises(k, NULL) + WHICH[b];
    return 1;
}

static int hessian(double scale, const double *all, const double *multipliers, const double *_,
                   const double *__, Matrices result, Dims dims, void *data)
{
    EACH(k, STAGES) {
        const int v = noises(k, NULL);
        const double none[N] = {0}, *lambda = v ? multipliers + dims->dyn_eq_offs[k] : none;
        double H[N * N];
        if (is_exact) exact(x_of(all, k), window->p[k], &scale, lambda, H);
        else gauss_newton(x_of(all, k), window->p[k], &scale, H);
        if (k == 0) EACH(i, N * N) H[i] += scale * window->information[i];
        EACH(j, v) EACH(i, W) BLASFEO_DMATEL(result + k, i, j) = scale * (i == j);
        EACH(j, N) EACH(i, v) BLASFEO_DMATEL(result + k, i, v + j) = 0;
        EACH(j, N) EACH(i, N) BLASFEO_DMATEL(result + k, v + i, v + j) = H[j * N + i];
    }
    return 1;
}

FatropOcpCSolver *create(void)
{
    static struct FatropOcpCInterface problem = {
        .get_nx = states, .get_nu = noises, .get_ng = equalities, .get_ng_ineq = inequalities,
        .get_horizon_length = stages, .get_bounds = ends,
        .get_initial_xk = first_x, .get_initial_uk = first_v,
        .full_eval_obj = objective, .full_eval_obj_grad = gradient,
        .full_eval_contr_viol = constraints, .full_eval_constr_jac = jacobian,
        .full_eval_lag_hess = hessian,
    };
    return fatrop_ocp_c_create(&problem, discard, NULL);
}

/* Each window starts from the solution of the one before, and the first from `start`. The caller
 * judges the estimates, since fatrop also reports a failure where rounding stops it. */
void solve(FatropOcpCSolver *solver, int wants_exact, const double *start, const Window *windows,
           int count, double *estimates)
{
    is_exact = wants_exact;
    memcpy(guess, start, sizeof guess);
    EACH(row, count) {
        window = windows + row;
        memcpy(guess[LAST] + N, window->newest, sizeof window->newest);
        fatrop_ocp_c_solve(solver);
        const double *all = fatrop_ocp_c_get_primal(solver)->pa;
        EACH(i, N) estimates[row * N + i] = guess[LAST - 1][N + i] = x_of(all, LAST)[i];
        EACH(i, N) guess[LAST - 1][i] = 0;
        memcpy(guess, all + W, (LAST - 1) * sizeof *guess);
    }
}
