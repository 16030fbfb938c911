//! Open files: how errors reach their callers, what a listing keeps, and what a successor inherits.

use std::sync::Arc;

use cpfs_layout::InodeNumber;
use cpfs_proto::{HandleRow, ListedEntry, Listing};
use rustix::io::Errno;

use self::Step::*;
use super::{FILE, OTHER_FILE, Scratch, errno, in_call};
use crate::parts::handles::{Access, Damage, Handle, HandleId, Handles};

const READING: Access = Access { read: true, write: false };
const WRITING: Access = Access { read: false, write: true };

/// Handles are numbered from here, as if by a successor.
const FIRST_NUMBER: u64 = 100;
const FIRST: HandleId = HandleId(101);
const SECOND: HandleId = HandleId(102);

/// Something that happens to `FILE`, or to its handle `FIRST`.
enum Step {
    /// Call 7 opens the file.
    Open(Access),
    /// The file is opened for writing, with an error that its last handle left.
    OpenOwing(Errno),
    OpenOther(Access),
    Inherit(HandleRow),
    /// The same, for a file whose unsent bytes were lost.
    InheritAfterLoss(HandleRow),
    WriteFails(Errno),
    /// A write fails with EIO, since its lease or session has ended.
    LoseData,
    LoseLock,
    Fsync,
    Close,
    Release,
    /// A page of a listing is kept. It follows `after`, and its last cookie is `last`.
    KeepPage {
        after: u64,
        last: u64,
        complete: bool,
    },
}

/// The part, and its handover log.
struct Fixture {
    handles: Handles,
    scratch: Scratch,
}

fn after(steps: &[Step]) -> Fixture {
    let mut handles = Handles::new(FIRST_NUMBER);
    let mut scratch = Scratch::new();
    let log = &mut scratch.log;
    for step in steps {
        match *step {
            Open(access) => {
                let id = in_call(7, || handles.open(FILE, access, None));
                handles.record(id, log);
            }
            OpenOwing(errno) => _ = handles.open(FILE, WRITING, Some(errno)),
            OpenOther(access) => _ = handles.open(OTHER_FILE, access, None),
            Inherit(row) => handles.inherit(FIRST, &row, false),
            InheritAfterLoss(row) => handles.inherit(FIRST, &row, true),
            WriteFails(errno) => {
                handles.damage_writers(FILE, Damage { error: Some(errno), breaks: false }, log)
            }
            LoseData => handles.damage_writers(FILE, Damage { error: Some(Errno::IO), breaks: true }, log),
            LoseLock => handles.break_one(FIRST, log),
            Fsync => _ = handles.usable(FIRST).unwrap().take_error(),
            Close => _ = handles.usable(FIRST).unwrap().close_descriptor(),
            Release => {
                handles.remove(FIRST);
                handles.record(FIRST, log);
            }
            KeepPage { after, last, complete } => {
                let entries = vec![ListedEntry { cookie: last, ..ListedEntry::default() }];
                let listing = Listing { entries, complete, ..Listing::default() };
                handles.usable(FIRST).unwrap().keep_page(after, Arc::new(listing));
            }
        }
    }
    Fixture { handles, scratch }
}

impl Fixture {
    fn handle(&mut self, id: HandleId) -> &mut Handle {
        self.handles.usable(id).unwrap()
    }

    /// The errno of any call that uses the handle.
    fn refusal(mut self, id: HandleId) -> Option<Errno> {
        errno(self.handles.usable(id))
    }

    /// The rows that a successor finds.
    fn rows(&self) -> Vec<(u64, HandleRow)> {
        self.scratch.inherited().all().unwrap()
    }
}

/// The row of a sound handle that call 7 opened for writing.
fn writer() -> HandleRow {
    HandleRow { inode: FILE.0, write: true, call: 7, ..HandleRow::default() }
}

fn reader() -> HandleRow {
    HandleRow { read: true, write: false, ..writer() }
}

#[test]
fn opening() {
    rules! {
        "Numbers begin above a predecessor's":
            after(&[]).handles.open(FILE, READING, None) => FIRST;
        "A number is never reused":
            after(&[Open(READING), Release]).handles.open(FILE, READING, None) => SECOND;
        "A handle knows its file":
            after(&[Open(READING), OpenOther(READING)]).handle(SECOND).inode() => OTHER_FILE;
        "A released handle gives EBADF":
            after(&[Open(READING), Release]).refusal(FIRST) => Some(Errno::BADF);
        "A mount with few open files has room for more":
            errno(after(&[Open(READING)]).handles.require_room()) => None;
    }
}

#[test]
fn an_error_reaches_the_next_write_fsync_or_close() {
    const FAILS: Step = WriteFails(Errno::NOSPC);
    const REPORTED: Option<Errno> = Some(Errno::NOSPC);
    rules! {
        "A write or an fsync reports the error":
            after(&[Open(WRITING), FAILS]).handle(FIRST).take_error() => REPORTED;
        "An error that an fsync has reported is gone":
            after(&[Open(WRITING), FAILS, Fsync]).handle(FIRST).close_descriptor() => None;
        "Every close reports the error, since the first may be a child's":
            after(&[Open(WRITING), FAILS, Close]).handle(FIRST).close_descriptor() => REPORTED;
        "An fsync reports the error even after a close has":
            after(&[Open(WRITING), FAILS, Close]).handle(FIRST).take_error() => REPORTED;
        "The first error stands":
            after(&[Open(WRITING), FAILS, WriteFails(Errno::IO)]).handle(FIRST).take_error() => REPORTED;
        "Each handle that can write reports the error":
            after(&[Open(WRITING), Open(WRITING), FAILS, Fsync]).handle(SECOND).take_error() => REPORTED;
        "A handle that cannot write gets no error":
            after(&[Open(READING), FAILS]).handle(FIRST).take_error() => None;
        "Another file's handle gets no error":
            after(&[OpenOther(WRITING), FAILS]).handle(FIRST).take_error() => None;
        "A release hands on an error that no call has reported":
            after(&[Open(WRITING), Close, FAILS]).handles.remove(FIRST) => REPORTED;
        "A release does not hand on an error that a close has reported":
            after(&[Open(WRITING), FAILS, Close]).handles.remove(FIRST) => None;
        "A release hands on a later error than the one that a close has reported":
            after(&[Open(WRITING), WriteFails(Errno::IO), Close, Fsync, FAILS]).handles.remove(FIRST)
            => REPORTED;
        "A new handle reports the error that was handed on":
            after(&[OpenOwing(Errno::NOSPC)]).handle(FIRST).take_error() => REPORTED;
    }
}

#[test]
fn broken_handles() {
    rules! {
        "A failed write does not break a handle":
            after(&[Open(WRITING), WriteFails(Errno::IO)]).refusal(FIRST) => None;
        "Losing unsent data breaks a handle that can write, for good":
            after(&[Open(WRITING), LoseData, WriteFails(Errno::NOSPC)]).refusal(FIRST) => Some(Errno::IO);
        "Losing unsent data does not break a handle that only reads":
            after(&[Open(READING), LoseData]).refusal(FIRST) => None;
        "Losing a lock breaks the handle that it was taken through":
            after(&[Open(READING), LoseLock]).refusal(FIRST) => Some(Errno::IO);
        "Losing a lock breaks no other handle":
            after(&[Open(READING), Open(READING), LoseLock]).refusal(SECOND) => None;
        "A handle that is opened afterwards works":
            after(&[Open(WRITING), LoseData, Open(WRITING)]).refusal(SECOND) => None;
        "A broken handle can still be found, to be released":
            errno(after(&[Open(WRITING), LoseData]).handles.get(FIRST)) => None;
    }
}

#[test]
fn handover() {
    rules! {
        "An open handle is in the log, with the call that opened it":
            after(&[Open(WRITING)]).rows() => vec![(101, writer())];
        "An error is in the log at once":
            after(&[Open(WRITING), WriteFails(Errno::NOSPC)]).rows()
            => vec![(101, HandleRow { has_error: true, ..writer() })];
        "A broken handle is in the log at once":
            after(&[Open(READING), LoseLock]).rows()
            => vec![(101, HandleRow { is_broken: true, ..reader() })];
        "A released handle leaves the log":
            after(&[Open(WRITING), Release]).rows() => vec![];
        "A sound handle is inherited sound":
            after(&[Inherit(writer())]).handle(FIRST).take_error() => None;
        "An inherited error is EIO":
            after(&[Inherit(HandleRow { has_error: true, ..writer() })]).handle(FIRST).take_error()
            => Some(Errno::IO);
        "A broken handle is inherited broken":
            after(&[Inherit(HandleRow { is_broken: true, ..reader() })]).refusal(FIRST) => Some(Errno::IO);
        "Bytes that died with the predecessor break a handle that can write":
            after(&[InheritAfterLoss(writer())]).refusal(FIRST) => Some(Errno::IO);
        "The release of that handle hands on the error":
            after(&[InheritAfterLoss(writer())]).handles.remove(FIRST) => Some(Errno::IO);
        "Bytes that died with the predecessor leave a reader alone":
            after(&[InheritAfterLoss(reader())]).handle(FIRST).take_error() => None;
    }
}

#[test]
fn the_kept_page_of_a_listing() {
    const FIRST_PAGE: Step = KeepPage { after: 0, last: 20, complete: false };
    const MIDDLE_PAGE: Step = KeepPage { after: 10, last: 20, complete: false };
    const LAST_PAGE: Step = KeepPage { after: 10, last: 20, complete: true };
    let serves = |page, cookie| after(&[Open(READING), page]).handle(FIRST).page_after(cookie).is_some();
    rules! {
        "A page serves the position that it was read at": serves(MIDDLE_PAGE, 10) => true;
        "A page serves each position before its last entry": serves(MIDDLE_PAGE, 19) => true;
        "A page does not serve an earlier position": serves(MIDDLE_PAGE, 9) => false;
        "A page does not serve the position after its last entry": serves(MIDDLE_PAGE, 20) => false;
        "The last page also serves the end of the directory": serves(LAST_PAGE, 20) => true;
        "Going back to the start reads the directory afresh": serves(FIRST_PAGE, 0) => false;
    }
}

#[test]
fn unused_and_unclosed_files() {
    let unused =
        |steps: &[Step]| -> Vec<InodeNumber> { after(steps).handles.unused_inodes().into_iter().collect() };
    let unclosed =
        |steps: &[Step]| -> Vec<InodeNumber> { after(steps).handles.unclosed_inodes().into_iter().collect() };
    rules! {
        "A file is unused until a call uses its handle":
            unused(&[Open(WRITING), OpenOther(WRITING), Fsync]) => vec![OTHER_FILE];
        "A file is unclosed until a descriptor of its handle is closed":
            unclosed(&[Open(WRITING), OpenOther(WRITING), Close]) => vec![OTHER_FILE];
        "A second handle keeps a file unclosed":
            unclosed(&[Open(WRITING), Open(READING), Close]) => vec![FILE];
        "A handle knows that it has been closed":
            after(&[Open(WRITING), Close]).handle(FIRST).closed_at().is_some() => true;
    }
}
