/* Moving-horizon estimation by Gauss-Newton. mhe.py states the problem, and puts the sizes, the
 * model's functions, mhe_algebra.c, mhe_window.c and mhe_step.c above this text. */

enum { COLUMNS = (1 + STD) * ESTIMATE + GATE * OUTPUTS };
enum { MAX_ITERATIONS = 100, MAX_HALVINGS = 12 };

/* Steps are measured in standard deviations of the prediction. */
static const double TOO_SMALL_TO_JUDGE = 1e-3; /* the merit's change would be lost in rounding */
static const double LARGEST_QUICK = 0.03;
static const double FAST = 0.03; /* as a share of the step before */
static const double MOST_EFFORT = 3e6;

/* The cost, plus the weighted gaps between each state and where the one before it leads. */
static double merit(const Constants *given, const Stage *stage, const Work *work, int length)
{
    double sum = 0, noise[N];
    EACH(j, length) {
        const Work *w = work + j;
        times(j ? stage[j].Q : stage[j].P, w->lambda, noise);
        double own = dot(noise, w->lambda) / 2;
        STATES(i) own += w->weight[i] * fabs(w->at.mean[i] + noise[i] - stage[j].x[i]);
        SENSORS(o) if (is_present(stage[j].y[o]))
            own += w->at.residual[o] * w->at.residual[o] / (2 * given->variance[o]);
        sum += own;
    }
    return sum;
}

static void move(const Constants *given, Stage *restrict stage, Work *restrict work, int length,
                 double share)
{
    EACH(j, length) EACH(i, N) {
        Work *w = work + j;
        stage[j].x[i] = clip(given, i, w->from[i] + share * w->d[i]);
        w->lambda[i] = w->from_lambda[i] + share * (w->new_lambda[i] - w->from_lambda[i]);
    }
}

static void start(const Constants *given, const Stage *restrict stage, Work *restrict work,
                  int length)
{
    EACH(j, length) EACH(i, N) {
        const double rounding = 1e-4 * fabs(stage[j].x[i]) + 1e-6 * given->size[i];
        work[j].per_unit[i] = 1 / (sqrt(stage[j].P[i * N + i]) + rounding);
        work[j].side[i] = (stage[j].mu[i] > 0) - (stage[j].mu[i] < 0);
        work[j].lambda[i] = work[j].weight[i] = work[j].last_d[i] = 0;
    }
}

/* Of a step: its largest entry, its product with the step before, and that one's with itself. */
typedef struct {
    double largest, overlap, last_square;
} Sizes;

/* Makes the last sweep the step to search along. */
static Sizes adopt(Stage *restrict stage, Work *restrict work, int length)
{
    double largest[N] = {0}, overlap[N] = {0}, last_square[N] = {0};
    EACH(j, length) EACH(i, N) {
        Work *w = work + j;
        const double d = w->d[i] * w->per_unit[i], needed = 2 * fabs(w->new_lambda[i]);
        largest[i] = greatest(fabs(d), largest[i]);
        overlap[i] += d * w->last_d[i];
        last_square[i] += w->last_d[i] * w->last_d[i];
        w->last_d[i] = d;
        w->weight[i] = greatest(needed, (needed + w->weight[i]) / 2);
        w->from[i] = stage[j].x[i];
        w->from_lambda[i] = w->lambda[i];
        stage[j].mu[i] = w->new_mu[i];
    }
    Sizes all = {0};
    STATES(i) {
        all.largest = greatest(largest[i], all.largest);
        all.overlap += overlap[i];
        all.last_square += last_square[i];
    }
    return all;
}

/* The first `known` stages are linearised already. */
static int solve_damped(const Constants *given, Memory *memory, Work *work, int known)
{
    Stage *stage = memory->stage;
    const int length = (int)memory->length;
    double share = 1, last = INFINITY, allowed = 0;

    start(given, stage, work, length);
    linearise(stage, work, known, length);
    EACH(iteration, MAX_ITERATIONS) {
        ++memory->iterations;
        const int is_quick = allowed > 0 && quick_step(given, stage, work, length, allowed);
        if (!is_quick && !bounded_step(given, stage, work, length)) return 0;
        const Sizes sizes = adopt(stage, work, length);
        const double largest = sizes.largest, overlap = sizes.overlap;
        const double last_square = sizes.last_square;
        if (!is_present(overlap)) return 0;
        if (largest < TOLERANCE) {
            /* Only the estimate takes this step, so the other stages stay linearised. */
            move(given, stage + length - 1, work + length - 1, 1, 1);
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
            linearise(stage, work, 0, length);
            if (!is_judged || merit(given, stage, work, length) < before) break;
        }
        /* Quick steps only finish what converges fast. Full ones choose the local optimum. */
        allowed = share == 1 && largest < FAST * last ? fmin(FAST * largest, LARGEST_QUICK) : 0;
        last = largest;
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
        linearise(stage, work, 0, length);
        if (!bounded_step(given, stage, work, length)) break;
        EACH(j, length) EACH(i, N) {
            const double d = fabs(work[j].d[i] * work[j].per_unit[i]);
            if (d > largest || d != d) largest = d;
            stage[j].x[i] = clip(given, i, stage[j].x[i] + work[j].d[i]);
            stage[j].mu[i] = work[j].new_mu[i];
        }
        if (largest < TOLERANCE) return 1;
        if (!(largest < allowed)) break;
        allowed = SHRINKING * largest;
    }
    EACH(j, length) memcpy(stage[j].x, work[j].first, sizeof work->first);
    return 0;
}

static int is_for_kinks(const Memory *memory)
{
    int found = SWITCHES;
    for (int j = 1; found && j < memory->length; ++j)
        found = memory->stage[j].substeps <= MOST_SUBSTEPS;
    return found;
}

/* `known` counts the stages of the window before that are linearised, and is kept up to date. It
 * spares work and changes no bit of a result, so it is no part of the memory. */
static int solve(const Constants *given, Memory *memory, Work *work, int has_shifted, int *known)
{
    int kept = *known;
    *known = 0;
    if (is_for_kinks(memory)) return solve_undamped(given, memory, work);
    if (kept && has_shifted) {
        --kept;
        for (int j = 1; j < kept; ++j) work[j].at = work[j + 1].at;
        linearise(memory->stage, work, 0, 1);
    }
    *known = (int)memory->length - 1;
    return solve_damped(given, memory, work, kept);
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
    int known = 0;
    EACH(row, rows) {
        if (effort > MOST_EFFORT) return row;
        const int is_full = memory->length == capacity;
        *status = admit(given, memory, capacity, t[row], u + row * INPUTS, y + row * OUTPUTS);
        if (*status == DONE && !solve(given, memory, work, is_full, &known)) *status = UNSOLVED;
        if (*status != DONE) return row;
        report(given, memory, estimates + row * COLUMNS);
        effort += (1 + memory->stage[(int)memory->length - 1].substeps) * capacity * N * N;
    }
    return rows;
}
