"""Real files, behind a path that counts its operations and can misbehave at any one of them."""

import shutil
import threading

from bcc_spark.io.files.local import LocalPath

OPERATIONS = "exists entry children read write make_folder rename delete delete_if_empty exchange"


class Killed(BaseException):
    """After this, the run gets nothing more done."""


class Disk:
    """``kind`` says what is atomic. ``fault`` is called before the operation numbered ``at``."""

    def __init__(self, kind, at=None, fault=None):
        self.kind, self.at, self.fault = kind, at, fault
        self.count, self.is_dead, self.is_busy = 0, False, False
        self.thread = threading.current_thread()

    def tick(self):
        if self.is_dead:
            raise OSError("killed") if threading.current_thread() != self.thread else Killed
        self.count += 1
        if self.count == self.at:
            self.fault(self)


def fail(_):
    raise OSError("injected fault")


def kill(disk):
    disk.is_dead = True
    raise Killed


class FaultyPath(LocalPath):
    def __init__(self, text, disk):
        super().__init__(str(text))
        self.disk = disk

    def at(self, uri):
        return FaultyPath(uri, self.disk)

    def is_mount_point(self):
        return self.disk.kind == "mount point" and self.name == "out"

    def _delete_if_empty(self):
        if not self.is_mount_point():
            LocalPath.delete_if_empty(self)

    def _exchange(self, other):
        return self.disk.kind == "disk" and LocalPath.exchange(self, other)

    def _write(self, data=b""):
        LocalPath.write(self, data[: len(data) // 2])
        self.disk.tick()
        LocalPath.write(self, data)

    def _rename(self, target):
        if self.disk.kind != "object store" or not self.entry().is_folder:
            return LocalPath.rename(self, target)
        target.make_folder()
        for name in self.names():
            if (self / name).entry().is_folder:
                (self / name)._rename(target / name)
            else:
                shutil.copy(str(self / name), str(target / name))
            self.disk.tick()
            LocalPath.delete(self / name)
        return LocalPath.delete(self)


def _counted(name):
    real = getattr(FaultyPath, f"_{name}", getattr(LocalPath, name))

    def operation(path, *arguments, **options):
        disk = path.disk
        if disk.is_busy or (threading.current_thread() != disk.thread and not disk.is_dead):
            return real(path, *arguments, **options)
        disk.tick()
        disk.is_busy = True
        try:
            return real(path, *arguments, **options)
        finally:
            disk.is_busy = False

    return operation


for operation_name in OPERATIONS.split():
    setattr(FaultyPath, operation_name, _counted(operation_name))
