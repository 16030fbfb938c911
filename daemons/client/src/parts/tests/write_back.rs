//! Write leases, and the way of bytes from dirty to durable. Writes in flight are counted from 0.

use std::ops::Range;

use bytes::BytesMut;
use cpfs_layout::{GroupId, InodeNumber};
use cpfs_net::striping::files::new_layout;
use cpfs_proto::{ByteRange, Inode, WriterRow};
use futures::FutureExt;
use rustix::io::Errno;
use tokio::sync::oneshot;

use self::Sent::*;
use self::Step::*;
use super::{
    FILE, KIB, MIB, OTHER_FILE, OTHER_SESSION, REMOTE_FILE, SESSION, errno, in_ms, inode, instantly,
};
use crate::parts::write_back::{DueWrites, Flushed, Lease, Submitted, Waiter, WriteBack, WriteStep, Writer};

const BLOCK: u64 = 4 * KIB;
const STRIPE: u64 = 128 * KIB;
/// Half of this is for writing, and a sync begins unasked at a sixth.
const BUFFER: u64 = 6 * MIB;

/// Something that happens to the current file, which is `FILE` at first.
#[allow(clippy::large_enum_variant)]
enum Step {
    /// Another file becomes the current one.
    On(InodeNumber),
    Open,
    Close,
    Exclusive,
    Shared,
    /// The lease that this record gives is taken up.
    Adopt(Inode),
    /// These bytes are written to a file with two copies.
    Write(Range<u64>),
    Submit,
    SubmitBefore(u64),
    /// The servers take a write. If it is fresh, it then waits for a sync.
    Taken(usize),
    /// Somebody waits until a range is durable.
    Hurry(Range<u64>),
    BeginSync,
    /// The sync that is under way covers the fresh write at this offset, and ends.
    Synced(u64),
    Complete(usize),
    /// An fsync. If it makes a redo record, that is kept.
    Fsync,
    /// All that was written has been put in place, and the records are settled.
    Settle,
    Fail(Errno),
    LoseSession,
    /// A lock is released, and the mapped writes are put off.
    Unlock,
    BeginFlush,
    BeginReturn,
    FinishFlush,
}

/// The part, and the writes that it has submitted.
struct Fixture {
    part: WriteBack,
    file: InodeNumber,
    submitted: Vec<Submitted>,
}

/// The ranges of one write, and its path to the disks.
#[derive(Debug, PartialEq)]
enum Sent {
    Fresh(Range<u64>),
    Journalled(Vec<Range<u64>>),
}

fn after(steps: &[Step]) -> Fixture {
    let mut fixture = Fixture { part: WriteBack::new(BUFFER), file: FILE, submitted: Vec::new() };
    for step in steps {
        fixture.take(step);
    }
    fixture
}

/// The record of an empty file on group 0, on which `SESSION` has an exclusive lease.
fn leased(inode: InodeNumber) -> Inode {
    let layout = Some(new_layout(&[vec![GroupId(0)]]));
    Inode { number: inode.0, layout, writers: vec![SESSION.0], exclusive: true, ..Inode::default() }
}

/// The same for `FILE`, with so many bytes in it.
fn filled(bytes: u64) -> Inode {
    Inode { size: bytes, written_end: bytes, allocated: bytes.next_multiple_of(BLOCK), ..leased(FILE) }
}

impl Fixture {
    fn take(&mut self, step: &Step) {
        let file = self.file;
        match step {
            On(inode) => self.file = *inode,
            Open => _ = self.writer().open(),
            Close => self.writer().close(),
            Exclusive => self.take(&Adopt(leased(file))),
            Shared => self.take(&Adopt(Inode { exclusive: false, ..leased(file) })),
            Adopt(record) => _ = self.part.adopt_lease(record, SESSION).unwrap(),
            Write(range) => {
                let growth = self.lease().growth(range, 2);
                self.lease().note_written(range.end);
                self.part.buffer(
                    file,
                    range.start,
                    BytesMut::zeroed((range.end - range.start) as usize),
                    growth,
                );
            }
            Submit => self.take(&SubmitBefore(u64::MAX)),
            SubmitBefore(offset) => {
                for payload in self.part.take_dirty(file, *offset) {
                    self.part.lease_mut(file).unwrap().submit(payload, |write| {
                        self.submitted.push(write);
                        std::future::pending().boxed().shared()
                    });
                }
            }
            Taken(index) => {
                let write = &self.submitted[*index];
                write.sent.cancel();
                if write.payload.is_fresh() {
                    let range = write.payload.span();
                    self.lease().await_sync(Waiter {
                        range,
                        taken: Vec::new(),
                        outcome: oneshot::channel().0,
                    });
                }
            }
            Hurry(range) => _ = self.awaited_by(range.clone()),
            BeginSync => _ = self.lease().begin_sync(BUFFER).unwrap(),
            Synced(start) => {
                self.lease().note_synced([*start].into_iter());
                self.lease().finish_sync();
            }
            Complete(index) => self.part.complete(&self.submitted[*index]),
            Fsync => _ = self.record(),
            Settle => {
                let position = self.lease().redo_mut().begin_settling();
                self.take(&Submit);
                for write in std::mem::take(&mut self.submitted) {
                    self.part.complete(&write);
                }
                self.lease().redo_mut().note_settled(position);
            }
            Fail(errno) => self.part.fail(file, *errno),
            LoseSession => self.lease().lose(),
            Unlock => _ = self.part.put_off_mapped_writes(file),
            BeginFlush => _ = self.writer().begin_flush(),
            BeginReturn => _ = self.lease().begin_return(0),
            FinishFlush => _ = self.part.finish_flush(file),
        }
    }

    fn writer(&mut self) -> &mut Writer {
        self.part.ensure_writer(self.file)
    }

    fn lease(&mut self) -> &mut Lease {
        self.part.lease_mut(self.file).unwrap()
    }

    /// The ranges of the redo record that an fsync makes, if it makes one.
    fn record(&mut self) -> Option<Vec<(u64, u64)>> {
        let (position, record) = self.lease().begin_record(in_ms(0))?;
        self.lease().redo_mut().note_kept(position);
        Some(
            record
                .writes
                .iter()
                .map(|write| (write.offset, write.offset + write.bytes.len() as u64))
                .collect(),
        )
    }

    /// How many writes in flight must complete before a range is durable.
    fn awaited_by(&mut self, range: Range<u64>) -> usize {
        self.lease().hurry([range].into_iter()).len()
    }

    fn sent(&self) -> Vec<Sent> {
        let payloads = self.submitted.iter().map(|write| &write.payload);
        payloads
            .map(|one| if one.is_fresh() { Fresh(one.span()) } else { Journalled(one.ranges().collect()) })
            .collect()
    }

    /// The sound end that each write states.
    fn sound_ends(&self) -> Vec<u64> {
        self.submitted.iter().map(|write| write.stamp.end).collect()
    }

    /// The writes that a sync begins for, if one is due.
    fn sync(&mut self) -> Option<Vec<Range<u64>>> {
        let round = self.lease().begin_sync(BUFFER)?;
        Some(round.waiters.into_iter().map(|waiter| waiter.range).collect())
    }
}

#[test]
fn leases() {
    let adopt = |steps: &[Step], record| after(steps).part.adopt_lease(&record, SESSION);
    let mut with_outdated_copy =
        Inode { layout: Some(new_layout(&[vec![GroupId(0)], vec![GroupId(1)]])), ..leased(FILE) };
    with_outdated_copy.layout.as_mut().unwrap().copies[0].missing = Some(ByteRange::EVERYTHING);
    rules! {
        "A record that lists the session gives a lease": adopt(&[], leased(FILE)).unwrap() => true;
        "A lease is taken up once": adopt(&[Exclusive], leased(FILE)).unwrap() => false;
        "Another session's lease is not taken up":
            adopt(&[], Inode { writers: vec![OTHER_SESSION.0], ..leased(FILE) }).unwrap() => false;
        "A file of an unknown layout is not written":
            errno(adopt(&[], Inode { layout: None, ..leased(FILE) })) => Some(Errno::IO);
        "A copy that lacks everything is not written":
            after(&[Adopt(with_outdated_copy)]).lease().targets().groups().collect() => vec![GroupId(1)];
        "A sole writer's lease is exclusive": after(&[Exclusive]).lease().is_exclusive() => true;
        "A shared lease is not": after(&[Shared]).lease().is_exclusive() => false;
        "Nothing is written under a lost lease": after(&[Shared, LoseSession]).lease().is_usable() => false;
        "Nor after a failed write": after(&[Shared, Fail(Errno::IO)]).lease().is_usable() => false;
        "Nor under a lease that is being returned":
            after(&[Shared, BeginReturn]).lease().is_usable() => false;
        "A lease that is not usable is not exclusive":
            after(&[Exclusive, BeginReturn]).lease().is_exclusive() => false;
        "Losing a lease stops its writes in flight":
            after(&[Exclusive, Write(0..9), Submit, LoseSession]).submitted[0].lost.is_cancelled() => true;
        "A preallocated inode's idle lease can be kept": after(&[Exclusive]).part.keep_lease(FILE) => true;
        "Not once its flush has begun": after(&[Exclusive, BeginFlush]).part.keep_lease(FILE) => false;
        "Nor if it is shared": after(&[Shared]).part.keep_lease(FILE) => false;
    }
}

#[test]
fn a_lease_is_not_kept_while_another_task_has_the_write_mutex() {
    let mut fixture = after(&[Exclusive]);
    let _guard = fixture.writer().write_mutex().try_lock_owned().unwrap();
    assert!(!fixture.part.keep_lease(FILE));
}

#[test]
fn sizes_and_space() {
    let growth = |steps: &[Step], range| after(steps).lease().growth(&range, 2).allocated_bytes;
    rules! {
        "A file's size has this client's furthest write":
            after(&[Exclusive, Write(90..100), Write(0..10)]).part.size(&leased(FILE)) => 100;
        "A write within the file does not shrink it":
            after(&[Adopt(filled(500)), Write(0..10)]).part.size(&filled(500)) => 500;
        "A record that shows the lease as ended has the true size":
            after(&[Exclusive, Write(0..100)]).part.size(&Inode { writers: vec![], ..filled(40) }) => 40;
        "A write may take every block that it touches":
            growth(&[Exclusive], BLOCK - 1..BLOCK + 1) => 2 * BLOCK;
        "Holes are free": growth(&[Exclusive], MIB..MIB + 1) => BLOCK;
        "A write that goes on from the last does not pay for their common block":
            growth(&[Exclusive, Write(MIB..MIB + 10)], MIB + 10..MIB + 20) => 0;
        "Any other write to a sparse file may need its block":
            growth(&[Exclusive, Write(MIB..MIB + 10)], MIB + 11..MIB + 20) => BLOCK;
        "Overwriting a file with no holes is free": growth(&[Adopt(filled(MIB))], 100..9000) => 0;
        "Each copy counts against the quota":
            after(&[Exclusive]).lease().growth(&(0..1), 2).charged_bytes => 2 * BLOCK;
    }
}

#[test]
fn dividing_dirty_bytes_among_writes() {
    let sent = |lease, ranges: &[Range<u64>]| {
        let writes = ranges.iter().cloned().map(Write);
        after(&Vec::from_iter([lease].into_iter().chain(writes).chain([Submit]))).sent()
    };
    let scattered: Vec<_> = (0..129).map(|block| block * BLOCK..block * BLOCK + 1).collect();
    rules! {
        "Whole stripes go fresh, and a short last stripe is journalled":
            sent(Exclusive, &[0..2 * STRIPE + 9])
            => vec![Fresh(0..2 * STRIPE), Journalled(vec![2 * STRIPE..2 * STRIPE + 9])];
        "A short first stripe is journalled":
            sent(Exclusive, &[9..2 * STRIPE]) => vec![Journalled(vec![9..STRIPE]), Fresh(STRIPE..2 * STRIPE)];
        "Bytes that fill no stripe go in one write":
            sent(Exclusive, &[9..2 * STRIPE - 9]) => vec![Journalled(vec![9..2 * STRIPE - 9])];
        "Small writes join up into whole stripes":
            sent(Exclusive, &[9..STRIPE, 0..9]) => vec![Fresh(0..STRIPE)];
        "A stripe is fresh only past all that was written under earlier leases":
            sent(Adopt(filled(STRIPE + 1)), &[0..3 * STRIPE])
            => vec![Journalled(vec![0..2 * STRIPE]), Fresh(2 * STRIPE..3 * STRIPE)];
        "And only past all that was sent under this one":
            after(&[Exclusive, Write(STRIPE..2 * STRIPE), Submit, Write(0..STRIPE), Submit]).sent()
            => vec![Fresh(STRIPE..2 * STRIPE), Journalled(vec![0..STRIPE])];
        "Under a shared lease everything is journalled":
            sent(Shared, &[0..STRIPE]) => vec![Journalled(vec![0..STRIPE])];
        "A write carries at most 32 stripes":
            sent(Exclusive, &[0..33 * STRIPE])
            => vec![Fresh(0..32 * STRIPE), Fresh(32 * STRIPE..33 * STRIPE)];
        "Runs of less than 32 KiB share a write":
            sent(Exclusive, &[1..32 * KIB, MIB..MIB + 9])
            => vec![Journalled(vec![1..32 * KIB, MIB..MIB + 9])];
        "A longer run goes alone, in its place":
            sent(Exclusive, &[0..9, 32 * KIB..64 * KIB, MIB..MIB + 9])
            => vec![
                Journalled(vec![0..9]), Journalled(vec![32 * KIB..64 * KIB]), Journalled(vec![MIB..MIB + 9]),
            ];
        "No write names a block twice":
            sent(Exclusive, &[0..9, 20..29]) => vec![Journalled(vec![0..9]), Journalled(vec![20..29])];
        "A write has at most 128 runs":
            sent(Exclusive, &scattered)
            => vec![Journalled(scattered[..128].to_vec()), Journalled(scattered[128..].to_vec())];
        "The stripe that is being filled can stay, and still go whole":
            after(&[
                Exclusive, Write(0..STRIPE + 9), SubmitBefore(STRIPE), Write(STRIPE + 9..2 * STRIPE), Submit,
            ]).sent() => vec![Fresh(0..STRIPE), Fresh(STRIPE..2 * STRIPE)];
    }
}

const FIRST_STRIPE: Step = Write(0..STRIPE);
const SECOND_STRIPE: Step = Write(STRIPE..2 * STRIPE);
const TAIL: Step = Write(2 * STRIPE..2 * STRIPE + 9);

#[test]
fn how_far_the_file_is_sound() {
    rules! {
        "A journalled write makes the file sound to its own end":
            after(&[Exclusive, Write(0..9), Submit]).sound_ends() => vec![9];
        "The file stays sound to the end of what earlier leases wrote":
            after(&[Adopt(filled(500)), Write(0..9), Submit]).sound_ends() => vec![500];
        "The file is not sound past a fresh stripe that is not synced":
            after(&[Exclusive, SECOND_STRIPE, TAIL, Submit]).sound_ends() => vec![STRIPE, STRIPE];
        "It is once the stripe is synced":
            after(&[Exclusive, SECOND_STRIPE, Submit, Synced(STRIPE), TAIL, Submit]).sound_ends()
            => vec![STRIPE, 2 * STRIPE + 9];
        "Syncing a later stripe does not make an earlier one sound":
            after(&[Exclusive, FIRST_STRIPE, Submit, SECOND_STRIPE, Submit, Synced(STRIPE), TAIL, Submit])
                .sound_ends() => vec![0, 0, 0];
        "Each write carries its lease's generation, by which the servers fence it":
            after(&[Adopt(Inode { lease_generation: 4, ..leased(FILE) }), TAIL, Submit])
                .submitted[0].stamp.lease_generation => 4;
    }
}

#[test]
fn waiting_for_writes_in_flight() {
    let two_runs = || after(&[Exclusive, Write(0..9), Write(MIB..MIB + 9), Submit]);
    let is_held_back = |steps: &[Step], bytes| after(steps).lease().oldest_untaken_over(bytes).is_some();
    rules! {
        "A range waits for the writes that touch it": two_runs().awaited_by(8..10) => 1;
        "It does not wait for a write whose runs lie on either side": two_runs().awaited_by(9..MIB) => 0;
        "It does not wait for a completed write":
            after(&[Exclusive, TAIL, Submit, Complete(0)]).awaited_by(0..u64::MAX) => 0;
        "Dirty bytes are found by range":
            after(&[Exclusive, Write(5..9)]).lease().is_dirty_in(&(8..20)) => true;
        "A range beside them is clean":
            after(&[Exclusive, Write(5..9)]).lease().is_dirty_in(&(9..20)) => false;
        "A writer that is short of memory waits for the oldest write":
            after(&[Exclusive, SECOND_STRIPE, Submit, Write(0..9), Submit]).lease().oldest_in_flight()
            => Some(STRIPE..2 * STRIPE);
        "A writer is held back while too much is on its way":
            is_held_back(&[Exclusive, FIRST_STRIPE, Submit], STRIPE - 1) => true;
        "It is not held back at the limit": is_held_back(&[Exclusive, FIRST_STRIPE, Submit], STRIPE) => false;
        "What the servers have taken is not on its way, synced or not":
            is_held_back(&[Exclusive, FIRST_STRIPE, Submit, Taken(0)], 0) => false;
    }
}

#[test]
fn syncing_fresh_stripes() {
    const ALL: Step = Hurry(0..u64::MAX);
    let two_stripes = |steps: &[Step]| {
        let mut fixture = after(&[Exclusive, FIRST_STRIPE, Submit, SECOND_STRIPE, Submit]);
        for step in steps {
            fixture.take(step);
        }
        fixture.sync()
    };
    rules! {
        "Fresh stripes wait for more to be synced with":
            after(&[Exclusive, Write(0..MIB), Submit, Taken(0)]).sync() => None;
        "They are synced unasked once they are more than a sixth of the buffer":
            after(&[Exclusive, Write(0..MIB + STRIPE), Submit, Taken(0)]).sync()
            => Some(vec![0..MIB + STRIPE]);
        "They are synced together when somebody waits for one":
            two_stripes(&[Taken(0), Taken(1), Hurry(0..1)]) => Some(vec![0..STRIPE, STRIPE..2 * STRIPE]);
        "The sync waits until all that is wanted has been sent":
            two_stripes(&[Taken(0), ALL]) => None;
        "It does not wait for a later stripe that nobody wants":
            two_stripes(&[Taken(0), Hurry(0..STRIPE)]) => Some(vec![0..STRIPE]);
        "A smaller wish does not cancel a larger one":
            two_stripes(&[ALL, Hurry(0..1), Taken(0)]) => None;
        "Waiting for a range with no write in flight begins no sync":
            two_stripes(&[Taken(0), Taken(1), Hurry(MIB..2 * MIB)]) => None;
        "A wish does not reach the stripes that are sent after it":
            after(&[Exclusive, Write(0..9), Submit, ALL, SECOND_STRIPE, Submit, Taken(1)]).sync() => None;
        "A sync does not wait for a journalled write, which may itself wait for the sync":
            after(&[Exclusive, FIRST_STRIPE, Submit, Write(0..9), Submit, Taken(0), ALL]).sync()
            => Some(vec![0..STRIPE]);
        "One sync is under way at a time":
            two_stripes(&[Taken(0), Hurry(0..1), BeginSync, Taken(1), ALL]) => None;
        "The next begins when it has ended":
            two_stripes(&[Taken(0), Hurry(0..1), BeginSync, Taken(1), ALL, Synced(0)])
            => Some(vec![STRIPE..2 * STRIPE]);
    }
}

#[test]
fn memory() {
    const HALF: Step = Write(0..BUFFER / 2);
    const ONE_MORE: Step = Write(0..1);
    let is_short = |steps: &[Step]| after(steps).part.is_short_of_memory();
    let is_due = |steps: &[Step]| after(steps).part.is_submit_due(FILE);
    rules! {
        "Half of the buffer may be written": is_short(&[Exclusive, HALF]) => false;
        "All files share that half":
            is_short(&[Exclusive, HALF, On(OTHER_FILE), Exclusive, ONE_MORE]) => true;
        "Overwritten bytes count while they are dirty": is_short(&[Exclusive, HALF, ONE_MORE]) => true;
        "They are freed by the next submit": is_short(&[Exclusive, HALF, ONE_MORE, Submit]) => false;
        "Bytes count until they are durable":
            is_short(&[Exclusive, HALF, Submit, Taken(0), ONE_MORE]) => true;
        "A completed write is freed": is_short(&[Exclusive, HALF, Submit, Complete(0), HALF]) => false;
        "A failure frees the dirty bytes": is_short(&[Exclusive, HALF, ONE_MORE, Fail(Errno::IO)]) => false;
        "Less than eight stripes wait for more": is_due(&[Exclusive, Write(1..8 * STRIPE)]) => false;
        "Eight stripes are submitted": is_due(&[Exclusive, Write(0..8 * STRIPE)]) => true;
        "Anything is submitted when memory is short":
            is_due(&[Exclusive, ONE_MORE, On(OTHER_FILE), Exclusive, HALF]) => true;
    }
}

#[test]
fn errors() {
    const FAIL: Step = Fail(Errno::NOSPC);
    rules! {
        "A failure drops the dirty bytes": after(&[Exclusive, TAIL, FAIL, Submit]).sent() => vec![];
        "The server is told of it, so that it verifies the file":
            after(&[Exclusive, FAIL]).lease().begin_return(0).map(|report| report.failed) => Some(true);
        "An error after the last close goes to the next handle":
            after(&[Open, Exclusive, Close, FAIL, FinishFlush]).writer().open() => Some(Errno::NOSPC);
        "It goes to one handle": after(&[Exclusive, FAIL, Open]).writer().open() => None;
        "An error that open handles report is not kept for the next":
            after(&[Open, Exclusive, FAIL]).writer().open() => None;
        "A file with no lease has no write that could fail":
            after(&[Open, Close, FAIL]).writer().open() => None;
    }
}

/// An open file whose lease has had its first fsync, and then these steps.
fn synced(steps: &[Step]) -> Fixture {
    let mut fixture = after(&[Open, Exclusive, Fsync]);
    for step in steps {
        fixture.take(step);
    }
    fixture
}

#[test]
fn redo_records() {
    let layout = Some(new_layout(&[vec![GroupId(0)], vec![GroupId(1)]]));
    rules! {
        "A lease's first fsync makes none": after(&[Exclusive, Write(0..9)]).record() => None;
        "A later one has all that was written since the last":
            synced(&[Write(0..9), Fsync, Write(5..20), Write(30..40), Write(15..25)]).record()
            => Some(vec![(5, 25), (30, 40)]);
        "Many bytes go in place": synced(&[Write(0..STRIPE)]).record() => None;
        "So do a few, while an earlier write is in no record":
            synced(&[Write(0..9), Submit, Write(20..29)]).record() => None;
        "Records begin again once that is safe":
            synced(&[Write(0..STRIPE), Settle, Write(20..29)]).record() => Some(vec![(20, 29)]);
        "A record states how long the file is, and not only how far it goes itself":
            after(&[Adopt(filled(MIB)), Fsync, Write(0..9), Fsync]).lease().redo_stamp().end => MIB;
        "A shared lease has none": after(&[Shared, Fsync, Write(0..9)]).record() => None;
        "Nor has a file with two copies":
            after(&[Adopt(Inode { layout, ..leased(FILE) }), Fsync, Write(0..9)]).record() => None;
        "A stripe that a replay could patch does not go fresh":
            synced(&[Write(0..9), Fsync, Write(9..2 * STRIPE), Submit]).sent()
            => vec![Journalled(vec![Range { start: 0, end: STRIPE }]), Fresh(STRIPE..2 * STRIPE)];
    }
}

#[test]
fn what_a_redo_record_makes_safe() {
    let is_unsafe = |steps: &[Step]| synced(steps).part.row(FILE).has_unsent;
    let error = |steps: &[Step]| synced(steps).writer().open();
    rules! {
        "Dirty bytes that it has are safe": is_unsafe(&[Write(0..9), Fsync]) => false;
        "A later write is not, even in place, while a replay could undo it":
            is_unsafe(&[Write(0..9), Fsync, Write(0..9), Submit, Complete(0)]) => true;
        "It is once the record is settled": is_unsafe(&[Write(0..9), Fsync, Write(0..9), Settle]) => false;
        "A failure loses nothing that a replay brings back": error(&[Write(0..9), Fsync, Close, Fail(Errno::NOSPC)]) => None;
        "It does lose any other write": error(&[Write(0..9), Fsync, Write(0..9), Close, Fail(Errno::NOSPC)]).is_some() => true;
        "The file is not read until that replay": synced(&[Write(0..9), Fsync, Fail(Errno::NOSPC)]).lease().awaits_replay() => true;
        "Records are settled after half a second":
            instantly(|| synced(&[Write(0..9), Fsync]).part.tick(in_ms(500)).steps.remove(0)) => WriteStep::Settle(FILE);
    }
}

#[test]
fn what_a_successor_must_know() {
    let row = |steps: &[Step]| after(steps).part.row(FILE);
    rules! {
        "An open file with no lease needs no row": row(&[Open]) => WriterRow::default();
        "A lease must be given up":
            row(&[Exclusive]) => WriterRow { has_lease: true, ..WriterRow::default() };
        "Dirty bytes would be lost": row(&[Exclusive, TAIL]).has_unsent => true;
        "So would bytes in flight": row(&[Exclusive, FIRST_STRIPE, Submit, Taken(0)]).has_unsent => true;
        "Durable bytes would not": row(&[Exclusive, TAIL, Submit, Complete(0)]).has_unsent => false;
        "Mapped writes that were put off would be lost": row(&[Open, Exclusive, Unlock]).has_unsent => true;
        "An error must still be reported after its lease":
            row(&[Exclusive, Fail(Errno::IO), FinishFlush])
            => WriterRow { has_unreported_error: true, ..WriterRow::default() };
    }
}

#[test]
fn housekeeping() {
    let due = |steps: &[Step], milliseconds| instantly(|| after(steps).part.tick(in_ms(milliseconds)));
    let sync = || WriteStep::Sync(FILE);
    rules! {
        "Nothing is due just after a write": due(&[Open, Exclusive, TAIL], 190) => DueWrites::default();
        "Fresh stripes are synced when no more have come for 200 ms":
            due(&[Open, Exclusive, TAIL], 200).steps => vec![sync()];
        "Bytes may stay dirty for a second": due(&[Open, Exclusive, TAIL], 990).steps => vec![sync()];
        "They are then submitted, before the sync":
            due(&[Open, Exclusive, TAIL], 1000).steps => vec![WriteStep::Submit(FILE), sync()];
        "A clean file has nothing to submit": due(&[Open, Exclusive], 1000).steps => vec![sync()];
        "An open file keeps an idle lease for five seconds":
            due(&[Open, Exclusive], 4990).open_files => vec![];
        "It is then flushed": due(&[Open, Exclusive], 5000).open_files => vec![FILE];
        "A shared lease is kept for two seconds": due(&[Open, Shared], 1990).open_files => vec![];
        "It is then given up, in the hope of an exclusive one":
            due(&[Open, Shared], 2000).open_files => vec![FILE];
        "A failed lease ends at once": due(&[Open, Exclusive, Fail(Errno::IO)], 0).open_files => vec![FILE];
        "A closed file keeps its lease for 500 ms":
            due(&[Open, Exclusive, Close], 490).closed_files => vec![];
        "Closed files are then flushed together":
            due(&[Exclusive, On(OTHER_FILE), Exclusive], 500).closed_files => vec![FILE, OTHER_FILE];
        "A file that is being flushed is left alone":
            due(&[Open, Exclusive, TAIL, BeginFlush], 9000) => DueWrites::default();
    }
}

#[test]
fn recalls() {
    let with = |neighbour, steps: &[Step]| {
        let mut fixture = after(&[Exclusive, On(neighbour), Exclusive]);
        for step in steps {
            fixture.take(step);
        }
        fixture.part.closed_neighbours(FILE)
    };
    rules! {
        "A closed file is flushed with its closed neighbours":
            with(OTHER_FILE, &[]) => Some(vec![FILE, OTHER_FILE]);
        "A file of another bucket is no neighbour": with(inode(8, 0, 20), &[]) => Some(vec![FILE]);
        "An open neighbour keeps its lease": with(OTHER_FILE, &[Open]) => Some(vec![FILE]);
        "So does one with unsent bytes": with(OTHER_FILE, &[TAIL]) => Some(vec![FILE]);
        "So does one that owes mapped writes": with(OTHER_FILE, &[Unlock]) => Some(vec![FILE]);
        "A neighbour is not flushed twice": with(OTHER_FILE, &[BeginFlush]) => Some(vec![FILE]);
        "An open file is flushed alone": with(OTHER_FILE, &[On(FILE), Open]) => None;
        "So is one whose write has failed": with(OTHER_FILE, &[On(FILE), Fail(Errno::IO)]) => None;
    }
}

#[test]
fn flushes() {
    let batches = |steps: &[Step]| {
        let part = after(steps).part;
        part.flush_batches(part.leased_files())
    };
    let on = |inode, groups: [u32; 2]| {
        Adopt(Inode { layout: Some(new_layout(&[groups.map(GroupId).to_vec()])), ..leased(inode) })
    };
    let many: Vec<_> = (1..=513).map(|counter| Adopt(leased(inode(0, 0, counter)))).collect();
    rules! {
        "Files on the same groups are flushed together":
            batches(&[on(FILE, [0, 1]), on(OTHER_FILE, [1, 0])]) => vec![vec![FILE, OTHER_FILE]];
        "A group that is down holds up only its own files":
            batches(&[on(FILE, [0, 1]), on(OTHER_FILE, [0, 2])]) => vec![vec![FILE], vec![OTHER_FILE]];
        "So does a shard":
            batches(&[Exclusive, On(REMOTE_FILE), Exclusive]) => vec![vec![FILE], vec![REMOTE_FILE]];
        "A flush has at most 512 files": batches(&many).iter().map(Vec::len).collect() => vec![512, 1];
        "A file has one flush at a time": after(&[Exclusive, BeginFlush]).writer().begin_flush() => false;
        "It can have another afterwards, even if it had no lease":
            after(&[BeginFlush, FinishFlush]).writer().begin_flush() => true;
        "The server is told the file's end, and the space that the data servers counted":
            after(&[Exclusive, Write(0..9)]).lease().begin_return(77).unwrap().written
                .map(|file| [file.end, file.allocated]) => Some([9, 77]);
        "A lost lease is not returned": after(&[Exclusive, LoseSession]).lease().begin_return(0) => None;
        "A flush ends the lease": after(&[Exclusive, FinishFlush]).part.has_leases() => false;
        "It gives back what the lease's writes took of the quota":
            after(&[Exclusive, Write(0..BLOCK), Write(BLOCK..BLOCK + 1), Submit, Complete(0)])
                .part.finish_flush(FILE)
            => Some(Flushed { charged_bytes: 4 * BLOCK, owes_mapped_writes: false });
    }
}

#[test]
fn mapped_writes_after_an_unlock() {
    let is_put_off = |steps: &[Step]| after(steps).part.put_off_mapped_writes(FILE);
    rules! {
        "A sole writer puts them off": is_put_off(&[Open, Exclusive]) => true;
        "A shared writer cannot": is_put_off(&[Open, Shared]) => false;
        "Nor can a client with no lease, which nobody would recall": is_put_off(&[Open]) => false;
        "Nor can one whose lease is ending": is_put_off(&[Open, Exclusive, BeginFlush]) => false;
        "They are owed when the lease is recalled":
            after(&[Open, Exclusive, Unlock]).writer().take_owed_mapped_writes() => true;
        "Or else when it has ended":
            after(&[Open, Exclusive, Unlock]).part.finish_flush(FILE)
            => Some(Flushed { charged_bytes: 0, owes_mapped_writes: true });
    }
}
