"""Sends a job to a queue, takes it out again and acknowledges it, with stomp.py (Debian: python3-stomp).

stomp.py speaks only TCP, so start the daemon with: jimsd --set stomp.listen=127.0.0.1:61613
Then: python3 jobs.py [HOST:PORT]
"""

import queue
import sys

import stomp
from stomp.utils import Frame


class Inbox(stomp.ConnectionListener):
    def __init__(self) -> None:
        self.messages: queue.Queue[Frame] = queue.Queue()

    def on_message(self, frame: Frame) -> None:
        self.messages.put(frame)

    def on_error(self, frame: Frame) -> None:
        print("jimsd refused:", frame.headers["message"], file=sys.stderr)


def main(address: str = "127.0.0.1:61613") -> None:
    host, port = address.rsplit(":", 1)
    inbox = Inbox()
    connection = stomp.Connection12([(host, int(port))])
    connection.set_listener("inbox", inbox)
    connection.connect(wait=True)

    # "/queue/jobs@base" would send it to the node called base.
    connection.send("/queue/jobs", "count the otters", priority=7)

    connection.subscribe("/queue/jobs", id="jobs", ack="client-individual")
    job = inbox.messages.get(timeout=60)
    print(f"{job.body}, from {job.headers['origin']}")
    connection.ack(job.headers["ack"])
    connection.disconnect()


if __name__ == "__main__":
    main(*sys.argv[1:])
