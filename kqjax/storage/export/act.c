void KQJAX_ACT(const float *observation, float *action)
{
    float x[INPUTS], code[CODES];
    for (int i = 0; i < INPUTS; i++) {
        float value = observation[source[i]];
        x[i] = is_choice[i] ? (float)(value == choice[i]) : value;
    }
    best_code(x, code);
    for (int j = 0; j < OUTPUTS; j++) {
        const float *part = code + first_of[j];
        int best = 0;
        for (int k = 1; k < count_of[j]; k++)
            if (part[k] > part[best])
                best = k;
        action[j] = count_of[j] ? first_choice[j] + (float)best : part[0];
    }
}
