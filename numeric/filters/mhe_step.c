/* One Gauss-Newton step. The linearised problem is solved by a Kalman filter and a backward sweep,
 * which invert no covariance. An active bound enters as a measurement that is all but exact. */

enum { MAX_EXCHANGES = 200, BLOCK_TRIES = 4 };

static const double BOUND_VARIANCE = 1e-10; /* as a share of the prediction's */

/* The model at x: where the stage before leads, and what the sensors leave unexplained. */
typedef struct {
    double mean[N], A[N * N], residual[OUTPUTS], C[OUTPUTS * N];
} Linearised;

/* The process noise is Q lambda, and the first state's departure from its prior is P lambda. */
typedef struct {
    Linearised at;
    double A[N * N], C[OUTPUTS * N], P[N * N];           /* the filter, and the slopes it is for */
    double K[(OUTPUTS + N) * N], precision[OUTPUTS + N]; /* for each sensor, then each bound */
    double m[N], weighted[OUTPUTS + N], tilt[N];
    double d[N], new_lambda[N], new_mu[N], side[N];      /* the step */
    double from[N], from_lambda[N], lambda[N], last_d[N], weight[N], per_unit[N], first[N];
    double is_held;                                      /* whether any side is not 0 */
} Work;

/* The stages from `first` on. It stays one function, so that it rounds alike for every caller. */
#ifdef __GNUC__
__attribute__((noinline))
#endif
static void linearise(const Stage *stage, Work *work, int first, int length)
{
    for (int j = first; j < length; ++j) {
        const Stage *here = stage + j;
        Linearised *at = &work[j].at;
        sense(here->x, here->u, &here->t, at->residual, at->C);
        SENSORS(o) at->residual[o] = here->y[o] - at->residual[o];
        if (j == 0 || here->substeps == 0) {
            memcpy(at->mean, j ? here[-1].x : here->prior, sizeof at->mean);
            identity(at->A);
            continue;
        }
        const double h = here->h / here->substeps;
        step(here[-1].x, here[-1].u, &here[-1].t, &h, at->mean, at->A);
        for (int k = 1; k < here->substeps; ++k) {
            const double t = here[-1].t + k * h;
            double next[N], A[N * N];
            step(at->mean, here[-1].u, &t, &h, next, A);
            memcpy(at->mean, next, sizeof next);
            chain(A, at->A);
        }
    }
}

/* The covariances and gains of the filter, with the bounds in `side` as equalities. */
static void factorise(const Constants *given, const Stage *restrict stage, Work *restrict work,
                      int length)
{
    double P[N * N];
    memcpy(P, stage->P, sizeof P);
    EACH(j, length) {
        const Stage *here = stage + j;
        Work *w = work + j;
        memcpy(w->A, w->at.A, sizeof w->A);
        memcpy(w->C, w->at.C, sizeof w->C);
        if (j) propagate(w->at.A, P, here->Q, P);
        SENSORS(o) if (is_present(here->y[o]))
            w->precision[o] =
                condition(P, SENSES[o], w->at.C + o * N, given->variance[o], w->K + o * N);
        w->is_held = 0;
        STATES(i) if (w->side[i]) {
            const int slot = OUTPUTS + i;
            const double variance = BOUND_VARIANCE * here->P[i * N + i];
            double c[N] = {0};
            char used[N] = {0};
            w->is_held = c[i] = used[i] = 1;
            w->precision[slot] = condition(P, used, c, variance, w->K + slot * N);
        }
        symmetrise(P);
        STATES(k) STATES(i) w->P[k * N + i] = P[k * N + i];
        STATES(i) w->tilt[i] = 0;
    }
}

/* Lets a filter for earlier slopes serve for the present ones. What the change of slopes adds to
 * the gradient of the Lagrangian becomes a linear cost, so the steps still end at the optimum. */
static void tilt(const Constants *given, const Stage *restrict stage, Work *restrict work,
                 int length)
{
    EACH(j, length) {
        Work *w = work + j;
        double sum[N] = {0};
        SENSORS(o) if (is_present(stage[j].y[o])) {
            const double force = w->at.residual[o] / given->variance[o];
            STATES(i) if (SENSES[o][i]) sum[i] += (w->at.C[o * N + i] - w->C[o * N + i]) * force;
        }
        if (j + 1 < length) STATES(i) STATES(k)
            sum[i] += (w[1].at.A[i * N + k] - w[1].A[i * N + k]) * w[1].lambda[k];
        STATES(i) w->tilt[i] = sum[i];
    }
}

INLINE void measure(Work *restrict w, int slot, double innovation, double *restrict m)
{
    w->weighted[slot] = innovation * w->precision[slot];
    STATES(i) m[i] += w->K[slot * N + i] * innovation;
}

/* The step d that solves the linearised problem: the filter's means, then a backward sweep. */
static void sweep(const Constants *given, const Stage *restrict stage, Work *restrict work,
                  int length)
{
    double m[N] = {0}, lambda[N] = {0}, product[N];

    EACH(j, length) {
        const Stage *here = stage + j;
        Work *w = work + j;
        STATES(i) product[i] = w->at.mean[i] - here->x[i];
        STATES(k) STATES(i) product[i] += w->A[k * N + i] * m[k];
        STATES(i) m[i] = product[i];
        SENSORS(o) if (is_present(here->y[o]))
            measure(w, o, w->at.residual[o] - sparse_dot(SENSES[o], w->C + o * N, m), m);
        if (w->is_held) STATES(i) if (w->side[i]) {
            const double bound = w->side[i] > 0 ? given->lower[i] : given->upper[i];
            const double variance = BOUND_VARIANCE * here->P[i * N + i];
            /* A shift by the last multiplier makes the bound exact in the limit. */
            const double shift = w->side[i] * here->mu[i] > 0 ? variance * here->mu[i] : 0;
            measure(w, OUTPUTS + i, bound - here->x[i] + shift - m[i], m);
        }
        times(w->P, w->tilt, product);
        STATES(i) w->m[i] = m[i] += product[i];
    }
    for (int j = length - 1; j >= 0; --j) {
        Work *w = work + j;
        times(w->P, lambda, product);
        STATES(i) {
            w->d[i] = w->m[i] + product[i];
            w->new_mu[i] = 0;
            lambda[i] += w->tilt[i];
        }
        if (w->is_held) UNROLLED for (int i = N - 1; i >= 0; --i) {
            if (!w->side[i]) continue;
            const int slot = OUTPUTS + i;
            lambda[i] += w->new_mu[i] = w->weighted[slot] - dot(w->K + slot * N, lambda);
        }
        UNROLLED for (int o = OUTPUTS - 1; o >= 0; --o) {
            if (!is_present(stage[j].y[o])) continue;
            const double force = w->weighted[o] - dot(w->K + o * N, lambda);
            STATES(i) if (SENSES[o][i]) lambda[i] += w->C[o * N + i] * force;
        }
        STATES(i) w->new_lambda[i] = product[i] = lambda[i];
        STATES(i) lambda[i] = dot(w->A + i * N, product);
    }
}

/* The side on which the last sweep says that a state should be held, or 0. */
static inline int due_side(const Constants *given, const Stage *here, const Work *w, int i)
{
    if (w->side[i]) return w->side[i] * w->new_mu[i] < 0 ? 0 : (int)w->side[i];
    const double x = here->x[i] + w->d[i];
    if (x >= given->lower[i] && x <= given->upper[i]) return 0;
    const double outside = (clip(given, i, x) - x) * w->per_unit[i];
    return (outside > TOLERANCE / 10) - (outside < -TOLERANCE / 10);
}

static int wrong_sides(const Constants *given, const Stage *stage, const Work *work, int length)
{
    int wrong = 0;
    STATES(i) if (is_present(given->lower[i]) || is_present(given->upper[i]))
        EACH(j, length) wrong += due_side(given, stage + j, work + j, i) != work[j].side[i];
    return wrong;
}

/* Block principal pivoting (Judice and Pires): exchange every wrong bound while that helps, and
 * otherwise only the last one, which cannot cycle. */
static int bounded_step(const Constants *given, const Stage *stage, Work *work, int length)
{
    int fewest = length * N + 1, tries = BLOCK_TRIES;
    EACH(exchange, MAX_EXCHANGES + length) {
        factorise(given, stage, work, length);
        sweep(given, stage, work, length);
        int wrong = wrong_sides(given, stage, work, length);
        if (!wrong) return 1;
        tries = wrong < fewest ? BLOCK_TRIES : tries - 1;
        if (wrong < fewest) fewest = wrong;
        EACH(j, length) EACH(i, N) {
            const int side = due_side(given, stage + j, work + j, i);
            if (side != work[j].side[i] && (--wrong == 0 || tries > 0)) work[j].side[i] = side;
        }
    }
    return 0;
}

/* A step without new covariances, which are most of the algebra. It counts only if it keeps the
 * active bounds and is below `allowed`. */
static int quick_step(const Constants *given, const Stage *stage, Work *work, int length,
                      double allowed)
{
    int is_small = 1;
    tilt(given, stage, work, length);
    sweep(given, stage, work, length);
    EACH(j, length) STATES(i) is_small &= fabs(work[j].d[i] * work[j].per_unit[i]) < allowed;
    return is_small && !wrong_sides(given, stage, work, length);
}
