/* The code of the action that is in force. Gives 0 if there is none that is sound. */
static int decide(float *memory, const float *observation, float *code)
{
    float x[INPUTS];
    for (int i = 0; i < SENSED; i++) {
        float value = observation[INDEX(source, [i])];
        if (!is_finite(value) || value < REAL(least, [i]) || value > REAL(greatest, [i]))
            return 0;
        switch (INDEX(kind, [i])) {
        case 1: /* one of a discrete reading's choices */
            if (nearest(value) < value || nearest(value) > value)
                return 0;
            x[i] = value < REAL(choice, [i]) || value > REAL(choice, [i]) ? 0.0f : 1.0f;
            break;
#if HAS_ANGLES
        case 2:
            x[i] = COS(value * REAL(choice, [i]));
            break;
        case 3:
            x[i] = SIN(value * REAL(choice, [i]));
            break;
#endif
        default:
            x[i] = value;
        }
    }
#if MEMORY
    /* The memory holds the last x and its action's code, counts the calls since then, and ends
     * with each set point's sum of errors and each action's offset. A count of -1 means that the
     * code is the actuator's present value, to go on from. */
    float *last = memory, *last_code = memory + INPUTS, *calls = memory + INPUTS + CODES;
    if (*calls > 0 && *calls < HOLD) {
        *calls += 1;
        memcpy(code, last_code, CODES * sizeof *code);
        return 1;
    }
    for (int i = SENSED; i < INPUTS; i++) {
        int past = i - SENSED * (1 + CHANGES); /* from 0 on, a past action's coordinate */
        if (*calls < 1 && past < 0)
            x[i] = 0;
        else if (*calls < 1)
            x[i] = *calls < 0 ? last_code[past % CODES] : REAL(rest, [past % CODES]);
        else if (past < 0)
            x[i] = i < 2 * SENSED ? x[i - SENSED] - last[i - SENSED] : last[i - SENSED];
        else
            x[i] = past < CODES ? last_code[past] : last[i - CODES];
    }
#else
    (void)memory;
#endif
#if LOOPS
    float *sums = calls + 1, *offsets = sums + LOOPS, kept = 1;
    for (int i = 0; i < LOOPS; i++) {
        float *wanted = x + INDEX(loop_set_points, [i]);
        *wanted = clip(*wanted, REAL(loop_low, [i]), REAL(loop_high, [i])) + sums[i];
        kept -= REAL(loop_rate, [i]) / LOOPS;
    }
#endif
    best_code(x, code);
    for (int j = 0; j < CODES; j++) {
        if (!is_finite(code[j]))
            return 0;
        if (INDEX(is_whole, [j]))
            code[j] = nearest(code[j]);
    }
    for (int j = 0; j < OUTPUTS; j++) { /* scores become one-hot */
        float *part = code + INDEX(first_of, [j]);
        int best = 0, count = INDEX(count_of, [j]);
        for (int k = 1; k < count; k++)
            if (part[k] > part[best])
                best = k;
        for (int k = 0; k < count; k++)
            part[k] = k == best ? 1.0f : 0.0f;
    }
#if LOOPS
    int is_stuck = 1; /* While all actions are at limits, a sum only shrinks. */
    for (int j = 0; j < CODES; j++) {
        float near = (REAL(high, [j]) - REAL(low, [j])) / 1000;
        offsets[j] = *calls < 0 ? last_code[j] - code[j] : kept * offsets[j];
        if (!is_finite(offsets[j]))
            return 0;
        code[j] = clip(code[j] + offsets[j], REAL(low, [j]), REAL(high, [j]));
        is_stuck &= code[j] <= REAL(low, [j]) + near || code[j] >= REAL(high, [j]) - near;
    }
    for (int i = 0; i < LOOPS; i++) {
        float error = x[INDEX(loop_set_points, [i])] - sums[i] - x[INDEX(loop_readings, [i])];
        float most = REAL(loop_largest_error, [i]), limit = REAL(loop_largest_sum, [i]);
        float step = REAL(loop_rate, [i]) * clip(error, -most, most);
        if (!is_stuck || step * sums[i] < 0)
            sums[i] = clip(sums[i] + step, -limit, limit);
    }
#endif
#if MEMORY
    memcpy(last, x, sizeof x);
    memcpy(last_code, code, CODES * sizeof *code);
    *calls = 1;
#endif
    return 1;
}

static int control(float *memory, const float *observation, float *action)
{
    float code[CODES];
    int sound = decide(memory, observation, code);
    for (int j = 0; j < CODES; j++)
        code[j] = sound ? clip(code[j], REAL(low, [j]), REAL(high, [j])) : REAL(fallback, [j]);
    for (int j = 0; j < OUTPUTS; j++) {
        const float *part = code + INDEX(first_of, [j]);
        action[j] = part[0];
        for (int k = 0; k < INDEX(count_of, [j]); k++)
            if (part[k] > 0)
                action[j] = REAL(first_choice, [j]) + (float)k;
    }
#if MEMORY
    if (!sound)
        memset(memory, 0, MEMORY * sizeof *memory);
#endif
    return !sound;
}
