"""A worker for the queue "reports". Run it with: python3 examples/worker.py"""

import json
import os
import signal
import sys
import threading
import time
import urllib.error
import urllib.request

URL = os.environ.get("HOPGATE_URL", "http://localhost:3000")
KEY = os.environ.get("HOPGATE_KEY")
LEASE_MS = int(os.environ.get("LEASE_MS", 30_000))
CONCURRENCY = int(os.environ.get("CONCURRENCY", 4))
MAX_ATTEMPTS = 3
# A stop waits for the pulls in progress, because the message of an abandoned pull could stay leased.
WAIT_MS = 2000

stopping = threading.Event()


def make_report(job):
    """Put your own work here. It can run more than once for the same message."""
    if not job.get("title"):
        raise ValueError("A report needs a title")
    time.sleep(job.get("seconds", 1))
    return {"title": job["title"], "by": "Python"}


def log(text, stream=sys.stdout):
    # One write for each line, so that the lines of two threads do not mix.
    stream.write(f"{text}\n")
    stream.flush()


def post(path, body):
    headers = {"Authorization": f"Bearer {KEY}"} if KEY else {}
    request = urllib.request.Request(f"{URL}/v1/queues/{path}", json.dumps(body).encode(), headers)
    try:
        response = urllib.request.urlopen(request, timeout=60)
    except urllib.error.HTTPError as refusal:
        response = refusal
    with response:
        answer = json.load(response)
    # A failed settlement returns 207, and the error is in `results`.
    if response.status != 200:
        raise RuntimeError(answer.get("results", [answer])[0]["detail"])
    return answer


def settle(action, message, **more):
    return post(f"reports/{action}", {"receipts": [message["receipt"]], **more})["results"][0]


def keep_renewing(message, done):
    # Renew after each third of the lease, so that the lease survives one failed renewal.
    while not done.wait(LEASE_MS / 3000):
        try:
            settle("extend", message, leaseMs=LEASE_MS)
        except Exception as error:
            log(f"Not renewed: {error}", sys.stderr)


def handle(message):
    message_id = message.get("messageId", "")
    done = threading.Event()
    threading.Thread(target=keep_renewing, args=(message, done), daemon=True).start()
    reason = None
    try:
        post("finished/publish", {"body": make_report(message["body"]), "correlationId": message_id})
    except Exception as error:
        reason = str(error)[:200]
    done.set()
    if reason is None:
        result = settle("ack", message)
    else:
        result = settle("retry", message, maxAttempts=MAX_ATTEMPTS, reason=reason)
    log(f"{message_id}, attempt {message['attempt']}: {result.get('outcome', 'done')}")


def work():
    # With maxAttempts on the pull, a job that crashes this process also counts as an attempt.
    request = {"waitMs": WAIT_MS, "leaseMs": LEASE_MS, "maxAttempts": MAX_ATTEMPTS}
    while not stopping.is_set():
        try:
            for message in post("reports/pull", request)["messages"]:
                handle(message)
        except Exception as error:
            # An unsettled message is redelivered when its lease expires.
            log(error, sys.stderr)
            stopping.wait(1)


def stop(number, _frame):
    """Lets the running jobs finish. A second signal of the same kind ends the process."""
    signal.signal(number, signal.SIG_DFL)
    stopping.set()


signal.signal(signal.SIGINT, stop)
signal.signal(signal.SIGTERM, stop)
threads = [threading.Thread(target=work) for _ in range(CONCURRENCY)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
