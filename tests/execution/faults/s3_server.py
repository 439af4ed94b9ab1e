"""moto's S3 server, with one fault at a time: python s3_server.py HOST PORT FOLDER

FOLDER/rule.json gives a regular expression for "METHOD /path?query", and how to answer it:
`hold` keeps the first such request until the rule is deleted, and writes the sender to FOLDER/held;
`status` and `body` replace the answer, `times` times or always; `methods` has other such pairs.
"""

import io
import json
import re
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import run_simple
from werkzeug.wsgi import get_input_stream

host, port, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
moto = DomainDispatcherApplication(create_backend_app)
rule_file, hits, turn = folder / "rule.json", {}, threading.Lock()


def rule_for(request):
    with turn, suppress(FileNotFoundError):
        rule = json.loads(rule_file.read_text())
        if re.search(rule["request"], request):
            hits[rule["id"]] = hits.get(rule["id"], 0) + 1
            if hits[rule["id"]] <= rule.get("times", 1 if "hold" in rule else float("inf")):
                return rule
    return {}


def application(environ, respond):
    # Read at once, so that a held request is whole even if its sender is then cut off.
    environ["wsgi.input"] = io.BytesIO(get_input_stream(environ).read())
    rule = rule_for("{REQUEST_METHOD} {PATH_INFO}?{QUERY_STRING}".format(**environ))
    if "status" in rule:
        usual = rule["status"], rule["body"]
        status, body = rule.get("methods", {}).get(environ["REQUEST_METHOD"], usual)
        respond(f"{status} Fault", [("Content-Type", "application/xml")])
        return [body.encode()]
    if "hold" in rule:
        (folder / "held").write_text(environ["REMOTE_ADDR"])
        while rule_file.exists():
            time.sleep(0.02)
    return moto(environ, respond)


run_simple(host, port, application, threaded=True)
