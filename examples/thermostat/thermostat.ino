// A heater under an exported controller: a TMP36 sensor on A0, and a heater's driver on pin 3.
// The controller takes the temperature and its set point, and gives the power in percent.
// Export it into this folder as controller.c.
#include "controller.h"

const int SENSOR = A0, HEATER = 3;
const float SET_POINT = 45;  // °C
#ifndef KQJAX_SAMPLE_SECONDS
#error "The log had no time column. Define KQJAX_SAMPLE_SECONDS as the time between its rows"
#endif
const unsigned long SAMPLE_TIME = KQJAX_SAMPLE_SECONDS * 1000 + 0.5f;  // ms

static_assert(KQJAX_OBSERVATIONS == 2 && KQJAX_ACTIONS == 1, "this sketch is for one heater");

#ifdef KQJAX_HAS_MEMORY
kqjax_memory memory;
#endif
unsigned long last_sample;

void setup()
{
    pinMode(HEATER, OUTPUT);
    pinMode(LED_BUILTIN, OUTPUT);
#ifdef KQJAX_HAS_MEMORY
    kqjax_reset(&memory);
#endif
    last_sample = millis();
}

void loop()
{
    if (millis() - last_sample < SAMPLE_TIME)
        return;
    last_sample += SAMPLE_TIME;

    float celsius = analogRead(SENSOR) * (500.0f / 1024) - 50;
    float observation[KQJAX_OBSERVATIONS] = {celsius, SET_POINT}, action[KQJAX_ACTIONS];
#ifdef KQJAX_HAS_MEMORY
    int fault = kqjax_control(&memory, observation, action);
#else
    int fault = kqjax_control(observation, action);
#endif
    digitalWrite(LED_BUILTIN, fault ? HIGH : LOW);
    analogWrite(HEATER, (int)(action[0] * 2.55f));
}
