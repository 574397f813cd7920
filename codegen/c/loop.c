/* Runs a kernel over a block of samples. The sizes and start, flow and finish stand above.
 * Returns the rows done; *failure is 0, 1 (diverged) or 2 (too stiff). */

#include <string.h>

#define SAMPLE (3 + INPUTS + OUTPUTS)

#ifdef _WIN32
__declspec(dllexport)
#endif
long long run(double *memory, long long rows, const double *t, const double *u, const double *y,
              double *estimates, int *failure)
{
    double *const count = memory, *const first_time = memory + 1, *const guess = memory + 2;
    double *const kept_sample = guess + GUESS, *const kept_state = kept_sample + SAMPLE;
    double previous[SAMPLE], current[SAMPLE], estimate[ESTIMATE];
    double states[2][STATE + 1], *state = states[0], *next = states[1];
    long long row, substeps = 0;
    int i;

    memcpy(previous, kept_sample, sizeof previous);
    memcpy(state, kept_state, STATE * sizeof *state);
    *failure = 0;
    /* Come back every so often, or Python could not be interrupted. */
    for (row = 0; row < rows && substeps < 2000000; ++row) {
        const int is_first = row == 0 && *count == 0;
        const long long limit = substeps + MAX_SUBSTEPS;
        double s = 0, reached, poison = 0;

        if (is_first) previous[0] = *first_time = t[0];
        current[0] = t[row];
        current[1] = t[row] - *first_time;
        current[2] = t[row] - previous[0];
        for (i = 0; i < INPUTS; ++i) current[3 + i] = u[row * INPUTS + i];
        for (i = 0; i < OUTPUTS; ++i) current[3 + INPUTS + i] = y[row * OUTPUTS + i];

        /* Each branch leaves its result in `next`. Substeps swap the two, and copy nothing. */
        if (is_first) {
            start(guess, current, next);
        } else if (current[2] > 0) {
            for (;;) {
                flow(state, previous, current, &s, next, &reached);
                s = reached;
                if (!(++substeps < limit && s < 1)) break;
                state = next;
                next = states[next == states[0]];
            }
            if (!(s >= 1)) {
                memcpy(state, next, STATE * sizeof *state);
                *failure = s < 1 ? 2 : 1;
                break;
            }
        } else {
            memcpy(next, state, STATE * sizeof *state);
        }
        finish(next, current, state, estimate);
        for (i = 0; i < ESTIMATE; ++i) poison += estimate[i] * 0;
        if (poison != 0) {
            *failure = 1;
            break;
        }
        memcpy(estimates + row * ESTIMATE, estimate, sizeof estimate);
        memcpy(previous, current, sizeof previous);
    }
    memcpy(kept_sample, previous, sizeof previous);
    memcpy(kept_state, state, STATE * sizeof *state);
    *count += (double)row;
    return row;
}
