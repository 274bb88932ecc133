"""A bucket in memory, for more writers than a real server and two cores could serve."""

import hashlib
import threading
import time
from collections import Counter

from backends.common.remote import Absent, Changed, Meta, PastEnd, Stamp, Unchanged


class Killed(BaseException):
    """The writer has died: nothing that it does from now on reaches the bucket."""


class Service:
    """`connect` stands in for `Remote`. `hook(client, method, name)` runs before each request."""

    def __init__(self):
        self.objects, self.counts, self.lock = {}, Counter(), threading.Lock()
        self.seconds, self.hook, self.clients = 0, None, []
        self.ahead_ns = 0  # by which its clock is ahead of this machine's

    def connect(self, url, anonymous=False):
        self.clients.append(Client(self, url))
        return self.clients[-1]

    def store(self, name, data):
        stamp = Stamp(hashlib.md5(data).hexdigest())
        self.objects[name] = data, Meta(name, len(data), time.time_ns() + self.ahead_ns, stamp)
        return stamp


class Client:
    def __init__(self, service, name):
        self.service, self.name, self.is_dead = service, name, False

    def _request(self, method, name, act):
        service = self.service
        if service.hook:
            service.hook(self, method, name)
        if self.is_dead:
            raise Killed
        time.sleep(service.seconds / 2)
        try:
            with service.lock:
                service.counts[method] += 1
                return act(service.objects)
        finally:
            time.sleep(service.seconds / 2)

    def get(self, name, start=None, end=None, *, if_none_match=None):
        def act(objects):
            if name not in objects:
                raise Absent(name)
            data, meta = objects[name]
            if if_none_match == meta.stamp.e_tag:
                raise Unchanged(name)
            if start and start >= len(data):
                raise PastEnd(name)
            return data[start:end], meta

        return self._request("get", name, act)

    def view(self, name, start, end, tries_once):
        return self.get(name, start, end)

    def put(self, name, data, is_immutable=False):
        if hasattr(data, "seek"):
            data.seek(0)
            data = data.read()
        self._request("put", name, lambda _: self.service.store(name, bytes(data)))

    def swap(self, name, data, old):
        def act(objects):
            if old != (objects[name][1].stamp if name in objects else None):
                raise Changed(name)
            self.service.counts["won"] += 1
            return self.service.store(name, data)

        return self._request("swap", name, act)

    def delete(self, names):
        if names:
            self._request("delete", "", lambda objects: [objects.pop(x, None) for x in names])

    def list(self, folder="", at_most=None):
        def act(objects):
            return [meta for name, (_, meta) in objects.items() if name.startswith(folder)]

        return self._request("list", folder, act)

    def stop_retrying(self):
        pass
