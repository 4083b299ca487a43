"""Drives jimsd with stomp.py, and prints what each feature delivered."""

import queue
import sys

import stomp

host, port = sys.argv[1].split(":")
version = sys.argv[2]


class Client(stomp.ConnectionListener):
    def __init__(self, **headers):
        self.inbox = queue.Queue()
        self.receipts = queue.Queue()
        kind = {"1.0": stomp.Connection10, "1.1": stomp.Connection11, "1.2": stomp.Connection12}[version]
        self.conn = kind([(host, int(port))])
        self.conn.set_listener("test", self)
        self.conn.connect(wait=True, headers=headers)

    def on_message(self, frame):
        self.inbox.put(frame)

    def on_receipt(self, frame):
        self.receipts.put(frame)

    def on_error(self, frame):
        print("error:", frame.headers["message"])

    def do(self, method, *args, **headers):
        getattr(self.conn, method)(*args, receipt="r", **headers)
        self.receipts.get(timeout=60)

    def bodies_until(self, last):
        return " ".join(iter(lambda: self.inbox.get(timeout=60).body, last))

    def ack(self, frame, **headers):
        ids = {"1.0": ["message-id"], "1.1": ["message-id", "subscription"], "1.2": ["ack"]}[version]
        self.do("ack", *(frame.headers[name] for name in ids), **headers)

    def close(self):
        self.do("disconnect")


topic, jobs = f"/topic/py{version}", f"/queue/py{version}"
sender = Client()

plain = Client()
plain.do("subscribe", topic + ".news", "1")
for body in ("héllo", "world", "end"):
    sender.do("send", topic + ".news", body)
print("publish:", plain.bodies_until("end"))

picky = Client()
picky.do("subscribe", topic + ".depths", "1", selector="depth > 9 AND site LIKE 'n%'")
for body, depth, site in (("shallow", 2, "north"), ("deep", 10, "north"), ("south", 50, "south"), ("end", 99, "n")):
    sender.do("send", topic + ".depths", body, depth=depth, site=site)
print("selector:", picky.bodies_until("end"))


def attach():
    client = Client(**{"client-id": "python" + version})
    client.do("subscribe", topic + ".log", "1", "client", **{"durable-subscription-name": "log"})
    return client


durable = attach()
sender.do("send", topic + ".log", "first")
durable.ack(durable.inbox.get(timeout=60))
durable.close()
for body in ("while-away", "end"):
    sender.do("send", topic + ".log", body)
print("durable:", attach().bodies_until("end"))

for name, finish in (("aborted", "abort"), ("committed", "commit")):
    sender.do("begin", name)
    for n in "12":
        sender.do("send", jobs, name + n, transaction=name)
    sender.do(finish, name)
worker = Client()
worker.do("subscribe", jobs, "1", "client")
taken = worker.inbox.get(timeout=60)
worker.do("begin", "work")
worker.ack(taken, transaction="work")
worker.do("send", jobs, "end", transaction="work")
worker.do("commit", "work")
worker.close()
rest = Client()
rest.do("subscribe", jobs, "1")
print("transaction:", taken.body, rest.bodies_until("end"))
