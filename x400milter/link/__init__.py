"""The ZeroMQ link between engines and the agent."""
