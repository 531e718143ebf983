/* A tank as a co-simulation FMU of FMI 2. It stands for what Modelica or Simulink would export.
   build.py packs it with tank.xml, which names the variables. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { LEVEL, INFLOW, WANTED, FIRST_LEVEL, BRIM, STRONGEST, SCORE, DRAIN, TIME, VARIABLES };
enum { OK, WARNING, DISCARD, ERROR };
typedef struct { double x[VARIABLES]; } Tank;

void *fmi2Instantiate(void) {
    Tank *tank = calloc(1, sizeof *tank);
    tank->x[WANTED] = 2, tank->x[FIRST_LEVEL] = 1, tank->x[BRIM] = 100, tank->x[STRONGEST] = 100;
    return tank;
}
void fmi2FreeInstance(Tank *tank) { free(tank); }
int fmi2SetupExperiment(void) { return OK; }
int fmi2EnterInitializationMode(void) { return OK; }
int fmi2ExitInitializationMode(Tank *tank) { tank->x[LEVEL] = tank->x[FIRST_LEVEL]; return OK; }

/* Water leaves with the root of the level, and twice as fast while the drain is open. */
int fmi2DoStep(Tank *tank, double time, double length) {
    double *x = tank->x;
    if (fabs(time - x[TIME]) > 1e-9 || x[INFLOW] > x[STRONGEST]) return ERROR;
    for (int i = 0; i < 10; i++) {
        double level = x[LEVEL] + length / 10 * (x[INFLOW] - 0.5 * (1 + x[DRAIN]) * sqrt(x[LEVEL]));
        x[LEVEL] = level < 0 ? 0 : level;
    }
    x[SCORE] = -pow(x[LEVEL] - x[WANTED], 2), x[TIME] = time + length;
    return x[LEVEL] > x[BRIM] ? DISCARD : OK; /* an overflow ends the simulation */
}
int fmi2GetBooleanStatus(Tank *tank, int kind, int *ended) {
    (void)kind, *ended = tank->x[LEVEL] > tank->x[BRIM];
    return OK;
}

#define ACCESS(NAME, TYPE) \
    int fmi2Get##NAME(Tank *tank, const unsigned *which, size_t count, TYPE *values) { \
        while (count--) values[count] = tank->x[which[count]]; \
        return OK; \
    } \
    int fmi2Set##NAME(Tank *tank, const unsigned *which, size_t count, const TYPE *values) { \
        while (count--) tank->x[which[count]] = values[count]; \
        return OK; \
    }
ACCESS(Real, double)
ACCESS(Boolean, int)

/* model=simulator needs these. */
static void *copy(const void *tank) { return memcpy(malloc(sizeof(Tank)), tank, sizeof(Tank)); }
int fmi2GetFMUstate(Tank *tank, void **state) { *state = copy(tank); return OK; }
int fmi2SetFMUstate(Tank *tank, Tank *state) { *tank = *state; return OK; }
int fmi2FreeFMUstate(Tank *tank, void **state) { (void)tank, free(*state), *state = NULL; return OK; }
int fmi2SerializedFMUstateSize(Tank *tank, Tank *state, size_t *size) {
    (void)tank, *size = sizeof *state;
    return OK;
}
int fmi2SerializeFMUstate(Tank *tank, Tank *state, char *bytes, size_t size) {
    (void)tank, memcpy(bytes, state, size);
    return OK;
}
int fmi2DeSerializeFMUstate(Tank *tank, const char *bytes, size_t size, void **state) {
    (void)tank, (void)size, *state = copy(bytes);
    return OK;
}
