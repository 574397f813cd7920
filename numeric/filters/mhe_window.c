/* The window, and how a sample enters it. */

enum { DONE, DIVERGED, TOO_STIFF, UNSOLVED };

typedef struct {
    double variance[OUTPUTS], lower[N], upper[N], size[N], floor[N], first_P[N * N], gate;
} Constants;

/* A sample in the window. h, substeps and Q belong to the interval that leads to it. `mu` is the
 * multiplier of a bound: positive on the lower one, negative on the upper. With WHITENS, y is 0
 * or NaN, and u ends with the readings and whether each is present. */
typedef struct {
    double t, h, substeps, u[INPUTS + WHITENS * 2 * OUTPUTS + 1], y[OUTPUTS];
    double prior[N], P[N * N], Q[N * N], x[N], mu[N];
} Stage;

/* `innovation` is the last sample's. `gated` counts the samples in a row that were. */
typedef struct {
    double length, iterations, fallbacks, failures, guess[N], innovation[OUTPUTS], gated[OUTPUTS];
    Stage stage[];
} Memory;

static inline double clip(const Constants *given, int i, double x)
{
    x = greatest(given->lower[i], x);
    return given->upper[i] < x ? given->upper[i] : x;
}

/* The covariance of a stage after its sample. */
static inline void correct(const Constants *given, const Stage *here, double *P)
{
    double expected[OUTPUTS], C[OUTPUTS * N], K[N];
    memcpy(P, here->P, sizeof here->P);
    sense(here->x, here->u, &here->t, expected, C);
    SENSORS(o) if (is_present(here->y[o]))
        condition(P, SENSES[o], C + o * N, given->variance[o], K);
}

/* The prior of `new`, from the estimate at `last`. Q and the substeps are fixed here, for good. */
static int predict(const Constants *given, const Stage *last, Stage *new)
{
    double A[N * N], Q[N * N], next[N];
    double s = 0, reached, shortest = 1;

    memcpy(new->prior, last->x, sizeof next);
    correct(given, last, new->P);
    new->h = new->t - last->t;
    for (; new->h > 0 && s < 1; s = reached) {
        const double t = last->t + s * new->h;
        reach(new->prior, last->u, &t, &new->h, &s, &reached);
        if (!(reached - s >= 1.0 / MAX_SUBSTEPS)) return reached == reached ? TOO_STIFF : DIVERGED;
        const double h = (reached - s) * new->h;
        added_noise(new->prior, last->u, &t, &h, Q);
        step(new->prior, last->u, &t, &h, next, A);
        memcpy(new->prior, next, sizeof next);
        propagate(A, new->P, Q, new->P);
        propagate(A, new->Q, Q, new->Q);
        if (reached - s < shortest) shortest = reached - s;
        new->substeps = ceil(1 / shortest - 1e-3);
    }
    symmetrise(new->P);
    EACH(i, N) new->P[i * N + i] += given->floor[i] + 1e-14 * new->P[i * N + i];
    EACH(i, N) if (!is_present(new->prior[i] + new->P[i * N + i])) return DIVERGED;
    return DONE;
}

/* Gates the sample of `new`. h may not exist outside the domain, so it is extrapolated from x. */
static void screen(const Constants *given, Memory *memory, Stage *new)
{
    double residual[OUTPUTS], C[OUTPUTS * N], variance[OUTPUTS], Pc[N], outside[N];
    gate_terms(new->x, new->u, &new->t, new->y, residual, C, variance);
    EACH(i, N) outside[i] = new->prior[i] - new->x[i];
    EACH(o, OUTPUTS) {
        const double *c = C + o * N;
        double *z = memory->innovation + o;
        *z = 0;
        if (!is_present(new->y[o])) continue;
        times(new->P, c, Pc);
        *z = (residual[o] - dot(c, outside)) / sqrt(dot(c, Pc) + variance[o]);
        if (!(fabs(*z) > given->gate)) {
            memory->gated[o] = 0;
        } else if (memory->gated[o] < MOST_GATED) {
            ++memory->gated[o];
            new->y[o] = NAN;
        } else {
            *z = copysign(given->gate, *z);
        }
    }
}

static int admit(const Constants *given, Memory *memory, int capacity, double t, const double *u,
                 const double *y)
{
    Stage new = {0};
    int length = (int)memory->length;

    new.t = t;
    EACH(i, INPUTS) new.u[i] = u[i];
    EACH(o, OUTPUTS) new.y[o] = y[o];
    if (length == 0) {
        initial(memory->guess, new.u, &t, new.prior);
        EACH(i, N) new.prior[i] = clip(given, i, new.prior[i]);
        memcpy(new.P, given->first_P, sizeof new.P);
    } else {
        const int status = predict(given, &memory->stage[length - 1], &new);
        if (status != DONE) return status;
    }
    EACH(i, N) new.x[i] = clip(given, i, new.prior[i]);
    if (GATE) screen(given, memory, &new);
#if WHITENS
    EACH(o, OUTPUTS) if (is_present(new.y[o])) {
        new.u[INPUTS + o] = new.y[o];
        new.u[INPUTS + OUTPUTS + o] = 1;
        new.y[o] = 0;
    }
#endif
    if (length == capacity) memmove(memory->stage, memory->stage + 1, --length * sizeof new);
    memory->stage[length] = new;
    memory->length = length + 1;
    return DONE;
}
