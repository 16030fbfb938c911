//! What a successor finds in the handover log, and how it answers the calls that the kernel repeats.

use std::fs;
use std::mem::discriminant;

use cpfs_layout::InodeNumber;
use cpfs_proto::mutation::Change;
use cpfs_proto::{
    DeferredRow, HandleRow, HeldRow, LocksRow, MutationRow, Query, Reply, Retry, SessionRow, TermsRow,
    UndoneRow, WriteRow, WriterRow,
};
use futures::FutureExt;
use rustix::io::Errno;

use self::CallStep::*;
use self::LeaseStep::*;
use self::LogStep::*;
use super::{FILE, OTHER_FILE, REMOTE_FILE, Scratch};
use crate::current_call::CallNumber;
use crate::failure::Failure;
use crate::parts::handover::{Departure, HandoverLog, InheritedLeases, InterruptedCalls, RepeatedMutation};

const CALL: CallNumber = CallNumber(7);
const OTHER_CALL: CallNumber = CallNumber(8);
const BACKGROUND: CallNumber = CallNumber::BACKGROUND;

const HEADER: &[u8] = b"cpfs trail 1\n";

/// Something that a client records. References are to `FILE`.
enum LogStep {
    Terms(u32),
    HandOut(CallNumber),
    Forget(u64),
    /// The call's bytes go to offsets 10 to 20.
    Write(CallNumber),
    Defer(CallNumber),
    Fail(CallNumber),
    Answer(CallNumber),
    /// The process dies, and a successor goes on with its log.
    Succeed,
}

fn recorded(steps: &[LogStep]) -> Scratch {
    let mut scratch = Scratch::new();
    for step in steps {
        let log = &mut scratch.log;
        match *step {
            Terms(level) => log.record_terms(level),
            HandOut(call) => _ = log.record_reference(FILE, call),
            Forget(references) => log.record_forgotten(FILE, references),
            Write(call) => log.record_write(call, &(10..20)),
            Defer(call) => log.record_deferred(call, FILE),
            Fail(call) => log.record_failure(call),
            Answer(call) => log.finish_call(call),
            Succeed => scratch.log = scratch.inherited(),
        }
    }
    scratch
}

/// The log that a successor finds after the steps.
fn inherited(steps: &[LogStep]) -> HandoverLog {
    recorded(steps).inherited()
}

/// A record as it is stored: a table, a key, a length and a row.
fn record(table: u8, key: u64, length: u32, row: &[u8]) -> Vec<u8> {
    [&[table][..], &key.to_le_bytes(), &length.to_le_bytes(), row].concat()
}

fn terms_record(level: u8) -> Vec<u8> {
    record(10, 0, 2, &[8, level])
}

/// The terms in a file of these pieces, or `None` if the file is refused.
fn terms_in(pieces: &[&[u8]]) -> Option<u32> {
    let scratch = Scratch::new();
    fs::write(&scratch.path, pieces.concat()).unwrap();
    HandoverLog::load(scratch.path.clone()).ok().map(|log| log.terms())
}

/// The number of the table that `put` stores its row in.
fn table_of(put: impl FnOnce(&mut HandoverLog)) -> u8 {
    let mut scratch = Scratch::new();
    put(&mut scratch.log);
    fs::read(&scratch.path).unwrap()[HEADER.len()]
}

#[test]
fn the_file_is_read_by_other_releases() {
    let file = |steps: &[LogStep]| fs::read(&recorded(steps).path).unwrap();
    rules! {
        "The file has a header, and then a record for each change":
            file(&[Terms(2), Terms(3)]) => [HEADER, &terms_record(2), &terms_record(3)].concat();
        "A row that has not changed is not written again":
            file(&[Terms(2), Terms(2), Answer(CALL)]) => [HEADER, &terms_record(2)].concat();
        "A removal has all ones in place of a length":
            file(&[Fail(CALL), Answer(CALL)])
            => [HEADER, &record(7, CALL.0, 2, &[24, 1]), &record(7, CALL.0, u32::MAX, &[])].concat();
        "A successor's first change writes the file afresh":
            file(&[Terms(2), Terms(3), Succeed, Terms(4)]) => [HEADER, &terms_record(4)].concat();
        "The last record of a key counts":
            terms_in(&[HEADER, &terms_record(2), &terms_record(3)]) => Some(3);
        "A record that was cut short is ignored":
            terms_in(&[HEADER, &terms_record(2), &terms_record(3)[..14]]) => Some(2);
        "A table that this release does not know is ignored":
            terms_in(&[HEADER, &record(200, 0, 1, &[0]), &terms_record(2)]) => Some(2);
        "A log with no terms is of the first feature level":
            terms_in(&[HEADER]) => Some(1);
        "A later version's file is refused":
            terms_in(&[b"cpfs trail 2\n", &terms_record(2)]) => None;
        "An empty file is refused":
            terms_in(&[]) => None;
        "Each table keeps its number":
            [
                table_of(|log| log.put(0, &SessionRow::default())),
                table_of(|log| log.put(0, &HeldRow::default())),
                table_of(|log| log.put(0, &HandleRow::default())),
                table_of(|log| log.put(0, &LocksRow::default())),
                table_of(|log| log.put(0, &WriterRow::default())),
                table_of(|log| log.put(0, &MutationRow::default())),
                table_of(|log| log.put(0, &WriteRow::default())),
                table_of(|log| log.put(0, &DeferredRow::default())),
                table_of(|log| log.put(0, &UndoneRow::default())),
                table_of(|log| log.put(0, &TermsRow::default())),
            ] => [1, 2, 3, 4, 5, 6, 7, 8, 9, 10];
    }
}

#[test]
fn a_mount_without_handover_records_nothing() {
    let mut log = HandoverLog::default();
    log.record_write(CALL, &(10..20));
    assert_eq!(log.earlier_write(CALL), None);
}

#[test]
fn the_kernels_references() {
    let references = |steps: &[LogStep]| inherited(steps).get(FILE.0).map(|row: HeldRow| row.references);
    rules! {
        "Each call's reference is counted":
            references(&[HandOut(CALL), HandOut(OTHER_CALL)]) => Some(2);
        "A repeated call's reference is counted once":
            references(&[HandOut(CALL), Succeed, HandOut(CALL)]) => Some(1);
        "The successor is told that it was counted":
            inherited(&[HandOut(CALL)]).record_reference(FILE, CALL) => false;
        "References outside any call are all counted":
            references(&[HandOut(BACKGROUND), HandOut(BACKGROUND)]) => Some(2);
        "Forgotten references are taken off":
            references(&[HandOut(CALL), HandOut(OTHER_CALL), Forget(1)]) => Some(1);
        "An inode leaves the log with its last reference":
            references(&[HandOut(CALL), Forget(1)]) => None;
        "Forgetting too many leaves none":
            references(&[HandOut(CALL), Forget(2)]) => None;
    }
}

#[test]
fn calls_in_progress() {
    rules! {
        "A repeated write learns where its bytes went":
            inherited(&[Write(CALL)]).earlier_write(CALL) => Some(10..20);
        "Another call's write is not this call's":
            inherited(&[Write(OTHER_CALL)]).earlier_write(CALL) => None;
        "A repeated create or unlink learns which file it deferred":
            inherited(&[Defer(CALL)]).earlier_deferred(CALL) => Some(FILE);
        "A repeated call learns that it had an error to report":
            inherited(&[Write(CALL), Fail(CALL)]).has_failed_earlier(CALL) => true;
        "A write alone is no error":
            inherited(&[Write(CALL)]).has_failed_earlier(CALL) => false;
        "An answered call leaves the log":
            inherited(&[Write(CALL), Answer(CALL)]).earlier_write(CALL) => None;
        "Work that no call waits for is not recorded":
            inherited(&[Write(BACKGROUND), Defer(BACKGROUND), Fail(BACKGROUND)]).all::<WriteRow>().unwrap()
            => vec![];
        "A successor's successor finds the same rows":
            inherited(&[Write(CALL), Succeed, Terms(2)]).earlier_write(CALL) => Some(10..20);
    }
}

/// Something that a successor learns of `CALL`, or does for it.
enum CallStep {
    /// The log has a write of the call.
    Expect,
    /// The log has a create of the call, which is sent again.
    RepeatCreate,
    /// The log has a handle that this call opened.
    Opened(CallNumber, u64),
    /// A repeated create succeeds, and hands out this file.
    Created(InodeNumber),
    /// The same, with `OTHER_FILE` as a preallocated inode.
    CreatedWithPreallocated(InodeNumber),
    Refused(Errno),
    Busy,
    Arrive,
    TakeCreate,
    TakeOpened,
    Finish,
    GiveUp,
}

fn create() -> Change {
    Change::Create(Default::default())
}

fn calls(steps: &[CallStep]) -> InterruptedCalls {
    let mut calls = InterruptedCalls::default();
    let kind = discriminant(&create());
    let created = |inode: InodeNumber| Reply { handed_out: inode.0, ..Reply::default() };
    for step in steps {
        match *step {
            Expect => calls.expect(CALL),
            RepeatCreate => {
                calls.note_repeated(RepeatedMutation {
                    call: CALL,
                    kind,
                    reply: std::future::pending().boxed(),
                });
            }
            Opened(call, handle) => calls.note_open(call, handle),
            Created(inode) => calls.keep_outcome(CALL, kind, Ok(created(inode))),
            CreatedWithPreallocated(inode) => {
                calls.keep_outcome(CALL, kind, Ok(Reply { spares: vec![OTHER_FILE.0], ..created(inode) }));
            }
            Refused(errno) => calls.keep_outcome(CALL, kind, Err(Failure::new(errno, "refused"))),
            Busy => calls.keep_outcome(CALL, kind, Err(Failure::try_again(Retry::Busy))),
            Arrive => calls.note_arrival(CALL),
            TakeCreate => _ = calls.take_outcome(CALL, &create()),
            TakeOpened => _ = calls.take_opened(CALL),
            Finish => _ = calls.finish(CALL),
            GiveUp => _ = calls.give_up(),
        }
    }
    calls
}

/// What a repeated call is told of its change.
#[derive(Debug, PartialEq)]
enum Told {
    /// The call must make the change itself.
    Nothing,
    Made(InodeNumber),
    Error(Errno),
}

fn told(steps: &[CallStep], call: CallNumber, change: Change) -> Told {
    match calls(steps).take_outcome(call, &change) {
        None => Told::Nothing,
        Some(Ok(reply)) => Told::Made(reply.handed_out().unwrap()),
        Some(Err(failure)) => Told::Error(failure.errno()),
    }
}

#[test]
fn a_repeated_call_gets_the_first_ones_result() {
    rules! {
        "A mutation that succeeded is not made again":
            told(&[Created(FILE)], CALL, create()) => Told::Made(FILE);
        "A mutation that was refused is not made again":
            told(&[Refused(Errno::EXIST)], CALL, create()) => Told::Error(Errno::EXIST);
        "A refusal after which the call would try again is not its result":
            told(
                &[Busy, Refused(Errno::NOBUFS), Refused(Errno::NOSPC), Refused(Errno::DQUOT)],
                CALL,
                create(),
            ) => Told::Nothing;
        "A call's results come in order, each once":
            told(&[Created(FILE), Created(OTHER_FILE), TakeCreate], CALL, create()) => Told::Made(OTHER_FILE);
        "Another call does not get the result":
            told(&[Created(FILE)], OTHER_CALL, create()) => Told::Nothing;
        "Another kind of change does not get the result":
            told(&[Created(FILE)], CALL, Change::Remove(Default::default())) => Told::Nothing;
        "A call is known to be a repeat until it is answered":
            calls(&[Created(FILE), TakeCreate]).has_mutated(CALL) => true;
        "An answered call is forgotten":
            calls(&[Created(FILE), Finish]).has_mutated(CALL) => false;
        "The references in a result that the call did not take are given back":
            calls(&[CreatedWithPreallocated(FILE), Refused(Errno::EXIST)]).finish(CALL)
            => vec![OTHER_FILE, FILE];
        "The references in a result that the call took are its own":
            calls(&[Created(FILE), TakeCreate]).finish(CALL) => vec![];
        "A repeated open gets the same handle":
            calls(&[Opened(CALL, 3)]).take_opened(CALL) => Some(3);
        "It gets that handle once":
            calls(&[Opened(CALL, 3), TakeOpened]).take_opened(CALL) => None;
        "A handle that no call opened is not given out again":
            calls(&[Opened(BACKGROUND, 3)]).take_opened(BACKGROUND) => None;
    }
}

#[test]
fn waiting_for_the_kernel_to_repeat_its_calls() {
    rules! {
        "A call with no row has not begun": calls(&[Expect]).has_begun(OTHER_CALL) => false;
        "A call that wrote has begun": calls(&[Expect]).has_begun(CALL) => true;
        "A call that sent a mutation has begun": calls(&[RepeatCreate]).has_begun(CALL) => true;
        "A call that opened a handle has begun": calls(&[Opened(CALL, 3)]).has_begun(CALL) => true;
        "Each repeated mutation's reply is waited for": calls(&[RepeatCreate]).take_repeated().len() => 1;
        "A call that never comes again is given up": calls(&[Expect]).give_up() => [CALL].into();
        "A call that has come again is not given up": calls(&[Expect, Arrive]).give_up() => [].into();
        "Nothing has begun once the client has given up":
            calls(&[Expect, Opened(CALL, 3), GiveUp]).has_begun(CALL) => false;
    }
}

/// Something that happens to a predecessor's write leases.
enum LeaseStep {
    Inherit(InodeNumber),
    /// The server asks how long the file is.
    Ask(InodeNumber),
    Returned(InodeNumber),
    NewStream(u8),
    AnswerQueries,
}

fn answerable(steps: &[LeaseStep]) -> Vec<InodeNumber> {
    let mut leases = InheritedLeases::default();
    for step in steps {
        match *step {
            Inherit(inode) => leases.insert(inode),
            Ask(inode) => leases.hold_query(Query { id: 1, inode: inode.0 }),
            Returned(inode) => leases.remove(inode),
            NewStream(shard) => leases.drop_queries_from(shard),
            AnswerQueries => _ = leases.take_answerable(),
        }
    }
    leases.take_answerable().iter().map(Query::inode).collect()
}

#[test]
fn queries_about_inherited_leases() {
    rules! {
        "A query waits, since nobody can say how long the file is":
            answerable(&[Inherit(FILE), Ask(FILE)]) => vec![];
        "A query is answered when its own file's lease has been returned":
            answerable(&[Inherit(FILE), Inherit(OTHER_FILE), Ask(FILE), Ask(OTHER_FILE), Returned(FILE)])
            => vec![FILE];
        "A query is answered once":
            answerable(&[Inherit(FILE), Ask(FILE), Returned(FILE), AnswerQueries]) => vec![];
        "A query means nothing on a new stream":
            answerable(&[Inherit(FILE), Ask(FILE), NewStream(0), Returned(FILE)]) => vec![];
        "Another shard's new stream leaves a query alone":
            answerable(&[Inherit(REMOTE_FILE), Ask(REMOTE_FILE), NewStream(0), Returned(REMOTE_FILE)])
            => vec![REMOTE_FILE];
    }
}

#[test]
fn a_departure_only_moves_forward() {
    let mut departure = Departure::default();
    departure.advance_to(Departure::WritingBack);
    assert_eq!(departure, Departure::WritingBack);
    departure.advance_to(Departure::HoldingWrites);
    departure.advance_to(Departure::WritingBack);
    assert_eq!(departure, Departure::HoldingWrites);
}
