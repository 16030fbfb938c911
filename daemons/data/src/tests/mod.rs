//! Five servers on disks that lose power, with the test as their network.
//!
//! Nothing here repairs. The simulation covers what servers ask of their siblings.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use cpfs_disk::{Disk, MemoryDisk};
use cpfs_layout::parity::xor_into;
use cpfs_layout::stripe::{SEGMENT_BYTES, STRIPE_BYTES, StripeMap};
use cpfs_layout::{GroupId, InodeNumber, Role};
use cpfs_proto::data_request::Operation;
use cpfs_proto::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::server::{Help, Output, Request, Server, Settings};
use crate::storage::file::LocalFile;
use crate::storage::{sidecar, sync_files};

const INODE: InodeNumber = InodeNumber(0xabc0_0000_0000_0007);
const STRIPES: u64 = 6;
const FILE: usize = (STRIPES * STRIPE_BYTES) as usize;
/// Tickets from here up are deltas: the source's role is added to it.
const DELTAS: u64 = 1 << 40;

/// Something that is on its way to a server.
enum Event {
    Request(Request),
    Delivered { role: Role, sequence: u64 },
    Synced { job: u64 },
    GroupFull(bool),
}

/// Five servers, and the events that are on their way to them.
struct Group {
    disks: Vec<Arc<MemoryDisk>>,
    servers: Vec<Server>,
    queue: VecDeque<(Role, Event)>,
    sent_up_to: BTreeMap<(Role, Role), u64>,
    replies: BTreeMap<u64, Result<(DataReply, Bytes), Refusal>>,
    last_ticket: u64,
    generation: u64,
}

fn map() -> StripeMap {
    StripeMap::new(INODE, vec![GroupId(0)]).unwrap()
}

impl Group {
    fn new() -> Self {
        Self::on(Role::all().map(|_| Arc::default()).collect(), 1)
    }

    fn on(disks: Vec<Arc<MemoryDisk>>, generation: u64) -> Self {
        let settings =
            |role| Settings { role, boot: 0, capacity_bytes: None, journal_segment_bytes: 1 << 20 };
        let servers =
            Role::all().zip(&disks).map(|(role, disk)| Server::open(disk.clone(), settings(role)).unwrap());
        let servers = servers.collect();
        let queue = Role::all().map(|role| (role, Event::GroupFull(false))).collect();
        let sent_up_to = BTreeMap::new();
        let replies = BTreeMap::new();
        let mut group = Self { disks, servers, queue, sent_up_to, replies, last_ticket: 0, generation };
        group.run(usize::MAX);
        group
    }

    fn lose_power(self, random: &mut StdRng) -> Self {
        Self::on(
            self.disks.iter().map(|disk| Arc::new(disk.after_power_loss(random))).collect(),
            self.generation,
        )
    }

    fn run(&mut self, steps: usize) {
        for _ in 0..steps {
            let Some((role, event)) = self.queue.pop_front() else { return };
            let server = &mut self.servers[role.index()];
            let help = Help { is_last_try: true, ..Help::default() };
            match event {
                Event::Request(request) => assert!(server.request(&request, help).unwrap().is_none()),
                Event::Delivered { role, sequence } => server.delivered(role, sequence),
                Event::Synced { job } => server.synced(job).unwrap(),
                Event::GroupFull(is_full) => server.group_full = is_full,
            }
            for output in self.servers[role.index()].finish_batch().unwrap() {
                self.route(role, output);
            }
        }
    }

    fn route(&mut self, from: Role, output: Output) {
        match output {
            Output::Reply { ticket, result } if ticket >= DELTAS => {
                result.unwrap();
                let source = Role::new((ticket - DELTAS) as u32).unwrap();
                self.queue.push_back((
                    source,
                    Event::Delivered { role: from, sequence: self.sent_up_to[&(source, from)] },
                ));
            }
            Output::Reply { ticket, result } => {
                let result = result.map(|reply| (reply.0, reply.1.concat().into()));
                self.replies.insert(ticket, result.map_err(|refused| refused.code()));
            }
            Output::Repair { .. } => {}
            Output::SendDeltas { role, deltas } => {
                self.sent_up_to.insert((from, role), deltas.last().unwrap().sequence);
                let operation = Operation::Deltas(Deltas { source_role: from.into(), deltas });
                let ticket = DELTAS + from.index() as u64;
                self.queue
                    .push_back((role, Event::Request(Request { ticket, operation, payload: Bytes::new() })));
            }
            Output::Sync { job, inodes } => {
                sync_files(&(self.disks[from.index()].clone() as _), &inodes).unwrap();
                self.queue.push_back((from, Event::Synced { job }));
            }
        }
    }

    fn submit(&mut self, role: Role, operation: Operation, payload: &[u8]) -> u64 {
        self.last_ticket += 1;
        let payload = Bytes::copy_from_slice(payload);
        self.queue
            .push_back((role, Event::Request(Request { ticket: self.last_ticket, operation, payload })));
        self.last_ticket
    }

    fn call(
        &mut self,
        role: Role,
        operation: Operation,
        payload: &[u8],
    ) -> Result<(DataReply, Bytes), Refusal> {
        let ticket = self.submit(role, operation, payload);
        self.run(usize::MAX);
        self.replies.remove(&ticket).unwrap()
    }

    fn call_all(&mut self, operation: Operation) {
        for role in Role::all() {
            self.call(role, operation.clone(), &[]).unwrap();
        }
    }

    fn stamp(&self) -> Option<WriteStamp> {
        Some(WriteStamp {
            inode: INODE.0,
            lease_generation: self.generation,
            exclusive: true,
            end: 0,
            mtime: None,
        })
    }

    /// A write within one segment.
    fn patch(&self, offset: u64, length: usize) -> (Role, Operation) {
        let piece = map().pieces(offset..offset + 1).next().unwrap();
        let pieces = vec![PatchPiece { offset: piece.offset, length: length as u32 }];
        (
            piece.role,
            Operation::Patch(Patch { stamp: self.stamp(), pieces, zero: false, for_absentee: false }),
        )
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Refusal> {
        let (role, patch) = self.patch(offset, bytes.len());
        self.call(role, patch, bytes).map(drop)
    }

    fn write_fresh_and_sync(&mut self, content: &[u8]) {
        for (stripe, bytes) in (0..).zip(content.chunks(STRIPE_BYTES as usize)) {
            let mut parity = vec![0; SEGMENT_BYTES as usize];
            let pieces: Vec<_> = map().pieces(stripe * STRIPE_BYTES..(stripe + 1) * STRIPE_BYTES).collect();
            for (piece, segment) in pieces.into_iter().zip(bytes.chunks(SEGMENT_BYTES as usize)) {
                xor_into(&mut parity, segment);
                let stamp = self.stamp();
                let data_offset = piece.offset;
                let data_length = segment.len() as u32;
                let write = WriteFresh { stamp, data_offset, data_length, parity_offset: 0 };
                self.call(piece.role, Operation::WriteFresh(write), segment).unwrap();
            }
            let (_, role, parity_offset) = map().parity(stripe);
            let write = WriteFresh { stamp: self.stamp(), parity_offset, ..WriteFresh::default() };
            self.call(role, Operation::WriteFresh(write), &parity).unwrap();
        }
        self.call_all(Operation::Sync(SyncFiles { inodes: vec![INODE.0], has_fresh: true }));
    }

    fn drop_stripes(&mut self, first_stripe: u64, end_stripe: Option<u64>) {
        self.generation += 1;
        let inode = INODE.0;
        let lease_generation = self.generation;
        self.call_all(Operation::DropStripes(DropStripes {
            inode,
            lease_generation,
            first_stripe,
            end_stripe,
            file_size: None,
        }));
    }

    fn read(&mut self) -> Result<Vec<u8>, Refusal> {
        let mut content = Vec::new();
        for piece in map().pieces(0..FILE as u64) {
            let read = Read {
                inode: INODE.0,
                offset: piece.offset,
                length: piece.length as u32,
                lease_generation: u64::MAX,
            };
            content.extend(self.call(piece.role, Operation::Read(read), &[])?.1);
            content.resize((piece.file_offset + piece.length) as usize, 0);
        }
        Ok(content)
    }

    /// Reads the whole file, and checks the bytes of the `.c` files against it.
    #[track_caller]
    fn read_with_parity(&mut self) -> Vec<u8> {
        let content = self.read().unwrap();
        for (stripe, bytes) in (0..).zip(content.chunks(STRIPE_BYTES as usize)) {
            let (_, role, offset) = map().parity(stripe);
            let stored = self.disks[role.index()].open(&LocalFile::Parity.name(INODE)).unwrap();
            let mut parity =
                stored.map_or(Vec::new(), |file| file.read(offset, SEGMENT_BYTES as usize).unwrap());
            parity.resize(SEGMENT_BYTES as usize, 0);
            for segment in bytes.chunks(SEGMENT_BYTES as usize) {
                xor_into(&mut parity, segment);
            }
            assert!(parity.iter().all(|byte| *byte == 0), "the parity of stripe {stripe} is wrong");
        }
        content
    }

    fn rot(&self, role: Role, local: LocalFile, offset: u64) {
        let file = self.disks[role.index()].open(&local.name(INODE)).unwrap().unwrap();
        file.write(offset, &[!file.read(offset, 1).unwrap()[0]]).unwrap();
    }
}

fn noise(random: &mut StdRng, length: usize) -> Vec<u8> {
    let block: Vec<u8> = (0..length.min(4099)).map(|_| random.random()).collect();
    block.repeat(length.div_ceil(block.len()))[..length].to_vec()
}

#[test]
fn a_power_cut_keeps_answered_writes_and_leaves_others_whole_or_absent_with_right_parity() {
    for seed in 0..12 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut group = Group::new();
        let mut expected = noise(&mut random, FILE);
        group.write_fresh_and_sync(&expected);
        for _ in 0..4 {
            let mut writes = Vec::new();
            for segment in (0..STRIPES * 4).filter(|segment| segment % 3 != seed % 3) {
                let start = random.random_range(0..SEGMENT_BYTES);
                let length = random.random_range(1..=SEGMENT_BYTES - start) as usize;
                let offset = segment * SEGMENT_BYTES + start;
                let bytes = noise(&mut random, length);
                let (role, patch) = group.patch(offset, length);
                writes.push((group.submit(role, patch, &bytes), offset as usize, bytes));
            }
            group.run(random.random_range(0..50));
            let answered = std::mem::take(&mut group.replies);
            group = group.lose_power(&mut random);
            let found = group.read_with_parity();
            for (ticket, offset, bytes) in writes {
                if answered.contains_key(&ticket) || found[offset..].starts_with(&bytes) {
                    expected[offset..][..bytes.len()].copy_from_slice(&bytes);
                }
            }
            assert!(found == expected, "seed {seed}");
        }
    }
}

#[test]
fn replay_does_not_put_old_blocks_over_fresh_stripes() {
    let mut random = StdRng::seed_from_u64(0);
    let mut group = Group::new();
    let fresh = noise(&mut random, FILE);
    group.write(5, b"before the truncation").unwrap();
    group.drop_stripes(0, None);
    group.write_fresh_and_sync(&fresh);
    assert!(group.lose_power(&mut random).read_with_parity() == fresh);
}

#[test]
fn dropping_any_run_of_stripes_zeroes_just_those() {
    let content = noise(&mut StdRng::seed_from_u64(0), FILE);
    for (first, end) in
        [(0, Some(1)), (1, Some(4)), (0, Some(5)), (4, Some(6)), (2, None), (5, None), (3, Some(3))]
    {
        let mut group = Group::new();
        let mut expected = content.clone();
        group.write_fresh_and_sync(&content);
        group.drop_stripes(first, end);
        expected[(first * STRIPE_BYTES) as usize..(end.unwrap_or(STRIPES) * STRIPE_BYTES) as usize].fill(0);
        assert!(group.read_with_parity() == expected, "{first}..{end:?}");
    }
}

#[test]
fn checkpoints_bound_the_journal_and_lose_nothing() {
    let mut random = StdRng::seed_from_u64(0);
    let mut group = Group::new();
    let mut expected = vec![0; FILE];
    group.write(STRIPE_BYTES, b"only in the first segment of the log").unwrap();
    expected[STRIPE_BYTES as usize..][..36].copy_from_slice(b"only in the first segment of the log");
    for round in 0..=200 {
        expected[..SEGMENT_BYTES as usize].fill(round);
        group.write(0, &expected[..SEGMENT_BYTES as usize]).unwrap();
    }
    let segments = group.disks[group.patch(0, 1).0.index()].list("journal").unwrap();
    assert!(segments.len() == 1 && *segments[0] > *"0000000000000003.log", "{segments:?}");
    assert!(group.lose_power(&mut random).read_with_parity() == expected);
}

#[test]
fn a_rotten_block_is_neither_served_nor_fed_into_parity() {
    let mut group = Group::new();
    group.write(0, b"data").unwrap();
    group.rot(group.patch(0, 1).0, LocalFile::Data, 2000);
    assert_eq!(group.read(), Err(Refusal::Damaged));
    assert_eq!(group.write(1, b"x"), Err(Refusal::Damaged));
}

#[test]
fn stripes_whose_checksums_cannot_be_read_count_as_data() {
    let mut group = Group::new();
    group.write(0, b"data").unwrap();
    let role = group.patch(0, 1).0;
    let has_data = |group: &mut Group| {
        let request = MapStripes { inode: INODE.0, first_stripe: 0, lease_generation: group.generation };
        group.call(role, Operation::MapStripes(request), &[]).unwrap().0.has_data
    };
    assert_eq!(has_data(&mut group)[..2], [true, false]);
    group.disks[role.index()].spoil(&LocalFile::Sidecar.name(INODE), sidecar::row_offset(0), true);
    assert_eq!(has_data(&mut group)[..2], [true, true]);
}

#[test]
fn rotten_parity_is_not_given_a_right_checksum() {
    let mut group = Group::new();
    let (_, role, _) = map().parity(0);
    group.write(0, b"data").unwrap();
    group.rot(role, LocalFile::Parity, 2000);
    group.write(0, b"more").unwrap();
    let request = ReadSums { inode: INODE.0, first_stripe: 0, stripes: 2, lease_generation: u64::MAX };
    assert_eq!(group.call(role, Operation::ReadSums(request), &[]).unwrap().0.sums.unwrap().damaged, [0]);
}

#[test]
fn a_fence_outlasts_a_power_cut() {
    let mut group = Group::new();
    group.call_all(Operation::Fence(Fence { inode: INODE.0, lease_generation: 2, ..Fence::default() }));
    group = group.lose_power(&mut StdRng::seed_from_u64(0));
    assert_eq!(group.write(0, b"stale"), Err(Refusal::Fenced));
    group.generation = 2;
    assert_eq!(group.write(0, b"current"), Ok(()));
}

#[test]
fn a_full_group_takes_overwrites_but_no_growth() {
    let mut group = Group::new();
    group.write(0, b"data").unwrap();
    group.queue.extend(Role::all().map(|role| (role, Event::GroupFull(true))));
    assert_eq!(group.write(0, b"over"), Ok(()));
    assert_eq!(group.write(8192, b"grow"), Err(Refusal::NoSpace));
}

#[test]
fn requests_with_wild_numbers_are_refused() {
    let mut group = Group::new();
    let role = Role::new(0).unwrap();
    let inode = INODE.0;
    let stamp = group.stamp();
    let patch = |offset, length| {
        Operation::Patch(Patch {
            stamp,
            pieces: vec![PatchPiece { offset, length }],
            zero: true,
            for_absentee: false,
        })
    };
    let gap = Delta { sequence: 9, stamp, pieces: vec![] };
    for operation in [
        Operation::Read(Read { inode, offset: u64::MAX, length: 1, lease_generation: u64::MAX }),
        Operation::Read(Read { inode, offset: 0, length: u32::MAX, lease_generation: u64::MAX }),
        Operation::Read(Read { inode, offset: 0, length: 0, lease_generation: u64::MAX }),
        Operation::ReadSums(ReadSums {
            inode,
            first_stripe: u64::MAX,
            stripes: 1,
            lease_generation: u64::MAX,
        }),
        Operation::WriteFresh(WriteFresh { stamp, data_length: 1, ..WriteFresh::default() }),
        Operation::Deltas(Deltas { source_role: 5, deltas: vec![] }),
        Operation::Deltas(Deltas { source_role: 1, deltas: vec![gap] }),
        Operation::Peek(Peek { inode, runs: vec![BandRun { first: u64::MAX, count: 9 }], caller_role: 1 }),
        Operation::Reconstruct(Reconstruct {
            inode,
            role: 1,
            runs: vec![BandRun::default()],
            ..Default::default()
        }),
        Operation::CheckParity(CheckParity { inode, stripe: u64::MAX, lease_generation: 1 }),
        Operation::Forfeit(Forfeit { files: vec![ForfeitedFile { bytes: u64::MAX, ..Default::default() }] }),
        patch(u64::MAX, 1),
        patch(17 << 40, 1),
        patch(SEGMENT_BYTES - 1, 2),
        patch(0, 0),
    ] {
        assert_eq!(group.call(role, operation.clone(), &[]).err(), Some(Refusal::Invalid), "{operation:?}");
    }
}

#[test]
fn a_rotten_block_does_not_stop_a_truncation_and_stays_unreadable_until_all_of_it_is_written() {
    let mut group = Group::new();
    group.write(0, &[1; 8192]).unwrap();
    let role = group.patch(0, 1).0;
    group.rot(role, LocalFile::Data, 5000);
    let pieces = vec![PatchPiece { offset: 10, length: 6000 }];
    group
        .call(
            role,
            Operation::Patch(Patch { stamp: group.stamp(), pieces, zero: true, for_absentee: false }),
            &[],
        )
        .unwrap();
    let read =
        |offset| Operation::Read(Read { inode: INODE.0, offset, length: 2, lease_generation: u64::MAX });
    assert_eq!(group.call(role, read(9), &[]).unwrap().1, [1, 0][..]);
    assert_eq!(group.call(role, read(5000), &[]).err(), Some(Refusal::Damaged));
    group.write(4096, &[7; 4096]).unwrap();
    assert_eq!(group.call(role, read(5000), &[]).unwrap().1, [7, 7][..]);
}

#[test]
fn a_reader_that_a_truncation_has_overtaken_is_sent_back() {
    let mut group = Group::new();
    group.write(0, b"data").unwrap();
    group.drop_stripes(0, None);
    let read = Read { inode: INODE.0, offset: 0, length: 4, lease_generation: 1 };
    assert_eq!(group.call(group.patch(0, 1).0, Operation::Read(read), &[]).err(), Some(Refusal::Fenced));
}

#[test]
fn a_late_write_does_not_bring_back_a_removed_file() {
    let mut group = Group::new();
    group.call_all(Operation::Remove(RemoveFiles { inodes: vec![INODE.0] }));
    assert_eq!(group.write(0, b"late"), Err(Refusal::Fenced));
}

#[test]
fn restarts_do_not_make_a_disk_look_more_recent() {
    let mut group = Group::new();
    group.write(0, b"data").unwrap();
    let commits = |group: &Group| {
        group.servers.iter().map(|server| server.condition().unwrap().commits).collect::<Vec<_>>()
    };
    let before = commits(&group);
    let group = Group::on(Group::on(group.disks, 1).disks, 1);
    assert!(before.iter().any(|count| *count > 0) && commits(&group) == before);
}

#[test]
fn a_journal_entry_of_a_later_release_is_refused_and_kept() {
    // A batch with one entry: field 1000 alone, and then within a `delivered`.
    for record in [&[0x0a, 3, 0xc2, 0x3e, 0][..], &[0x0a, 5, 0x22, 3, 0xc0, 0x3e, 1]] {
        let disk = Arc::new(MemoryDisk::default());
        cpfs_disk::Log::open(disk.clone(), "journal").unwrap().0.append(record).unwrap();
        let role = Role::new(0).unwrap();
        let settings = Settings { role, boot: 0, capacity_bytes: None, journal_segment_bytes: 1 << 20 };
        let error = Server::open(disk.clone(), settings).err().unwrap();
        assert!(error.to_string().contains("upgrade CPFS"), "{error}");
        assert_eq!(cpfs_disk::Log::open(disk, "journal").unwrap().1, [record]);
    }
}
