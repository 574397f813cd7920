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
    double previous[SAMPLE], current[SAMPLE], state[STATE + 1], next[STATE + 1], estimate[ESTIMATE];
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

        if (is_first) {
            start(guess, current, state);
        } else if (current[2] > 0) {
            do {
                flow(state, previous, current, &s, next, &reached);
                memcpy(state, next, STATE * sizeof *state);
                s = reached;
            } while (++substeps < limit && s < 1);
            if (!(s >= 1)) {
                *failure = s < 1 ? 2 : 1;
                break;
            }
        }
        finish(state, current, next, estimate);
        memcpy(state, next, STATE * sizeof *state);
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
