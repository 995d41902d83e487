"""MQTT: the link to the broker, the topic tree and the message types."""
