/* An action, with Q there, its gradient and its Hessian's diagonal, in units of the bandwidth. */
typedef struct {
    float a[CODES], value, slope[CODES], curvature[CODES];
} Point;

static void measure(const float *amplitudes, Point *p)
{
    p->value = 0;
    for (int j = 0; j < CODES; j++)
        p->slope[j] = p->curvature[j] = 0;
    for (int m = 0; m < ATOMS; m++) {
        float z[CODES], square = 0;
        for (int j = 0; j < CODES; j++) {
            z[j] = (REAL(atom_actions, [m][j]) - p->a[j]) / REAL(bandwidth, [j]);
            square += z[j] * z[j];
        }
        float term = amplitudes[m] * EXP(-0.5f * square);
        p->value += term;
        for (int j = 0; j < CODES; j++) {
            p->slope[j] += term * z[j];
            p->curvature[j] += term * (z[j] * z[j] - 1);
        }
    }
}

/* Newton's steps where Q is concave. One that does not gain is refused, and the next is shorter. */
static void ascend(const float *amplitudes, Point *p)
{
    float reach = 0.5f;
    for (int step = 0; step < STEPS; step++) {
        Point trial = *p;
        float longest = 0;
        for (int j = 0; j < CODES; j++) {
            float sign = (float)((p->slope[j] > 0) - (p->slope[j] < 0));
            float move = p->curvature[j] < 0 ? -p->slope[j] / p->curvature[j] : sign * reach;
            move = INDEX(is_fixed, [j]) ? 0.0f : clip(move, -reach, reach);
            trial.a[j] = p->a[j] + move * REAL(bandwidth, [j]);
            trial.a[j] = clip(trial.a[j], REAL(low, [j]), REAL(high, [j]));
            move = (trial.a[j] - p->a[j]) / REAL(bandwidth, [j]);
            move = move < 0 ? -move : move;
            longest = move > longest ? move : longest;
        }
        measure(amplitudes, &trial);
        if (trial.value > p->value)
            *p = trial;
        else
            reach = 0.5f * longest;
    }
    for (int j = 0; j < CODES; j++)
        if (INDEX(is_whole, [j]))
            p->a[j] = nearest(p->a[j]);
    measure(amplitudes, p);
}

/* Score the grid, climb from its best points, and take the highest top. */
static void best_code(const float *x, float *code)
{
    float amplitudes[ATOMS];
    Point leaders[CLIMBERS];
    memset(leaders, 0, sizeof leaders);
    for (int m = 0; m < ATOMS; m++) {
        float square = 0;
        for (int i = 0; i < INPUTS; i++) {
            float z = (x[i] - REAL(centers, [m][i])) * REAL(scale, [i]);
            square += z * z;
        }
        amplitudes[m] = REAL(weights, [m]) * EXP(-0.5f * square);
    }
    for (int g = 0; g < STARTS; g++) {
        Point start;
        for (int j = 0; j < CODES; j++)
            start.a[j] = REAL(grid, [g][j]);
        measure(amplitudes, &start);
        int place = g < CLIMBERS ? g : CLIMBERS;
        for (; place > 0 && start.value > leaders[place - 1].value; place--)
            if (place < CLIMBERS)
                leaders[place] = leaders[place - 1];
        if (place < CLIMBERS)
            leaders[place] = start;
    }
    int best = 0;
    for (int c = 0; c < CLIMBERS; c++) {
        ascend(amplitudes, &leaders[c]);
        if (leaders[c].value > leaders[best].value)
            best = c;
    }
    for (int j = 0; j < CODES; j++)
        code[j] = leaders[best].a[j];
}
