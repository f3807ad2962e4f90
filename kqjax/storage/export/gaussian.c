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
            z[j] = (atom_actions[m][j] - p->a[j]) / bandwidth[j];
            square += z[j] * z[j];
        }
        float term = amplitudes[m] * expf(-0.5f * square);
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
            move = is_fixed[j] ? 0 : fminf(fmaxf(move, -reach), reach);
            trial.a[j] = fminf(fmaxf(p->a[j] + move * bandwidth[j], low[j]), high[j]);
            longest = fmaxf(longest, fabsf(trial.a[j] - p->a[j]) / bandwidth[j]);
        }
        measure(amplitudes, &trial);
        if (trial.value > p->value)
            *p = trial;
        else
            reach = 0.5f * longest;
    }
    for (int j = 0; j < CODES; j++)
        if (is_whole[j])
            p->a[j] = rintf(p->a[j]);
    measure(amplitudes, p);
}

/* Score the grid, climb from its best points, and take the highest top. */
static void best_code(const float *x, float *code)
{
    float amplitudes[ATOMS];
    Point leaders[CLIMBERS] = {0};
    for (int m = 0; m < ATOMS; m++) {
        float square = 0;
        for (int i = 0; i < INPUTS; i++) {
            float z = (x[i] - centers[m][i]) * scale[i];
            square += z * z;
        }
        amplitudes[m] = weights[m] * expf(-0.5f * square);
    }
    for (int g = 0; g < STARTS; g++) {
        Point start;
        for (int j = 0; j < CODES; j++)
            start.a[j] = grid[g][j];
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
