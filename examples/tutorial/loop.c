#include <stdio.h>

#include "firmware/arm.h"

int main(void)
{
    const float guess[ARM_STATES] = {0, 5};
    float u[ARM_INPUTS], y[ARM_OUTPUTS], x[ARM_ESTIMATES] = {0};
    char line[256];
    arm_state filter;

    arm_init(&filter, guess);
    while (fgets(line, sizeof line, stdin)) {  /* on the target: every 5 ms */
        if (sscanf(line, "%*f,%f,%f", &u[ARM_U_tau], &y[ARM_Y_angle]) != 2)
            continue;                          /* the log's heading */
        if (arm_step(&filter, u, y, x) != ARM_OK)
            return 1;
    }
    printf("theta %.4g, omega %.4g\n", x[ARM_X_theta], x[ARM_X_omega]);
    return 0;
}
