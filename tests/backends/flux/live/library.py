"""A stand-in for libflux and a broker, for what must be tested where Flux is not installed."""

import ctypes
import errno
import json
import threading

from tests.backends.flux.stores import FilesStore, ref_of


class Library:
    """The functions of libflux that we call, over a folder of blobs. Commits set top-level keys."""

    def __init__(self, folder):
        self.files = FilesStore(folder)
        self.entries = {}
        self.answers, self.topics = [], []
        self.epoch, self.epochs = 1, {}
        self.before = lambda topic: None  # called ahead of each request
        self.round_trips = self._awaited = 0
        self.asked, self.may_answer = threading.Event(), threading.Event()
        self.may_answer.set()

    def root(self):
        return self.files.dirref(self.entries)

    def reached(self, node=None):
        node = node or self.root()
        refs = set(node["data"]) if node["type"] in ("valref", "dirref") else set()
        if node["type"] == "dirref":
            for child in json.loads(self._blob(node["data"][0]))["data"].values():
                refs |= self.reached(child)
        return refs

    def collect(self, checkpoints, reached=None):
        """As `flux gc` after that many checkpoints. `reached` is what it found in the roots."""
        self.epoch += checkpoints
        reached = reached or self.reached()
        for path in self.files.path.iterdir():
            if path.name not in reached and self.epochs.get(path.name, 0) < self.epoch:
                path.unlink()

    def _blob(self, ref):
        return (self.files.path / ref).read_bytes()

    def answer(self, topic, payload):
        if topic in ("content.load", "content-backing.validate"):
            return self._blob(f"sha1-{payload.hex()}")
        if topic == "content.store":
            self.epochs[self.files.blob(payload)] = self.epoch
            return bytes.fromhex(ref_of(payload).removeprefix("sha1-"))
        request = json.loads(payload[:-1]) if payload else {}
        if topic == "content-backing.gc-info":
            return b'{"current_epoch":%d}' % self.epoch
        if topic == "content-backing.mark":
            found = [ref for ref in request["hashes"] if (self.files.path / ref).exists()]
            self.epochs |= {ref: max(request["epoch"], self.epochs.get(ref, 0)) for ref in found}
            return b'{"marked":%d}' % len(found)
        if topic == "kvs.namespace-list":
            return b'{"namespaces":[{"namespace":"primary"},{"namespace":"job-1"}]}'
        for op in request.get("ops", ()):
            self.entries.pop(op["key"], None)
            self.entries |= {op["key"]: op["dirent"]} if op["dirent"] else {}
        return json.dumps({"rootref": self.root()["data"][0]}).encode()

    def flux_open(self, *_):
        return 1

    def flux_rpc_raw(self, handle, topic, payload, *_):
        self.topics.append(topic.decode())
        self.before(topic.decode())
        try:
            answer = self.answer(topic.decode(), payload)
        except FileNotFoundError:
            self.answers.append(None)
        else:
            self.answers.append(ctypes.create_string_buffer(answer, len(answer)))
        return len(self.answers)

    def flux_future_wait_for(self, future, seconds):
        self.round_trips += future > self._awaited
        self._awaited = len(self.answers)
        self.asked.set()
        assert self.may_answer.wait(seconds)
        return 0

    def flux_rpc_get_raw(self, future, data, size):
        answer = self.answers[future - 1]
        if answer is None:
            ctypes.set_errno(errno.ENOENT)
            return -1
        data._obj.value, size._obj.value = ctypes.addressof(answer), len(answer)
        return 0

    def flux_close(self, _):
        pass

    flux_future_destroy = flux_future_error_string = flux_close
