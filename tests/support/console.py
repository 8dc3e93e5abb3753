"""Requests to a gateway's console."""

import json
from http.client import HTTPConnection
from urllib.parse import urlencode

TOKEN = "sixteen-characters-or-more"
BEARER = {"Authorization": f"Bearer {TOKEN}"}


def ask(gateway, method, path, form=None, **headers):
    """The status and the text."""
    connection = HTTPConnection(gateway.settings["monitor"]["listen"], timeout=60)
    try:
        typed = {"Content-Type": "application/x-www-form-urlencoded"} if form else {}
        connection.request(method, path, form and urlencode(form), typed | headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def get(gateway, path, **headers):
    return ask(gateway, "GET", path, **headers)


def data(gateway, path):
    status, text = get(gateway, path, Accept="application/json", **BEARER)
    assert status == 200, text
    return json.loads(text)


def post(gateway, path, **form):
    """As a script does."""
    status, text = ask(gateway, "POST", path, form or None, **BEARER)
    return status, json.loads(text)
