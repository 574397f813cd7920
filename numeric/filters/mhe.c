/* Moving-horizon estimation by Gauss-Newton. mhe.py states the problem, and puts the sizes and the
 * model's functions above this text. Matrices are stored by columns.
 *
 * Each linearised problem is solved by a Kalman filter and a backward sweep, which invert no
 * covariance. An active bound enters as a measurement that is all but exact. */

#include <string.h>

#define EACH(i, count) for (int i = 0; i < (count); ++i)

enum { COLUMNS = (1 + STD) * ESTIMATE + GATE * OUTPUTS };
enum { DONE, DIVERGED, TOO_STIFF, UNSOLVED };
enum { MAX_ITERATIONS = 100, MAX_HALVINGS = 12, MAX_EXCHANGES = 200, BLOCK_TRIES = 4 };

/* Steps are measured in standard deviations of the prediction. */
static const double TOO_SMALL_TO_JUDGE = 1e-3; /* the merit's change would be lost in rounding */
static const double BOUND_VARIANCE = 1e-10;  /* as a share of the prediction's */
static const double MOST_EFFORT = 3e6;

typedef struct {
    double variance[OUTPUTS], lower[N], upper[N], size[N], floor[N], first_P[N * N], gate;
} Constants;

/* A sample in the window. h, substeps and Q belong to the interval that leads to it. `pull` is the
 * multiplier of a bound: positive on the lower one, negative on the upper. With WHITENS, y is 0
 * or NaN, and u ends with the readings and whether each is present. */
typedef struct {
    double t, h, substeps, u[INPUTS + WHITENS * 2 * OUTPUTS + 1], y[OUTPUTS];
    double prior[N], P[N * N], Q[N * N], x[N], pull[N];
} Stage;

/* `innovation` is the last sample's. `gated` counts the samples in a row that were. */
typedef struct {
    double length, iterations, fallbacks, failures, guess[N], innovation[OUTPUTS], gated[OUTPUTS];
    Stage stage[];
} Memory;

/* The process noise is Q lambda, and the first state's departure from its prior is P lambda. */
typedef struct {
    double mean[N], A[N * N], residual[OUTPUTS], C[OUTPUTS * N];      /* the model at x */
    double m[N], P[N * N], K[(OUTPUTS + N) * N], surprise[OUTPUTS + N]; /* the filter */
    double d[N], new_lambda[N], new_pull[N], side[N];                   /* the step */
    double from[N], from_lambda[N], lambda[N], last_d[N], weight[N], per_unit[N], first[N];
} Work;

static inline double dot(const double *a, const double *b)
{
    double sum = 0;
    EACH(i, N) sum += a[i] * b[i];
    return sum;
}

static inline void times(const double *restrict A, const double *restrict x, double *restrict y)
{
    EACH(i, N) y[i] = A[i] * x[0];
    for (int k = 1; k < N; ++k) EACH(i, N) y[i] += A[k * N + i] * x[k];
}

static inline void symmetrise(double *P)
{
    EACH(k, N) EACH(i, k) P[k * N + i] = P[i * N + k] = (P[k * N + i] + P[i * N + k]) / 2;
}

/* A = first A */
static void chain(const double *first, double *A)
{
    double product[N * N];
    EACH(k, N) times(first, A + k * N, product + k * N);
    memcpy(A, product, sizeof product);
}

/* result = A P A' + Q. It may be P itself. Past MOVING, the rows of A are those of the identity. */
static inline void propagate(const double *A, const double *P, const double *Q, double *result)
{
    double rows[MOVING * N], PA[MOVING * N];
    EACH(k, MOVING) {
        EACH(i, N) rows[k * N + i] = A[i * N + k];
        times(P, rows + k * N, PA + k * N);
    }
    for (int i = MOVING * N; i < N * N; ++i) result[i] = P[i] + Q[i];
    EACH(k, MOVING) for (int i = k; i < N; ++i) {
        const double moved = i < MOVING ? dot(rows + i * N, PA + k * N) : PA[k * N + i];
        result[k * N + i] = result[i * N + k] = moved + Q[k * N + i];
    }
}

/* Joseph's update for a measurement of c'x. Returns 1 / (the variance of the innovation). */
static inline double condition(double *restrict P, const double *c, double variance,
                               double *restrict K)
{
    double Pc[N], Bc[N];
    times(P, c, Pc);
    const double precision = 1 / (dot(c, Pc) + variance);
    EACH(i, N) K[i] = Pc[i] * precision;
    EACH(k, N) EACH(i, N) P[k * N + i] -= K[i] * Pc[k];
    times(P, c, Bc);
    EACH(k, N) EACH(i, N) P[k * N + i] += (variance * K[i] - Bc[i]) * K[k];
    return precision;
}

static inline double clip(const Constants *given, int i, double x)
{
    return x < given->lower[i] ? given->lower[i] : x > given->upper[i] ? given->upper[i] : x;
}

static inline int is_present(double y) { return fabs(y) < INFINITY; }

static inline void identity(double *A)
{
    EACH(k, N) EACH(i, N) A[k * N + i] = i == k;
}

/* The covariance of a stage after its sample. */
static inline void correct(const Constants *given, const Stage *here, double *P)
{
    double expected[OUTPUTS], C[OUTPUTS * N], K[N];
    memcpy(P, here->P, sizeof here->P);
    sense(here->x, here->u, &here->t, expected, C);
    EACH(o, OUTPUTS) if (is_present(here->y[o])) condition(P, C + o * N, given->variance[o], K);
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
    surprise(new->x, new->u, &new->t, new->y, residual, C, variance);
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

static void linearise(const Stage *stage, Work *work, int length)
{
    EACH(j, length) {
        const Stage *here = stage + j;
        Work *w = work + j;
        sense(here->x, here->u, &here->t, w->residual, w->C);
        EACH(o, OUTPUTS) w->residual[o] = here->y[o] - w->residual[o];
        if (j == 0 || here->substeps == 0) {
            memcpy(w->mean, j ? here[-1].x : here->prior, sizeof w->mean);
            identity(w->A);
            continue;
        }
        const double h = here->h / here->substeps;
        step(here[-1].x, here[-1].u, &here[-1].t, &h, w->mean, w->A);
        for (int k = 1; k < here->substeps; ++k) {
            const double t = here[-1].t + k * h;
            double next[N], A[N * N];
            step(w->mean, here[-1].u, &t, &h, next, A);
            memcpy(w->mean, next, sizeof next);
            chain(A, w->A);
        }
    }
}

/* The cost, plus the weighted gaps between each state and where the one before it leads. */
static double merit(const Constants *given, const Stage *stage, const Work *work, int length)
{
    double sum = 0, noise[N];
    EACH(j, length) {
        const Work *w = work + j;
        times(j ? stage[j].Q : stage[j].P, w->lambda, noise);
        sum += dot(noise, w->lambda) / 2;
        EACH(i, N) sum += w->weight[i] * fabs(w->mean[i] + noise[i] - stage[j].x[i]);
        EACH(o, OUTPUTS) if (is_present(stage[j].y[o]))
            sum += w->residual[o] * w->residual[o] / (2 * given->variance[o]);
    }
    return sum;
}

static inline void measure(Work *w, int slot, const double *c, double value, double variance)
{
    double *K = w->K + slot * N;
    const double innovation = value - dot(c, w->m);
    w->surprise[slot] = innovation * condition(w->P, c, variance, K);
    EACH(i, N) w->m[i] += K[i] * innovation;
}

/* The step d that solves the linearised problem, with the bounds in `side` as equalities. */
static void sweep(const Constants *given, const Stage *stage, Work *work, int length)
{
    double lambda[N] = {0};

    EACH(j, length) {
        const Stage *here = stage + j;
        Work *w = work + j;
        if (j == 0) {
            memset(w->m, 0, sizeof w->m);
            memcpy(w->P, here->P, sizeof w->P);
        } else {
            times(w->A, w[-1].m, w->m);
            propagate(w->A, w[-1].P, here->Q, w->P);
        }
        EACH(i, N) w->m[i] += w->mean[i] - here->x[i];
        EACH(o, OUTPUTS) if (is_present(here->y[o]))
            measure(w, o, w->C + o * N, w->residual[o], given->variance[o]);
        EACH(i, N) if (w->side[i]) {
            const double bound = w->side[i] > 0 ? given->lower[i] : given->upper[i];
            const double variance = BOUND_VARIANCE * here->P[i * N + i];
            /* Leaning on the last multiplier makes the bound exact in the limit. */
            const double lean = w->side[i] * here->pull[i] > 0 ? variance * here->pull[i] : 0;
            double c[N] = {0};
            c[i] = 1;
            measure(w, OUTPUTS + i, c, bound - here->x[i] + lean, variance);
        }
        symmetrise(w->P);
    }
    for (int j = length - 1; j >= 0; --j) {
        Work *w = work + j;
        times(w->P, lambda, w->d);
        for (int i = N - 1; i >= 0; --i) {
            const int slot = OUTPUTS + i;
            w->d[i] += w->m[i];
            w->new_pull[i] = w->side[i] ? w->surprise[slot] - dot(w->K + slot * N, lambda) : 0;
            lambda[i] += w->new_pull[i];
        }
        for (int o = OUTPUTS - 1; o >= 0; --o) {
            if (!is_present(stage[j].y[o])) continue;
            const double force = w->surprise[o] - dot(w->K + o * N, lambda);
            EACH(i, N) lambda[i] += w->C[o * N + i] * force;
        }
        memcpy(w->new_lambda, lambda, sizeof lambda);
        EACH(i, N) lambda[i] = dot(w->A + i * N, w->new_lambda);
    }
}

/* The side on which the last sweep says that a state should be held, or 0. */
static inline int due_side(const Constants *given, const Stage *here, const Work *w, int i)
{
    if (w->side[i]) return w->side[i] * w->new_pull[i] < 0 ? 0 : (int)w->side[i];
    const double x = here->x[i] + w->d[i];
    const double outside = (clip(given, i, x) - x) * w->per_unit[i];
    return (outside > TOLERANCE / 10) - (outside < -TOLERANCE / 10);
}

/* Block principal pivoting (Judice and Pires): exchange every wrong bound while that helps, and
 * otherwise only the last one, which cannot cycle. */
static int bounded_step(const Constants *given, const Stage *stage, Work *work, int length)
{
    int fewest = length * N + 1, tries = BLOCK_TRIES;
    EACH(exchange, MAX_EXCHANGES + length) {
        int wrong = 0;
        sweep(given, stage, work, length);
        EACH(j, length) EACH(i, N) wrong += due_side(given, stage + j, work + j, i) != work[j].side[i];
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

static void move(const Constants *given, Stage *stage, Work *work, int length, double share)
{
    EACH(j, length) EACH(i, N) {
        Work *w = work + j;
        stage[j].x[i] = clip(given, i, w->from[i] + share * w->d[i]);
        w->lambda[i] = w->from_lambda[i] + share * (w->new_lambda[i] - w->from_lambda[i]);
    }
}

static void start(const Constants *given, const Stage *stage, Work *work, int length)
{
    EACH(j, length) EACH(i, N) {
        const double rounding = 1e-4 * fabs(stage[j].x[i]) + 1e-6 * given->size[i];
        work[j].per_unit[i] = 1 / (sqrt(stage[j].P[i * N + i]) + rounding);
        work[j].side[i] = (stage[j].pull[i] > 0) - (stage[j].pull[i] < 0);
        work[j].lambda[i] = work[j].weight[i] = work[j].last_d[i] = 0;
    }
}

static int solve_damped(const Constants *given, Memory *memory, Work *work)
{
    Stage *stage = memory->stage;
    const int length = (int)memory->length;
    double share = 1;

    start(given, stage, work, length);
    linearise(stage, work, length);
    EACH(iteration, MAX_ITERATIONS) {
        double largest = 0, overlap = 0, last_square = 0;

        ++memory->iterations;
        if (!bounded_step(given, stage, work, length)) return 0;
        EACH(j, length) EACH(i, N) {
            Work *w = work + j;
            const double d = w->d[i] * w->per_unit[i], needed = 2 * fabs(w->new_lambda[i]);
            if (fabs(d) > largest) largest = fabs(d);
            overlap += d * w->last_d[i];
            last_square += w->last_d[i] * w->last_d[i];
            w->last_d[i] = d;
            w->weight[i] = needed > w->weight[i] ? needed : (needed + w->weight[i]) / 2;
            w->from[i] = stage[j].x[i];
            w->from_lambda[i] = w->lambda[i];
            stage[j].pull[i] = w->new_pull[i];
        }
        if (!is_present(overlap)) return 0;
        if (largest < TOLERANCE) {
            move(given, stage, work, length, 1);
            return 1;
        }
        /* Large residuals make Gauss-Newton creep or swing. A secant corrects the step's length. */
        share = overlap < last_square ? share * last_square / (last_square - overlap) : 1;
        share = fabs(share - 1) < 0.1 ? 1 : share > 8 ? 8 : share < 0.01 ? 0.01 : share;

        const int is_judged = largest > TOO_SMALL_TO_JUDGE;
        const double before = is_judged ? merit(given, stage, work, length) : 0;
        for (int halving = 0;; ++halving, share /= 2) {
            if (halving == MAX_HALVINGS) {
                move(given, stage, work, length, 0);
                return 0;
            }
            move(given, stage, work, length, share);
            linearise(stage, work, length);
            if (!is_judged || merit(given, stage, work, length) < before) break;
        }
    }
    return 0;
}

/* Where the model switches, local optima lie close together, and the path decides between them. So
 * this takes the full steps of mhe_interpreted.py, and only while they shrink. If they do not, the
 * window goes to mhe_kinks.py as it came. */
static int solve_undamped(const Constants *given, Memory *memory, Work *work)
{
    Stage *stage = memory->stage;
    const int length = (int)memory->length;
    double allowed = INFINITY;

    start(given, stage, work, length);
    EACH(j, length) memcpy(work[j].first, stage[j].x, sizeof work->first);
    EACH(iteration, FULL_STEPS) {
        double largest = 0;

        ++memory->iterations;
        linearise(stage, work, length);
        if (!bounded_step(given, stage, work, length)) break;
        EACH(j, length) EACH(i, N) {
            const double d = fabs(work[j].d[i] * work[j].per_unit[i]);
            if (d > largest || d != d) largest = d;
            stage[j].x[i] = clip(given, i, stage[j].x[i] + work[j].d[i]);
            stage[j].pull[i] = work[j].new_pull[i];
        }
        if (largest < TOLERANCE) return 1;
        if (!(largest < allowed)) break;
        allowed = SHRINKING * largest;
    }
    EACH(j, length) memcpy(stage[j].x, work[j].first, sizeof work->first);
    return 0;
}

static int solve(const Constants *given, Memory *memory, Work *work)
{
    int is_for_kinks = SWITCHES;
    for (int j = 1; is_for_kinks && j < memory->length; ++j)
        is_for_kinks = memory->stage[j].substeps <= MOST_SUBSTEPS;
    return is_for_kinks ? solve_undamped(given, memory, work) : solve_damped(given, memory, work);
}

static void report(const Constants *given, const Memory *memory, double *row)
{
    const Stage *last = &memory->stage[(int)memory->length - 1];
    readout(last->x, last->u, &last->t, row);
#if STD
    double P[N * N], J[ESTIMATE * N], Pj[N];
    correct(given, last, P);
    readout_slope(last->x, last->u, &last->t, J);
    EACH(e, ESTIMATE) {
        times(P, J + e * N, Pj);
        row[ESTIMATE + e] = sqrt(fabs(dot(J + e * N, Pj)));
    }
#endif
    if (GATE) memcpy(row + COLUMNS - OUTPUTS, memory->innovation, sizeof memory->innovation);
}

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif

EXPORT int work_bytes(void) { return (int)sizeof(Work); }

/* Returns the rows done, and comes back early every so often, or Python could not be interrupted.
 * With UNSOLVED the next row is in the window, for the caller to solve. */
EXPORT int run(const Constants *given, Memory *memory, Work *work, int capacity, int rows,
               const double *t, const double *u, const double *y, double *estimates, int *status)
{
    double effort = 0;
    EACH(row, rows) {
        if (effort > MOST_EFFORT) return row;
        *status = admit(given, memory, capacity, t[row], u + row * INPUTS, y + row * OUTPUTS);
        if (*status == DONE && !solve(given, memory, work)) *status = UNSOLVED;
        if (*status != DONE) return row;
        report(given, memory, estimates + row * COLUMNS);
        effort += (1 + memory->stage[(int)memory->length - 1].substeps) * capacity * N * N;
    }
    return rows;
}
