"""Made-up MnDOT files, and a loopback server that answers as Mayfly's source says it does."""

import gzip
import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np

CONFIG = """<?xml version='1.0' encoding='UTF-8'?>
<tms_config time_stamp='Mon May 06 20:00:00 CDT 2024'>
<corridor route='I-35W' dir='NB'>
  <r_node name='a' station_id='S1' label='Lake St' lanes='2' s_limit='60'>
    <detector name='11' lane='1' field='20.0'/>
    <detector name='12' lane='2' field='30.0'/>
    <detector name='13' category='A' lane='3'/>
    <detector name='14' abandoned='t' lane='2'/>
  </r_node>
  <r_node name='b' n_type='Exit' lanes='1'><detector name='90' category='X'/></r_node>
</corridor>
<corridor route='I-94' dir='EB'>
  <r_node name='c' station_id='S2' label='=Elm St' lanes='1'><detector name='21' lane='1'/></r_node>
</corridor>
</tms_config>
"""


def alternating(mean, step):
    """A day whose every five minutes have this mean, yet don't look like a stuck loop."""
    return mean + step * (-1) ** np.arange(2880)


def loop_files(detector, count=10, scans=180):
    return {
        f"{detector}.v30": alternating(count, 1).astype("i1").tobytes(),
        f"{detector}.c30": alternating(scans, 18).astype(">i2").tobytes(),
    }


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        server.requests.append((time.monotonic(), self.path))
        quantity = url.path.removeprefix("/mayfly/")
        quantity = {"20": "trucks", "1": "classified"}.get(query.get("length_ft_min"), quantity)
        key = (query.get("date"), query.get("detector"), quantity)
        body = None
        if url.path == "/iris_xml/metro_config.xml.gz":
            body = gzip.compress(CONFIG.encode())
        elif query.get("district") == "metro" and key in server.days:
            body = json.dumps(server.days[key], separators=(",", ":")).encode()
        trouble = server.troubles[key].pop(0) if server.troubles.get(key) else None
        if isinstance(trouble, int) or body is None:
            self.send_error(trouble or 404)
        elif trouble == "silence":
            time.sleep(0.6)
        else:
            body = {"html": b"<html>Busy</html>", "short day": b"[1,2,3]"}.get(trouble, body)
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if trouble == "cut" else body)

    def log_message(self, *_):
        pass


@contextmanager
def mayfly_server(dates=("20240506", "20240507")):
    """S1 has two loops on `dates`. Change `days` and `troubles`, keyed (date, detector, path)."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.requests, server.troubles, server.days = [], {}, {}
        for date in dates:
            for detector in ("11", "12"):
                server.days[date, detector, "counts"] = alternating(10, 1).tolist()
                server.days[date, detector, "occupancy"] = alternating(10, 1.25).tolist()
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
