/* Fills the tank to a level with the exported policy, and prints each step. No Python is involved.
   It is linked with the FMU's binary, whose calls stand where a sensor and a pump would. */
#include <stdio.h>
#include <stdlib.h>

#include "pump.h"

void *fmi2Instantiate(const char *, int, const char *, const char *, const void *, int, int);
int fmi2SetupExperiment(void *, int, double, double, int, double);
int fmi2EnterInitializationMode(void *), fmi2ExitInitializationMode(void *);
int fmi2GetReal(void *, const unsigned *, size_t, double *);
int fmi2SetReal(void *, const unsigned *, size_t, const double *);
int fmi2DoStep(void *, double, double, int);
void fmi2FreeInstance(void *);

static const unsigned LEVEL = 0, INFLOW = 1, WANTED = 2; /* their references in tank.xml */
static const double DT = 0.2;

int main(int count, char **words) {
    double level, inflow, wanted = count > 1 ? atof(words[1]) : 2;
    void *tank = fmi2Instantiate("tank", 1, "tank", "", NULL, 0, 0);
    fmi2SetReal(tank, &WANTED, 1, &wanted);
    fmi2SetupExperiment(tank, 0, 0, 0, 0, 0);
    fmi2EnterInitializationMode(tank);
    fmi2ExitInitializationMode(tank);

    float state[PUMP_STATE] = {0}, action[PUMP_ACTIONS] = {0}; /* zeros begin an episode */
    for (int step = 0; step < 40; step++) {
        fmi2GetReal(tank, &LEVEL, 1, &level);
        float observation[PUMP_OBSERVATIONS] = {(float)level, (float)wanted};
        inflow = pump_act(observation, state, action) == 0 ? action[0] : 0; /* without a reading, stop the pump */
        printf("%4.1f %9.6f %9.6f\n", step * DT, level, inflow);
        fmi2SetReal(tank, &INFLOW, 1, &inflow);
        if (fmi2DoStep(tank, step * DT, DT, 1) != 0) return 1;
    }
    fmi2FreeInstance(tank);
    return 0;
}
