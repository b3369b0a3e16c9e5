"""File names: the four layouts, and templates."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cached_property
from itertools import count, islice
from string import Formatter

from ..level2.keys import SITE, VolumeId

PARTIAL_SUFFIX = ".partial"
LAYOUTS = {
    "icd": "{site}/{time:%Y%m%d%H%M%S}.raw",
    "aws": "{time:%Y/%m/%d}/{site}/{site}{time:%Y%m%d_%H%M%S}_{version}",
    "thredds": "{site}/{time:%Y%m%d}/Level2_{site}_{time:%Y%m%d_%H%M}.ar2v",
    "gr": "{site}/{site}_{time:%Y%m%d_%H%M%S}.ar2v",
}
_FIELDS = ("site", "time", "number", "version", "testbed")
_FIELD_FORMS = {"site": SITE.pattern, "number": "[ 0-9]+", "version": "V[0-9]+", "testbed": "[ 0-9]+"}
_SIDE_NAMES = {"M": "mdm", "L": "ltr"}
_EXTENSION = re.compile(r"\.[A-Za-z][A-Za-z0-9]*$")


class Layout:
    """Every field of a key is letters and digits, so only the template decides a path's shape."""

    def __init__(self, layout: str) -> None:
        """Raise ValueError for a template that could not name files inside the data directory."""
        self.template = LAYOUTS.get(layout.lower(), layout)
        #: As a user would write it.
        self.name = next((name for name, known in LAYOUTS.items() if known == self.template), self.template)
        self.is_gr = self.template == LAYOUTS["gr"]
        fields = [field for _, field, _, _ in Formatter().parse(self.template) if field is not None]
        if not fields:
            raise ValueError(f"{layout!r} is neither one of {', '.join(LAYOUTS)} nor a template")
        for field in fields:
            if field not in _FIELDS:
                raise ValueError(f"a template has no field {{{field}}}; there are {', '.join(_FIELDS)}")
        if "{time:" not in self.template:
            raise ValueError("a template needs the time and its format, as in {time:%Y%m%d_%H%M%S}")
        try:
            sample = self._name(VolumeId("KTLX", "20260101154351", 154), "V06")
        except (LookupError, AttributeError, TypeError) as error:
            raise ValueError(f"the template cannot be filled in: {error}") from None
        for part in sample.split("/"):
            if not part or part.startswith(".") or not part.isprintable() or len(part.encode()) > 200:
                raise ValueError(
                    f"the template gives {sample!r}; it must be a relative path inside data_dir, "
                    "with no part that is empty, overlong or starts with a dot"
                )
        self._has_extension = bool(_EXTENSION.search(self.template))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and other.template == self.template

    def __hash__(self) -> int:
        return hash(self.template)

    def _name(self, volume: VolumeId, version: str) -> str:
        return self.template.format(
            site=volume.site, time=volume.time, number=volume.number, version=version, testbed=volume.testbed
        )

    def _split(self, name: str) -> tuple[str, str]:
        extension = _EXTENSION.search(name) if self._has_extension else None
        return (name[: extension.start()], extension[0]) if extension else (name, "")

    def names(self, volume: VolumeId, version: str) -> Iterator[str]:
        """The volume's name, then what to call it if that is taken, without end."""
        name = self._name(volume, version)
        yield name
        stem, extension = self._split(name)
        yield f"{stem}-{volume.number:03d}{extension}"
        for copy in count(2):
            yield f"{stem}-{volume.number:03d}-{copy}{extension}"

    def may_give(self, name: str, volume: VolumeId, version: str) -> bool:
        return name in islice(self.names(volume, version), 3)

    def has_form(self, name: str, *, is_folder: bool = False) -> bool:
        """Whether a path has the form of one of our files, or of a folder on the way to one."""
        parts = name.split("/")
        forms = self._forms
        is_as_deep = len(parts) < len(forms) if is_folder else len(parts) == len(forms)
        return is_as_deep and all(form.fullmatch(part) for form, part in zip(forms, parts, strict=False))

    @cached_property
    def _forms(self) -> list[re.Pattern[str]]:
        """For each part of a path."""
        stem, extension = self._split(self.template)
        form = ""
        for text, field, specification, _ in Formatter().parse(stem):
            form += re.escape(text)
            if field == "time":
                form += re.sub("%-?.|.", lambda code: _form_of_time(code[0]), specification or "")
            elif field:
                form += _FIELD_FORMS[field]
        sides = [f".{side}" if extension else f"_{side.upper()}" for side in _SIDE_NAMES.values()]
        form += f"(-[0-9]+){{0,2}}({'|'.join(map(re.escape, [extension, *sides]))})"
        form += rf"((\.[0-9]+)?{re.escape(PARTIAL_SUFFIX)})?"
        return [re.compile(part) for part in form.split("/")]

    def file_name(self, name: str, file_kind: str) -> str:
        """The volume called `name` itself, or one of its side files."""
        if not file_kind:
            return name
        stem, extension = self._split(name)
        return f"{stem}.{_SIDE_NAMES[file_kind]}" if extension else f"{name}_{_SIDE_NAMES[file_kind].upper()}"


def _form_of_time(code: str) -> str:
    """Of one code of strftime, or one character between codes."""
    if len(code) == 1:
        return re.escape(code)
    runs = re.findall("[0-9]+|[A-Za-z]+|.", datetime(2026, 11, 22, 13, 44, 55, tzinfo=UTC).strftime(code))
    return "".join("[ 0-9]+" if run.isdigit() else "[A-Za-z]+" if run.isalpha() else re.escape(run) for run in runs)


def partial_names(name: str) -> Iterator[str]:
    yield name + PARTIAL_SUFFIX
    for copy in count(2):
        yield f"{name}.{copy}{PARTIAL_SUFFIX}"
