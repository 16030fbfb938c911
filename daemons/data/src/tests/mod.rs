//! Five servers on disks that lose power, with the test as their network.
//!
//! Nothing here repairs. The simulation covers what servers ask of their siblings.

mod damage;
mod evening;
mod protocol;
mod redo;
mod store;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use cpfs_disk::{Disk, MemoryDisk};
use cpfs_layout::parity::xor_into;
use cpfs_layout::stripe::{Part, SEGMENT_BYTES, STRIPE_BYTES, StripeMap};
use cpfs_layout::{GroupId, InodeNumber, Role, bands};
use cpfs_proto::data_request::Operation;
use cpfs_proto::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::files::LocalFile;
use crate::server::{Help, Output, Request, Server, Settings};

const INODE: InodeNumber = InodeNumber(0xabc0_0000_0000_0007);
const STRIPES: u64 = 6;
const FILE: usize = (STRIPES * STRIPE_BYTES) as usize;
/// Tickets from here up are deltas: the source's role is added to it.
const DELTAS: u64 = 1 << 40;

/// Something that is on its way to a server.
enum Event {
    Request(Request),
    Delivered { role: Role, sequence: u64 },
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
    level: u32,
}

const LEVELS: [u32; 2] = [1, 2];

fn settings(role: Role) -> Settings {
    Settings { role, boot: 0, capacity_bytes: None, journal_segment_bytes: 1 << 20 }
}

fn open(disk: &Arc<MemoryDisk>, role: Role, level: u32) -> Server {
    let mut server = Server::open(disk.clone(), settings(role)).unwrap();
    server.set_level(level);
    server
}

fn map() -> StripeMap {
    StripeMap::new(INODE, vec![GroupId(0)]).unwrap()
}

impl Group {
    fn new(level: u32) -> Self {
        Self::on(Role::all().map(|_| Arc::default()).collect(), 1, level)
    }

    fn on(disks: Vec<Arc<MemoryDisk>>, generation: u64, level: u32) -> Self {
        let servers = Role::all().zip(&disks).map(|(role, disk)| open(disk, role, level)).collect();
        let queue = Role::all().map(|role| (role, Event::GroupFull(false))).collect();
        let sent_up_to = BTreeMap::new();
        let replies = BTreeMap::new();
        let mut group =
            Self { disks, servers, queue, sent_up_to, replies, last_ticket: 0, generation, level };
        group.run(usize::MAX);
        group
    }

    fn lose_power(self, random: &mut StdRng) -> Self {
        let disks = self.disks.iter().map(|disk| Arc::new(disk.after_power_loss(random))).collect();
        Self::on(disks, self.generation, self.level)
    }

    fn checkpoint(&mut self) {
        for server in &mut self.servers {
            server.empty_journal().unwrap();
        }
    }

    fn run(&mut self, steps: usize) {
        for _ in 0..steps {
            let Some((role, event)) = self.queue.pop_front() else { return };
            let server = &mut self.servers[role.index()];
            let help = Help { is_last_try: true, ..Help::default() };
            match event {
                Event::Request(request) => assert!(server.request(&request, help).unwrap().is_none()),
                Event::Delivered { role, sequence } => server.delivered(role, sequence),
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
            Output::Repair { .. } | Output::Sync { .. } => {}
            Output::SendDeltas { role, deltas } => {
                self.sent_up_to.insert((from, role), deltas.last().unwrap().sequence);
                let operation =
                    Operation::Deltas(Deltas { source_role: from.into(), deltas, ..Deltas::default() });
                let ticket = DELTAS + from.index() as u64;
                self.queue
                    .push_back((role, Event::Request(Request { ticket, operation, payload: Bytes::new() })));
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
        (piece.role, Operation::Patch(Patch { stamp: self.stamp(), pieces, ..Patch::default() }))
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

    /// Reads the whole file, and checks the parity blocks against it.
    #[track_caller]
    fn read_with_parity(&mut self) -> Vec<u8> {
        let content = self.read().unwrap();
        for (stripe, bytes) in (0..).zip(content.chunks(STRIPE_BYTES as usize)) {
            let (_, role, _) = map().parity(stripe);
            let blocks =
                self.servers[role.index()].blocks(INODE, bands::of_stripes(stripe..stripe + 1)).unwrap();
            let mut parity: Vec<u8> = blocks.into_iter().flat_map(Option::unwrap).collect();
            for segment in bytes.chunks(SEGMENT_BYTES as usize) {
                xor_into(&mut parity, segment);
            }
            assert!(parity.iter().all(|byte| *byte == 0), "the parity of stripe {stripe} is wrong");
        }
        content
    }

    /// Flips a byte of a small file, of which the server has only this part.
    fn rot(&mut self, role: Role, part: Part, offset: u64) {
        self.checkpoint();
        let local = if self.level == 1 { LocalFile::Part(INODE, part) } else { LocalFile::Pack(0) };
        let file = self.disks[role.index()].open(&local.name()).unwrap().unwrap();
        file.write(offset, &[!file.read(offset, 1).unwrap()[0]]).unwrap();
    }
}

fn noise(random: &mut StdRng, length: usize) -> Vec<u8> {
    let block: Vec<u8> = (0..length.min(4099)).map(|_| random.random()).collect();
    block.repeat(length.div_ceil(block.len()))[..length].to_vec()
}
