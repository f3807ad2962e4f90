/* One kernel row gives Q as a parabola in each action. A discrete choice gets its slope. */
static void best_code(const float *x, float *code)
{
    float z[INPUTS], slope[CODES], curvature[CODES];
    memset(z, 0, sizeof z);
    memset(slope, 0, sizeof slope);
    memset(curvature, 0, sizeof curvature);
    for (int i = 0; i < INPUTS; i++) {
        float centered = x[i] - REAL(offset, [i]);
        for (int j = 0; j < INPUTS; j++)
            z[j] += centered * REAL(transform, [i][j]);
    }
    for (int m = 0; m < ATOMS; m++) {
        float square = 0;
        for (int i = 0; i < INPUTS; i++) {
            float difference = z[i] - REAL(centers, [m][i]);
            square += difference * difference;
        }
        float r = SQRT(square), k = (1 + r) * EXP(-r);
        for (int j = 0; j < CODES; j++) {
            slope[j] += k * REAL(slopes, [m][j]);
            curvature[j] += k * REAL(curvatures, [m][j]);
        }
    }
    for (int j = 0; j < CODES; j++) {
        float least = REAL(low, [j]), greatest = REAL(high, [j]), scale = REAL(bandwidth, [j]);
        float center = REAL(middle, [j]);
        if (INDEX(is_fixed, [j]) || !is_finite(slope[j]))
            code[j] = slope[j] / scale;
        else if (curvature[j] < 0)
            code[j] = clip(center - scale * slope[j] / (2 * curvature[j]), least, greatest);
        else if (slope[j] < 0)
            code[j] = least;
        else
            code[j] = slope[j] > 0 || curvature[j] > 0 ? greatest : center;
    }
}
