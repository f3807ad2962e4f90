/* Each head projects the inputs, and sums the kernels of its own atoms there. */
static void best_code(const float *x, float *code)
{
    float z[DIMENSIONS];
    int m = 0;
    for (int j = 0; j < CODES; j++) {
        code[j] = REAL(bias, [j]);
        for (int i = 0; i < INPUTS; i++)
            code[j] += (x[i] - REAL(offset, [i])) * REAL(slopes, [j][i]);
    }
    for (int h = 0; h < HEADS; h++) {
        for (int d = 0; d < DIMENSIONS; d++) {
            z[d] = 0;
            for (int i = 0; i < INPUTS; i++)
                z[d] += (x[i] - REAL(offset, [i])) * REAL(projections, [h * DIMENSIONS + d][i]);
        }
        for (; m < INDEX(head_ends, [h]); m++) {
            float square = 0;
            for (int d = 0; d < DIMENSIONS; d++) {
                float difference = z[d] - REAL(centers, [m][d]);
                square += difference * difference;
            }
#if IS_MATERN
            float r = SQRT(3 * square), k = (1 + r) * EXP(-r);
#else
            float k = 1 / (1 + square);
#endif
            for (int j = 0; j < CODES; j++)
                code[j] += k * REAL(weights, [m][j]);
        }
    }
    for (int j = 0; j < CODES; j++) {
        if (INDEX(is_fixed, [j]) || !is_finite(code[j])) /* a choice keeps its score */
            continue;
#if IS_SQUASHED
        code[j] = 1 - 2 / (1 + EXP(2 * clip(code[j], -10, 10))); /* tanh */
#endif
        code[j] = REAL(middle, [j]) + REAL(half, [j]) * code[j];
        code[j] = clip(code[j], REAL(low, [j]), REAL(high, [j]));
    }
}
