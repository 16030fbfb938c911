//! A real data server, given frames from a client or a journal from its disk. It has real files, which can be sparse.

use std::sync::Arc;

use bytes::Bytes;
use cpfs_data::server::{Help, Request, Server, Settings};
use cpfs_disk::{Directory, Disk, Log, MemoryDisk, Slot};
use cpfs_layout::Role;
use cpfs_net::transport::frame::{FRAME_BYTES, Frames, Outgoing};
use cpfs_proto::data_request::Operation;
use cpfs_proto::journal_entry::Kind;
use cpfs_proto::{
    Absence, BandRun, DataRequest, ErasureCode, Fence, JournalBatch, JournalBlock, JournalEntry,
    JournalLedger, MapStripes, Patch, PatchPiece, Read, ReadSums, Reconstruct, RedoRecord, RedoWrite, Roster,
    SettleRedo, Share, Span, StandIn, SyncFiles, WriteFresh, WriteStamp,
};
use futures::FutureExt;
use prost::Message;
use tempfile::TempDir;

const JOURNAL: &str = "journal";
const SEGMENT: &str = "journal/0000000000000001.log";
const INODE: u64 = 5;

fn scratch() -> (TempDir, Arc<dyn Disk>) {
    let folder = tempfile::tempdir_in("/dev/shm").expect("a scratch directory");
    let directory = Directory::claim(folder.path(), Slot::Data { group: 0, role: 0 }, String::new());
    (folder, directory.expect("a directory").disk)
}

fn open(disk: Arc<dyn Disk>) -> std::io::Result<Server> {
    let role = Role::new(0).expect("a role");
    Server::open(disk, Settings { role, boot: 0, capacity_bytes: None, journal_segment_bytes: 1 << 20 })
}

/// Those that a client may make. An error would stop a real server, so no request may cause one.
fn serve(disk: Arc<dyn Disk>, requests: Vec<Request>) {
    let mut server = open(disk).expect("a server");
    for request in requests {
        server.request(&request, Help::default()).expect("a server that carries on");
        server.finish_batch().expect("a commit");
    }
}

fn requests_in(bytes: &[u8]) -> Vec<Request> {
    let mut frames = Frames::new(bytes, FRAME_BYTES);
    let mut requests = Vec::new();
    while let Ok(Some((DataRequest { id, operation, .. }, payload))) =
        frames.next().now_or_never().expect("no wait")
    {
        let operation = operation.filter(|operation| operation.touched().is_some());
        requests.extend(operation.map(|operation| Request { ticket: id, operation, payload }));
    }
    requests
}

/// A group with the code 2+3, of which two servers are out.
fn degraded_roster() -> Roster {
    let code = Some(ErasureCode { data: 2, parity: 3 });
    let mut roster = Roster { epoch: 2, disks: vec!["disk".to_owned(); 5], code, ..Roster::default() };
    for role in [3, 4] {
        roster.set_absence(role, Some(Absence { role, since: 2, ..Absence::default() }));
    }
    roster
}

pub fn frames(bytes: &[u8]) -> bool {
    let is_accepted = !requests_in(bytes).is_empty();
    if is_accepted {
        for roster in [None, Some(degraded_roster())] {
            let (_folder, disk) = scratch();
            if let Some(roster) = roster {
                open(disk.clone()).and_then(|mut server| server.adopt(roster)).expect("a roster");
            }
            serve(disk.clone(), requests_in(bytes));
            open(disk).expect("a journal that can be replayed");
        }
    }
    is_accepted
}

pub fn frame_examples() -> Vec<Vec<u8>> {
    let inode = INODE;
    let lease_generation = 1;
    let stamp = Some(WriteStamp { inode, lease_generation, end: 100, ..WriteStamp::default() });
    let patch = |zero| {
        Operation::Patch(Patch {
            stamp,
            pieces: vec![PatchPiece { offset: 4090, length: 9 }],
            zero,
            ..Patch::default()
        })
    };
    let pieces = vec![PatchPiece { offset: 4090, length: 9 }];
    let for_absentee = Patch { stamp, pieces, zero: false, for_absentee: true };
    let share = Some(Share { generation: 2, width: 1, position: 0 });
    let runs = vec![BandRun { first: 8, count: 2 }];
    let sole = stamp.map(|stamp| WriteStamp { exclusive: true, ..stamp });
    let writes = vec![RedoWrite { offset: 90, bytes: "kept".into() }];
    let requests = [
        (patch(false), 9),
        (patch(true), 0),
        (Operation::Read(Read { inode, offset: 4000, length: 200, lease_generation }), 0),
        (Operation::ReadSums(ReadSums { inode, first_stripe: 1, stripes: 2, lease_generation }), 0),
        (Operation::MapStripes(MapStripes { inode, first_stripe: 1, lease_generation }), 0),
        (
            Operation::Reconstruct(Reconstruct { inode, runs, role: 1, lease_generation, after_sequence: 1 }),
            0,
        ),
        (Operation::Sync(SyncFiles { inodes: vec![inode], has_fresh: true }), 0),
        (Operation::Fence(Fence { inode, lease_generation: 2, share, end: Some(7) }), 0),
        (
            Operation::WriteFresh(WriteFresh {
                stamp,
                data_offset: 1 << 15,
                data_length: 1 << 15,
                parity_offset: 0,
            }),
            1 << 15,
        ),
        (Operation::StandIn(StandIn { absent_role: 3, patch: Some(for_absentee), is_replay: false }), 9),
        (Operation::KeepRedo(RedoRecord { stamp: sole, number: 1, writes }), 0),
        (Operation::SettleRedo(SettleRedo { stamp: sole, number: 1 }), 0),
    ];
    let frame = |(operation, length): (Operation, usize)| {
        let header = DataRequest { operation: Some(operation), ..DataRequest::default() };
        Outgoing::new(&header, &[Bytes::from(vec![7; length])]).as_ref().concat()
    };
    let frames = requests.map(frame);
    frames.iter().cloned().chain([frames[..7].concat()]).collect()
}

/// The bytes are taken as a log's file, and then as a record with a right checksum, which damage would not have.
pub fn journal(bytes: &[u8]) -> bool {
    let raw = Arc::new(MemoryDisk::default());
    raw.create(SEGMENT).and_then(|file| file.write(0, bytes)).expect("a segment");
    if let Ok((_, records)) = Log::open(raw.clone(), JOURNAL) {
        assert_eq!(Log::open(raw, JOURNAL).expect("a log that was opened before").1, records);
    }
    let (_folder, disk) = scratch();
    Log::open(disk.clone(), JOURNAL).and_then(|(mut log, _)| log.append(bytes)).expect("a record");
    open(disk).and_then(|mut server| server.finish_batch().and(server.condition())).is_ok()
}

pub fn journal_examples() -> Vec<Vec<u8>> {
    let disk = Arc::new(MemoryDisk::default());
    serve(disk.clone(), requests_in(&frame_examples().concat()));
    // Real records are mostly content, where a mutation finds nothing.
    let block =
        JournalBlock { inode: INODE, index: 3, count: 2, content: "short".into(), ..JournalBlock::default() };
    let span = Span { start_high: INODE, start_low: 1, end_high: INODE, end_low: 9 };
    let absence = Some(Absence { role: 0, since: 2, is_back: true, commits: 1 });
    let roster = Roster { epoch: 3, disks: vec!["disk".to_owned(); 5], absence, ..Roster::default() };
    let ledger =
        JournalLedger { roster: Some(roster.clone()), owed: vec![span], collected: 2, missed: Vec::new() };
    let kinds = [
        Kind::Ledger(ledger),
        Kind::Block(block),
        Kind::Missed(span),
        Kind::Rebuilt(span),
        Kind::Roster(roster),
        Kind::Roster(degraded_roster()),
    ];
    let short =
        JournalBatch { entries: kinds.map(|kind| JournalEntry { kind: Some(kind) }).into(), number: 1 };
    Log::open(disk, JOURNAL)
        .expect("a journal")
        .1
        .into_iter()
        .map(Vec::from)
        .chain([short.encode_to_vec()])
        .collect()
}
