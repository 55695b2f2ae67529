/* The SEAIHRD equations for deSolve's compiled interface. State: S, E, A, I1, I2, H, R, D. */
static double k[12];

void load_rates(void (*copy)(int *, double *)) {
    int count = 12;
    copy(&count, k);
}

void slope(int *size, double *t, double *y, double *dy, double *out, int *ip) {
    double infections = y[0] * (k[0] * y[2] + k[1] * (y[3] + y[4]) + k[2] * y[5]);
    dy[0] = -infections;
    dy[1] = infections - k[3] * y[1];
    dy[2] = k[4] * y[1] - k[7] * y[2];
    dy[3] = k[5] * y[1] - k[8] * y[3];
    dy[4] = k[6] * y[1] - k[9] * y[4];
    dy[5] = k[9] * y[4] - k[10] * y[5];
    dy[6] = k[7] * y[2] + k[8] * y[3] + (k[10] - k[11]) * y[5];
    dy[7] = k[11] * y[5];
}
