/* The example's tank under FMI 3, with an array, `pair`, that holds the level and the inflow. */
#include <stdbool.h>
#include <stdint.h>

#include "../examples/fmu_to_c/tank.c"

enum { PAIR = 20 };

void *fmi3InstantiateCoSimulation(void) { return fmi2Instantiate(); }
int fmi3EnterInitializationMode(void) { return OK; }

int fmi3DoStep(Tank *tank, double time, double length, bool final, bool *event, bool *ended) {
    int status = fmi2DoStep(tank, time, length);
    *ended = status == DISCARD;
    return *ended ? OK : status;
}

int fmi3GetFloat64(Tank *tank, const unsigned *which, size_t count, double *values, size_t size) {
    double *end = values + size;
    for (size_t i = 0; i < count; i++) {
        if (which[i] == PAIR) *values++ = tank->x[LEVEL];
        *values++ = tank->x[which[i] == PAIR ? INFLOW : which[i]];
    }
    return values == end ? OK : ERROR;
}

int fmi3SetBoolean(Tank *tank, const unsigned *which, size_t count, const bool *values) {
    while (count--) tank->x[which[count]] = values[count];
    return OK;
}

void fmi3FreeInstance(Tank *tank) { fmi2FreeInstance(tank); }
int fmi3ExitInitializationMode(Tank *tank) { return fmi2ExitInitializationMode(tank); }
int fmi3SetFloat64(Tank *tank, void *which, size_t count, void *values) { return fmi2SetReal(tank, which, count, values); }
int fmi3GetFMUState(Tank *tank, void **state) { return fmi2GetFMUstate(tank, state); }
int fmi3SetFMUState(Tank *tank, Tank *state) { return fmi2SetFMUstate(tank, state); }
int fmi3FreeFMUState(Tank *tank, void **state) { return fmi2FreeFMUstate(tank, state); }
int fmi3SerializedFMUStateSize(Tank *tank, Tank *state, size_t *size) { return fmi2SerializedFMUstateSize(tank, state, size); }
int fmi3SerializeFMUState(Tank *tank, Tank *state, char *bytes, size_t size) { return fmi2SerializeFMUstate(tank, state, bytes, size); }
int fmi3DeserializeFMUState(Tank *tank, char *bytes, size_t size, void **state) { return fmi2DeSerializeFMUstate(tank, bytes, size, state); }
