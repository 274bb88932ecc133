"""Which journal is live, and the one sector that says how far it has come."""

from typing import Annotated

from msgspec import Meta, Raw, Struct
from msgspec.msgpack import Decoder, encode
from msgspec.structs import replace

from backends.errors import Damaged
from backends.got.blobs import REF_SIZE, parse, ref_of
from backends.got.packs.encoding.cipher import Cipher
from backends.got.packs.files import FileId, FileKind, Files, name_of
from backends.got.packs.refs import JOURNAL, JOURNAL_ENDS, Branch, Count, Id, Refs, Run
from backends.got.packs.table import Table

TIP_SIZE = 512  # a disk writes a sector whole or not at all
FIRST_FRAME = JOURNAL_ENDS.start  # so that writing the tip rewrites no page with data


class Journal(Struct, frozen=True, array_like=True):
    """The live one, whose tip moves a branch."""

    file: Id
    branch: bytes


class Tip(Struct, frozen=True, array_like=True):
    generation: Count
    branch: Branch
    end: Annotated[int, Meta(ge=FIRST_FRAME, lt=JOURNAL_ENDS.stop)]  # of the last frame


_JOURNAL, _TIP = Decoder(Journal), Decoder(Tip)


def live_journal(refs: Refs) -> Journal | None:
    record = refs.optional.get(JOURNAL)
    return parse(_JOURNAL, bytes(record), "the record of the journal") if record else None


def journal_runs(runs: tuple[Run, ...]) -> list[Run]:
    return [run for run in runs if run.file[-1] == FileKind.JOURNAL]


def without_live_journal(refs: Refs) -> Refs:
    """One that could not be folded stays as a run, and still needs a reader that knows of it."""
    optional = {name: record for name, record in refs.optional.items() if name != JOURNAL}
    return replace(refs, required=(JOURNAL,) if journal_runs(refs.runs) else (), optional=optional)


def with_live_journal(refs: Refs, journal: Journal, tip: Tip) -> Refs:
    no_pages = Table(tip.end, 0, 0, 0)
    others = (run for run in refs.runs if run.file != journal.file)
    return replace(
        refs,
        generation=tip.generation,
        branches=refs.branches | {journal.branch: tip.branch},
        runs=(Run(journal.file, no_pages, no_pages), *others),
        required=(JOURNAL,),
        optional=refs.optional | {JOURNAL: Raw(encode(journal))},
    )


def encode_tip(cipher: Cipher, file: FileId, tip: Tip) -> bytes:
    record = encode(tip)
    body = (bytes([len(record)]) + record).ljust(TIP_SIZE - cipher.overhead - REF_SIZE, b"\0")
    return cipher.seal(file, 0, ref_of(file + body) + body)


def read_tip(files: Files, file: FileId) -> Tip:
    files.forget(file, 0, TIP_SIZE)  # over NFS only a new open shows another host's writes
    sealed, what = files.read(file, 0, TIP_SIZE), f"the tip of {name_of(file)}"
    try:
        data = files.cipher.open(file, 0, sealed)
    except Damaged:
        raise Damaged(f"{what} fails authentication") from None
    body = data[REF_SIZE:]
    if ref_of(file + body) != data[:REF_SIZE]:
        raise Damaged(f"{what} fails its checksum")
    return parse(_TIP, body[1 : 1 + body[0]], what)
