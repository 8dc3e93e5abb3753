"""The console, the metrics and the health check, which the agent serves over HTTP.

Each request runs in a thread and reads its own snapshot of the queue. Start with `service.py`. The package
`console` and its libraries are loaded only when somebody asks for a page.
"""
