"""Carries out one file job so that each product is in its file once, however often the job is cut short. It blocks.

1. `prepare` groups the steps by file, and notes in the job where each file's bytes will begin.
2. The caller makes those offsets durable.
3. `write` appends.

After a crash or a failure, `prepare` compares what lies at a noted offset with what belongs there. Our own bytes are
completed in place. If another program has written there, nothing is cut, and what is missing goes at the end.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import accumulate

from ...errors import describe
from ...runtime.buffer import Buffer, Data, LongData, in_memory, joined, part_of, steps_of
from .files import FileFacts, Files, unless_passing
from .jobs import Job, Source, Step, StoredProduct
from .payload import payload

_SEARCH_BYTES = 16 << 20


@dataclass(slots=True)
class _Target:
    path: str
    found: FileFacts
    steps: list[Step] = field(default_factory=list)
    pieces: list[Data] = field(default_factory=list)
    #: The first piece to write, and whether it replaces the file's content.
    first: int = 0
    overwrite: bool = False
    #: How many bytes of an earlier attempt are there.
    present: int = 0


class Writing:
    def __init__(self, job: Job, files: Files, *, is_repair: bool = False) -> None:
        """A repair writes again what is known to have been written, but not what has been moved away since."""
        self.failed: list[tuple[Step, str]] = []
        #: The regular files that have been written, and what each was like before.
        self.written: dict[str, FileFacts] = {}
        #: It rises for as long as the file system answers.
        self.calls = 0
        self.job = job
        self._files = files
        self._is_repair = is_repair
        self._steps = job.steps
        self._settled: set[str] = set()
        self._targets: list[_Target] = []

    def prepare(self, products: Mapping[Source, StoredProduct]) -> bool:
        """Return whether the offsets must be saved. After an OSError from this or from `write`, call both again."""
        by_path: dict[str, _Target] = {}
        by_file: dict[Hashable, _Target] = {}
        failed = []
        kept = []
        for step in self._steps:
            path = step.words[0]
            if path in self._settled or step.source not in products:
                continue
            try:
                data = payload(step.action, step.options, self._counting_calls(products[step.source]))
                if path not in by_path:
                    found = self._files.look(path)
                    by_path[path] = by_file.setdefault(found.identity, _Target(path, found))
                    self.calls += 1
            except (OSError, ValueError) as error:
                failed.append((step, unless_passing(error)))
                continue
            target = by_path[path]
            if "overwrite" in step.options:
                target.first = len(target.steps)
                target.overwrite = True
            target.steps.append(step)
            target.pieces.append(data)
            kept.append(step)
        self.failed += failed
        self._steps = kept
        self._targets = [target for target in by_file.values() if not self._is_repair or self._is_in_place(target)]
        appended = [target for target in self._targets if target.found.is_regular and not target.overwrite]
        for target in appended:
            if target.path not in self.job.offsets or not self._resume(target):
                self.job.offsets[target.path] = [target.found.size, target.first]
        return bool(appended)

    def _counting_calls(self, product: StoredProduct) -> StoredProduct:
        """Or the writing of a long product would look like a hang."""
        data = product.data
        if not isinstance(data, LongData):
            return product

        def steps() -> Iterator[Buffer]:
            for step in data.steps():
                self.calls += 1
                yield step

        return StoredProduct(product.info, LongData(len(data), steps))

    def _is_in_place(self, target: _Target) -> bool:
        if target.found.modified is None or not target.found.is_regular:
            return False
        return target.overwrite or (target.path in self.job.offsets and self._resume(target))

    def _resume(self, target: _Target) -> bool:
        """Whether the noted offset still holds."""
        offset, target.first = self.job.offsets[target.path]
        wanted = joined(target.pieces[target.first :])
        try:
            equal, is_ours = self._compare(target.path, offset, wanted)
            if is_ours and offset <= target.found.size:
                target.present = min(target.found.size - offset, len(wanted))
                return True
            is_further_on = self._lies_after(target.path, offset, wanted)
        except OSError as error:
            unless_passing(error)
            return False
        if is_further_on:
            target.first = len(target.pieces)
        else:
            target.first += sum(end <= equal for end in accumulate(map(len, target.pieces[target.first :])))
        return False

    def _compare(self, path: str, offset: int, wanted: Data) -> tuple[int, bool]:
        """How many bytes are there before the first that is not, and whether the file has nothing else there."""
        equal = at = 0
        for step in map(bytes, steps_of(wanted)):
            found = self._files.read(path, offset + at, len(step))
            is_start = step.startswith(found)
            if equal == at:
                equal += len(found) if is_start else next(n for n, byte in enumerate(found) if byte != step[n])
            # A power cut leaves zeros where the size reached the disk before the data.
            if not is_start and not all(a in (b, 0) for a, b in zip(found, step, strict=False)):
                return equal, False
            if len(found) < len(step):
                break
            at += len(step)
        return equal, True

    def _lies_after(self, path: str, offset: int, wanted: Data) -> bool:
        """Whether it is all there, behind what another program has written."""
        start = bytes(in_memory(part_of(wanted, 0, _SEARCH_BYTES)))
        at = self._files.read(path, offset, len(start) + _SEARCH_BYTES).find(start)
        return at >= 0 and self._compare(path, offset + at, wanted)[0] == len(wanted)

    def write(self) -> None:
        targets = self._targets
        self._targets = []
        for target in targets:
            try:
                self._write(target)
            except (OSError, ValueError) as error:
                self._files.close(target.path)
                detail = unless_passing(error) if target.found.is_regular else describe(error)
                self.failed += [(step, detail) for step in target.steps]
            self._settled.update(step.words[0] for step in target.steps)
            self.calls += 1

    def _write(self, target: _Target) -> None:
        files = self._files
        path = target.path
        options = {option for step in target.steps for option in step.options}
        if target.found.is_regular:
            pieces = target.pieces[target.first :]
            if target.present:  # written again, since after a failed sync it may be in memory only
                data = joined(pieces)
                offset = self.job.offsets[path][0]
                for present in steps_of(part_of(data, 0, target.present)):
                    files.rewrite(path, offset, present)
                    offset += len(present)
                pieces = [part_of(data, target.present, len(data))] if target.present < len(data) else []
            if pieces:
                files.append(path, pieces, overwrite=target.overwrite, flush="flush" in options)
            self.written[path] = FileFacts(None) if target.overwrite else target.found
            if "close" in options:
                files.close(path)
        else:
            for step, piece in zip(target.steps, target.pieces, strict=True):
                for some in steps_of(piece):
                    files.feed(path, some)
                if "close" in step.options:
                    files.close(path)
