"""Results in, MQTT messages out."""
