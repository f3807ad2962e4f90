/* One kernel row gives Q as a parabola in each action. A discrete choice gets its slope. */
static void best_code(const float *x, float *code)
{
    float z[INPUTS] = {0}, slope[CODES] = {0}, curvature[CODES] = {0};
    for (int i = 0; i < INPUTS; i++)
        for (int j = 0; j < INPUTS; j++)
            z[j] += (x[i] - offset[i]) * transform[i][j];
    for (int m = 0; m < ATOMS; m++) {
        float square = 0;
        for (int i = 0; i < INPUTS; i++)
            square += (z[i] - centers[m][i]) * (z[i] - centers[m][i]);
        float r = sqrtf(3 * square), k = (1 + r) * expf(-r);
        for (int j = 0; j < CODES; j++) {
            slope[j] += k * slopes[m][j];
            curvature[j] += k * curvatures[m][j];
        }
    }
    for (int j = 0; j < CODES; j++) {
        float a = slope[j] < 0 ? low[j] : high[j];
        if (curvature[j] < 0)
            a = fminf(fmaxf(middle[j] - bandwidth[j] * slope[j] / (2 * curvature[j]), low[j]), high[j]);
        else if (curvature[j] == 0 && slope[j] == 0)
            a = middle[j];
        code[j] = is_whole[j] ? rintf(a) : a;
    }
    for (int j = 0; j < OUTPUTS; j++)
        for (int k = first_of[j]; k < first_of[j] + count_of[j]; k++)
            code[k] = slope[k] / bandwidth[k];
}
