"""The daemon without sockets, on a clock that only the test moves."""

import msgpack
import numpy as np

from osu_daemon import Status
from osu_daemon._settings import Settings
from osu_daemon.service._service import Service
from tests.support import mixtures, only

SPECTRA, _ = mixtures(200)
AXIS = np.linspace(1800, 200, 64)


def frames(topic="spectrum", **fields):
    return [topic.encode(), msgpack.packb(fields, default=np.ndarray.tolist)]


def spectrum(index, **fields):
    usual = {"run": "a", "seq": index, "intensity": SPECTRA[index % len(SPECTRA)]}
    return frames(**usual | fields)


class Bench:
    def __init__(self, **settings):
        self.now = 0.0
        self.service = Service(
            Settings(**{"components": 3, "journal": "data_dir" in settings} | settings),
            lambda: self.now,
        )
        self.published = []

    def feed(self, *messages):
        for message in messages:
            self.service.intake.receive(message)
            self.work()
        return self

    def play(self, indices, **fields):
        return self.feed(*(spectrum(index, **fields) for index in indices))

    def end(self, **fields):
        return self.feed(frames("end", **fields))

    def work(self):
        self.published += self.service.step()
        while self.service.busy:
            self.published += self.service.step()

    def wait(self, seconds):
        self.now += seconds
        self.work()

    def all(self, kind):
        return only(kind, self.published)

    def current(self, kind):
        return only(kind, self.service.greet())[-1]

    def ask(self, command, **fields):
        replies = []
        self.service.request(frames(command, **fields), replies.append)
        while not replies:
            self.published += self.service.step()
        return msgpack.unpackb(replies[0][1])

    def stop(self):
        self.published += self.service.stop()
        self.service.close()

    def counts(self):
        status = self.current(Status)
        assert status.received == (
            status.processed + status.rejected + status.duplicates + status.backlog
        )
        names = ("processed", "rejected", "missing", "duplicates", "backlog")
        return {name: getattr(status, name) for name in names if getattr(status, name)}
