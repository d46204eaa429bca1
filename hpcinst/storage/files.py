"""Writing a file so that it is either complete or as it was before."""

import contextlib
import csv
import io
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcinst.errors import InputError, StorageError
from hpcinst.storage.older import completed_summary

FORMAT_VERSION = 3


def as_json(value: Any) -> Any:
    """Plain lists and numbers, as a file would give them back."""
    return json.loads(json.dumps(value, default=lambda item: item.tolist()))


def partial_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain a failure to write, and remove what it left."""
    try:
        yield
    except OSError as error:
        with contextlib.suppress(OSError):
            partial_name(path).unlink()
        raise StorageError(
            f"cannot write {path}: {error.strerror or error}; make room or fix the permissions, "
            "then run the same command to go on from the last saved state"
        ) from None


def publish(path: Path, previous: Path | None = None) -> None:
    """Sync the partial file and give it its name. The file it replaces may be kept."""
    _sync(partial_name(path))
    if previous and path.exists():
        path.replace(previous)
    partial_name(path).replace(path)
    with contextlib.suppress(OSError):  # Not every file system can sync a folder.
        _sync(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(path: Path) -> None:
    with writing(path):
        path.mkdir(parents=True, exist_ok=True)


def write_bytes(path: Path, data: bytes) -> None:
    with writing(path):
        partial_name(path).write_bytes(data)
        publish(path)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_bytes(path, (json.dumps(content, indent=2) + "\n").encode())


def write_summary(
    folder: Path, settings: Mapping[str, Any], entries: Mapping[str, Any]
) -> dict[str, Any]:
    """Later entries win. Returns the summary as it will be read back."""
    summary = as_json(
        {"format_version": FORMAT_VERSION, "warnings": [], "settings": settings} | dict(entries)
    )
    summary["settings"] = summary.pop("settings")  # The longest entry goes last.
    write_json(folder / "summary.json", summary)
    return dict(summary)


def write_csv(path: Path, columns: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_bytes(path, text.getvalue().encode())


def read_csv(path: Path) -> list[dict[str, Any]]:
    def typed(text: str) -> Any:
        with contextlib.suppress(ValueError):
            return float(text)
        return {"True": True, "False": False, "": None}.get(text, text)

    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            return [{key: typed(text) for key, text in row.items()} for row in csv.DictReader(file)]
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; run the sweep's command again"
        ) from None


def check_version(path: Path, version: Any) -> None:
    if version is None:
        raise InputError(f"{path} was not written by hpcinst; choose another folder")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this hpcinst reads up to {FORMAT_VERSION}; "
            "upgrade hpcinst"
        )


def read_summary(folder: Path) -> dict[str, Any] | None:
    """None if there is none yet, or if it is damaged."""
    path = folder / "summary.json"
    try:
        summary = json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError):
        return None
    check_version(path, summary.get("format_version") if isinstance(summary, dict) else None)
    return completed_summary(summary)
