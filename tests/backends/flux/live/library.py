"""A stand-in for libflux and a broker, for what must be tested where Flux is not installed."""

import base64
import ctypes
import errno
import json
import threading
from types import SimpleNamespace

from tests.backends.flux.stores import FilesStore, ref_of


class Library:
    """The functions of libflux that we call, over a folder of blobs."""

    def __init__(self, folder):
        self.files = FilesStore(folder)
        self.entries, self.attributes = {}, {}
        self.answers, self.topics = [], []
        self.messages, self.arrived = {}, []  # the second is taken from its end, so out of order
        self.epoch, self.epochs = 1, {}
        self.before = lambda topic: None  # called ahead of each request
        self.round_trips = self._awaited = self._count = 0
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
        if topic == "attr.get":
            if request["name"] not in self.attributes:
                raise FileNotFoundError
            return json.dumps({"value": self.attributes[request["name"]]}).encode()
        if topic == "content-backing.gc-info":
            return b'{"current_epoch":%d}' % self.epoch
        if topic == "content-backing.mark":
            found = [ref for ref in request["hashes"] if (self.files.path / ref).exists()]
            self.epochs |= {ref: max(request["epoch"], self.epochs.get(ref, 0)) for ref in found}
            return b'{"marked":%d}' % len(found)
        if topic == "kvs.namespace-list":
            return b'{"namespaces":[{"namespace":"primary"},{"namespace":"job-1"}]}'
        for op in request.get("ops", ()):
            self._apply(self.entries, op["key"].split("."), op)
        return json.dumps({"rootref": self.root()["data"][0]}).encode()

    def _apply(self, entries, names, op):
        name, *below = names
        old, new = entries.get(name) or {"type": None}, op["dirent"]
        if below:
            is_dir = old["type"] in ("dir", "dirref")
            if not (is_dir or new):
                return
            if old["type"] == "dirref":
                old = json.loads(self._blob(old["data"][0]))
            self._apply(inner := dict(old["data"]) if is_dir else {}, below, op)
            new = self.files.dirref(inner)
        elif op.get("flags") and old["type"]:
            new = {**new, "type": "valref", "data": self._refs(old) + self._refs(new)}
        entries.pop(name, None)
        entries |= {name: new} if new else {}

    def _refs(self, value):
        if value["type"] == "valref":
            return value["data"]
        return [self.files.blob(base64.b64decode(value["data"]))]

    def flux_open(self, *_):
        return 1

    def flux_request_encode_raw(self, topic, payload, _):
        self._count += 1
        self.messages[self._count] = SimpleNamespace(topic=topic.decode(), payload=payload)
        return self._count

    def flux_msg_set_matchtag(self, message, tag):
        self.messages[message].tag = tag

    def flux_send(self, handle, message, flags):
        request = self.messages[message]
        self.topics.append(request.topic)
        self.before(request.topic)
        try:
            answer = self.answer(request.topic, request.payload)
        except FileNotFoundError:
            self.answers.append(None)
        else:
            self.answers.append(ctypes.create_string_buffer(answer, len(answer)))
        self._count += 1
        self.messages[self._count] = SimpleNamespace(tag=request.tag, data=self.answers[-1])
        self.arrived.append(self._count)
        return 0

    def flux_recv(self, *_):
        self.round_trips += len(self.answers) > self._awaited
        self._awaited = len(self.answers)
        self.asked.set()
        assert self.may_answer.wait(30)
        return self.arrived.pop()

    def flux_msg_get_matchtag(self, message, tag):
        tag._obj.value = self.messages[message].tag

    def flux_response_decode_raw(self, message, _, data, size):
        answer = self.messages[message].data
        if answer is None:
            ctypes.set_errno(errno.ENOENT)
            return -1
        data._obj.value, size._obj.value = ctypes.addressof(answer), len(answer)
        return 0

    def flux_msg_destroy(self, message):
        if message:
            del self.messages[message]

    def flux_close(self, *_):
        pass

    flux_msg_set_nodeid = flux_response_decode_error = flux_close
