//! Which inodes are held, what may be remembered of them, and which are shed.

use std::time::Duration;

use cpfs_layout::InodeNumber;
use cpfs_layout::partitions::Partition;
use cpfs_proto::{FileKind, HeldInode, Inode, Layout, ListedEntry, Listing, Written};
use rustix::io::Errno;

use self::Step::*;
use super::{DIRECTORY, FILE, MIB, OTHER_DIRECTORY, OTHER_FILE, REMOTE_FILE, ROOT, errno, inode, time};
use crate::parts::cache::KnownName::{Absent, Present};
use crate::parts::cache::{Attributes, CachedInode, InodeCache, KnownName, Shed};

/// Something that happens to the cache. Names, listings and partitions are those of `DIRECTORY`.
enum Step {
    Hold(InodeNumber),
    /// So many files are held, from `numbered(0)` on.
    HoldMany(u64),
    Inherit(InodeNumber, u64),
    Found(InodeNumber),
    Release(InodeNumber, u64),
    Gone(InodeNumber),
    /// A reply hands out an inode, with its record and its read lease.
    Leased(Inode),
    /// The same, with no lease.
    Unleased(Inode),
    EndLease(InodeNumber),
    Read(InodeNumber),
    Moved(InodeNumber),
    /// A shard tells of a name.
    Name(u8, &'static str, KnownName),
    /// Shard 0 says that the names "0", "1" and so on are absent.
    ManyNames(usize),
    /// A page of a listing has only the name "a", of `FILE`.
    List {
        complete: bool,
    },
    /// A change is deferred in the directory.
    Anticipate,
    /// A redirect tells of the directory's first split.
    Redirect,
    /// Shard 1 gives its partition's record, with a lease.
    LeasedPartition(Inode),
    EndPartitionLease,
    ForgetPartitions,
    /// So many rounds of housekeeping pass, with the lowest bound: 1024 inodes.
    Rounds(u32),
}

fn after(steps: &[Step]) -> InodeCache {
    let mut cache = InodeCache::new(ROOT, (1, 2));
    for step in steps {
        take(&mut cache, step);
    }
    cache
}

fn take(cache: &mut InodeCache, step: &Step) {
    match step {
        Hold(inode) => cache.hold(*inode),
        HoldMany(count) => {
            for index in 0..*count {
                cache.hold(numbered(index));
            }
        }
        Inherit(inode, references) => cache.inherit(*inode, *references),
        Found(inode) => cache.note_found(*inode),
        Release(inode, references) => _ = cache.release(*inode, *references),
        Gone(inode) => held(cache, *inode).note_gone(),
        Leased(record) => {
            cache.hold(record.number());
            held(cache, record.number()).take_record(record.clone(), true);
        }
        Unleased(record) => {
            cache.hold(record.number());
            held(cache, record.number()).take_record(record.clone(), false);
        }
        EndLease(inode) => held(cache, *inode).end_lease(),
        Read(inode) => held(cache, *inode).note_pages(),
        Moved(inode) => held(cache, *inode).doubt_layout(),
        Name(shard, name, known) => cache.remember_name(*shard, DIRECTORY, name.as_bytes(), *known),
        ManyNames(count) => {
            for name in 0..*count {
                cache.remember_name(0, DIRECTORY, name.to_string().as_bytes(), Absent);
            }
        }
        List { complete } => {
            let entries = vec![ListedEntry { name: "a".into(), inode: FILE.0, ..ListedEntry::default() }];
            cache
                .remember_listing(DIRECTORY, &Listing { entries, complete: *complete, ..Listing::default() });
        }
        Anticipate => held(cache, DIRECTORY).anticipate(|record| record.mtime = Some(time(9))),
        Redirect => held(cache, DIRECTORY).learn_split(Partition::new(0, 1)),
        LeasedPartition(record) => _ = held(cache, DIRECTORY).take_partition(1, record.clone(), true),
        EndPartitionLease => _ = held(cache, DIRECTORY).end_partition_lease(1),
        ForgetPartitions => _ = held(cache, DIRECTORY).forget_partitions(),
        Rounds(count) => {
            for _ in 0..*count {
                cache.tick(0);
            }
        }
    }
}

fn held(cache: &mut InodeCache, inode: InodeNumber) -> &mut CachedInode {
    cache.get_mut(inode).unwrap()
}

fn numbered(index: u64) -> InodeNumber {
    inode(9, 0, 100 + index)
}

fn record(inode: InodeNumber, kind: FileKind) -> Inode {
    Inode { number: inode.0, mode: kind as u32, links: 1, version: 3, ..Inode::default() }
}

fn file() -> Inode {
    record(FILE, FileKind::File)
}

/// `DIRECTORY`, with so many entries.
fn directory(entries: u64) -> Inode {
    Inode { entries, links: 2, parent: ROOT.0, ..record(DIRECTORY, FileKind::Directory) }
}

/// One of the two partitions of `DIRECTORY` after its first split. Each is on the shard of its own number.
fn half(partition: u32) -> Inode {
    Inode { partition, depth: 1, ..directory(5) }
}

#[test]
fn references() {
    let refusal = |steps: &[Step]| errno(after(steps).present(FILE));
    rules! {
        "An inode that is not held gives ESTALE": refusal(&[]) => Some(Errno::STALE);
        "An inode is held while it has a reference":
            refusal(&[Hold(FILE), Hold(FILE), Release(FILE, 1)]) => None;
        "An inode goes with its last reference":
            refusal(&[Hold(FILE), Release(FILE, 1)]) => Some(Errno::STALE);
        "Releasing too many references is releasing all":
            after(&[Hold(FILE)]).release(FILE, 9) => Some(vec![]);
        "Releasing an inode that is not held does nothing": after(&[]).release(FILE, 1) => None;
        "The root never goes": after(&[]).release(ROOT, 1 << 40) => None;
        "An inode that was removed while the client had no session gives ESTALE":
            refusal(&[Hold(FILE), Gone(FILE)]) => Some(Errno::STALE);
        "It is back if the server hands it out again": refusal(&[Hold(FILE), Gone(FILE), Hold(FILE)]) => None;
        "A predecessor's references add up":
            refusal(&[Inherit(FILE, 2), Inherit(FILE, 1), Release(FILE, 2)]) => None;
        "The kernel may have pages of any inherited inode":
            held(&mut after(&[Inherit(FILE, 1)]), FILE).has_pages() => true;
    }
}

#[test]
fn short_numbers() {
    let full_number = |steps: &[Step]| after(steps).full_number(FILE.short());
    rules! {
        "A short number leads to an inode that the caller was given":
            full_number(&[Hold(FILE), Found(FILE)]) => Some(FILE);
        "Or that a predecessor's caller was given": full_number(&[Inherit(FILE, 1)]) => Some(FILE);
        "It does not lead to an inode that only the client holds": full_number(&[Hold(FILE)]) => None;
        "It goes with its inode": full_number(&[Hold(FILE), Found(FILE), Release(FILE, 1)]) => None;
    }
}

#[test]
fn what_is_restated_after_a_failover() {
    let remote = || record(REMOTE_FILE, FileKind::File);
    let restated = |inode: InodeNumber, version| vec![HeldInode { inode: inode.0, version }];
    rules! {
        "A shard is told of its own inodes, with the version that is leased":
            after(&[Leased(file()), Leased(remote())]).held_on(1) => restated(REMOTE_FILE, 3);
        "An inode with no lease has version 0":
            after(&[Leased(remote()), EndLease(REMOTE_FILE)]).held_on(1) => restated(REMOTE_FILE, 0);
        "A record that comes with no lease gives none":
            after(&[Unleased(remote())]).held_on(1) => restated(REMOTE_FILE, 0);
        "An inode that is gone is not restated":
            after(&[Leased(remote()), Gone(REMOTE_FILE)]).held_on(1) => vec![];
        "A partition is restated to its own shard, with its own version":
            after(&[Leased(half(0)), LeasedPartition(Inode { version: 8, ..half(1) })]).held_on(1)
            => restated(DIRECTORY, 8);
        "A partition with no lease has version 0":
            after(&[Leased(half(0)), LeasedPartition(half(1)), EndPartitionLease]).held_on(1)
            => restated(DIRECTORY, 0);
    }
}

#[test]
fn the_size_of_a_file_that_is_being_written() {
    let size = |later: Inode| {
        let earlier = Inode { size: 100, writers: vec![9], lease_generation: 1, ..file() };
        held(&mut after(&[Unleased(earlier), Unleased(later)]), FILE).record().size
    };
    let lagging = || Inode { size: 40, writers: vec![9], lease_generation: 1, ..file() };
    rules! {
        "The file does not seem to shrink while its writers work": size(lagging()) => 100;
        "It can grow": size(Inode { size: 200, ..lagging() }) => 200;
        "It can shrink under another lease": size(Inode { lease_generation: 2, ..lagging() }) => 40;
        "It can shrink once it has no writers": size(Inode { writers: vec![], ..lagging() }) => 40;
    }
}

/// What has become of a read that went by a file's layout.
#[derive(Debug, PartialEq)]
struct Reading {
    is_stopped: bool,
    /// What was fetched before may not be used again.
    is_data_stale: bool,
    /// Another read may begin without asking the server.
    may_begin: bool,
}

#[test]
fn reads_of_a_file_that_moves() {
    let laid_out = |generation| Inode { layout: Some(Layout { generation, ..Layout::default() }), ..file() };
    let reading = |steps: &[Step]| {
        let mut cache = after(&[Leased(laid_out(1))]);
        let version = held(&mut cache, FILE).data_version();
        let moving = held(&mut cache, FILE).watch_layout().unwrap();
        for step in steps {
            take(&mut cache, step);
        }
        let cached = held(&mut cache, FILE);
        Reading {
            is_stopped: moving.is_cancelled(),
            is_data_stale: cached.data_version() != version,
            may_begin: cached.watch_layout().is_some_and(|moving| !moving.is_cancelled()),
        }
    };
    rules! {
        "A record with the same layout leaves reads alone":
            reading(&[Leased(laid_out(1))])
            => Reading { is_stopped: false, is_data_stale: false, may_begin: true };
        "A record with another layout stops them":
            reading(&[Leased(laid_out(2))])
            => Reading { is_stopped: true, is_data_stale: true, may_begin: true };
        "Word of a move stops them, and no more begin":
            reading(&[Moved(FILE)]) => Reading { is_stopped: true, is_data_stale: true, may_begin: false };
        "Reads begin again with the next record":
            reading(&[Moved(FILE), Leased(laid_out(1))]).may_begin => true;
    }
}

fn find(steps: &[Step], shard: u8, name: &str) -> Option<KnownName> {
    after(steps).find_name(shard, DIRECTORY, name.as_bytes())
}

#[test]
fn names() {
    const A: Step = Name(0, "a", Present(FILE));
    let leased = || Leased(directory(5));
    let empty = || Leased(directory(0));
    rules! {
        "A leased directory remembers a name": find(&[leased(), A], 0, "a") => Some(Present(FILE));
        "It remembers that a name is absent":
            find(&[leased(), A, Name(0, "a", Absent)], 0, "a") => Some(Absent);
        "It knows nothing of other names": find(&[leased(), A], 0, "b") => None;
        "A directory with no lease remembers nothing": find(&[Unleased(directory(5)), A], 0, "a") => None;
        "Names go with the lease, and do not come back with the next":
            find(&[leased(), A, EndLease(DIRECTORY), leased()], 0, "a") => None;
        "Names outlast a new record while the lease holds":
            find(&[leased(), A, Leased(Inode { version: 4, ..directory(6) })], 0, "a") => Some(Present(FILE));
        "Every name is absent from an empty directory": find(&[leased(), A, empty()], 0, "a") => Some(Absent);
        "All but the names that it has gained since": find(&[empty(), A], 0, "a") => Some(Present(FILE));
        "A directory remembers 4096 names": find(&[leased(), ManyNames(4096)], 0, "0") => Some(Absent);
        "It starts afresh at the next": find(&[leased(), ManyNames(4097)], 0, "0") => None;
        "Unless the client holds more than half as many inodes":
            find(&[leased(), HoldMany(2047), ManyNames(4097)], 0, "0") => Some(Absent);
        "Absent names take no room where all names are known":
            find(&[empty(), A, ManyNames(5000)], 0, "a") => Some(Present(FILE));
    }
}

#[test]
fn a_directory_that_starts_afresh_does_not_take_its_files_for_absent() {
    let mut cache = after(&[Leased(directory(0))]);
    for name in 0..=4096 {
        cache.remember_name(0, DIRECTORY, name.to_string().as_bytes(), Present(FILE));
    }
    assert_eq!(cache.find_name(0, DIRECTORY, b"0"), None);
}

#[test]
fn listings() {
    const WHOLE: Step = List { complete: true };
    let leased = || Leased(directory(1));
    let has_page = |steps: &[Step]| held(&mut after(steps), DIRECTORY).only_page().is_some();
    rules! {
        "A whole listing gives its names": find(&[leased(), WHOLE], 0, "a") => Some(Present(FILE));
        "Any other name is then absent": find(&[leased(), WHOLE], 0, "b") => Some(Absent);
        "A page that goes on is not whole": find(&[leased(), List { complete: false }], 0, "b") => None;
        "A last page that lacks some entries is not whole":
            find(&[Leased(directory(2)), WHOLE], 0, "b") => None;
        "A page of a directory that has split is not whole":
            find(&[leased(), Redirect, WHOLE], 0, "b") => None;
        "A whole listing is kept": has_page(&[leased(), WHOLE, leased()]) => true;
        "It is not kept without a lease": has_page(&[Unleased(directory(1)), WHOLE]) => false;
        "It goes with the lease": has_page(&[leased(), WHOLE, EndLease(DIRECTORY)]) => false;
        "It goes when the directory changes":
            has_page(&[leased(), WHOLE, Leased(Inode { version: 4, ..directory(1) })]) => false;
        "It goes when a change is deferred": has_page(&[leased(), WHOLE, Anticipate]) => false;
    }
}

#[test]
fn partitions() {
    const UPPER_HASH: u64 = 1 << 63;
    const A: Step = Name(1, "a", Present(FILE));
    let shard = |steps: &[Step], hash| after(steps).shard_of_hash(DIRECTORY, || hash);
    let first = || Leased(half(0));
    let second = || LeasedPartition(half(1));
    let others = |steps: &[Step]| -> Vec<u8> {
        held(&mut after(steps), DIRECTORY).other_partitions().iter().map(|(shard, _)| *shard).collect()
    };
    rules! {
        "Every name is on the directory's shard until it splits":
            shard(&[Leased(directory(5))], UPPER_HASH) => 0;
        "A split gives away the upper half of the hashes": shard(&[first()], UPPER_HASH) => 1;
        "The lower half stays": shard(&[first()], UPPER_HASH - 1) => 0;
        "A redirect tells of a split": shard(&[Hold(DIRECTORY), Redirect], UPPER_HASH) => 1;
        "A partition's record tells of its own splits":
            shard(&[first(), LeasedPartition(Inode { depth: 2, ..half(1) })], u64::MAX) => 3;
        "Splits can be forgotten, for a restore to before them":
            shard(&[first(), second(), ForgetPartitions], UPPER_HASH) => 0;
        "A partition remembers names under its own lease":
            find(&[first(), second(), A, EndLease(DIRECTORY)], 1, "a") => Some(Present(FILE));
        "Its names go with that lease":
            find(&[first(), second(), A, EndPartitionLease, second()], 1, "a") => None;
        "A record with no lease ends the partition's lease":
            held(&mut after(&[first(), second()]), DIRECTORY).take_partition(1, half(1), false) => true;
        "A directory is held on a shard once that has given a record":
            after(&[first(), second()]).is_held_on(DIRECTORY, 1) => true;
        "Knowing of a partition is not holding it": after(&[first()]).is_held_on(DIRECTORY, 1) => false;
        "Each shard with a partition is told when the directory goes":
            after(&[first(), second()]).release(DIRECTORY, 1) => Some(vec![1]);
        "The partitions to add up are found by following the records":
            others(&[first(), LeasedPartition(Inode { depth: 2, ..half(1) })]) => vec![1, 3];
        "A split that the first record lacks is not counted, or entries would count twice":
            others(&[Leased(directory(5)), Redirect, second()]) => vec![];
        "A removed directory has no other partitions":
            others(&[Leased(Inode { links: 0, ..half(0) })]) => vec![];
    }
}

/// What `stat` shows. Shard 0's lease has 15 seconds left, and any other's has 5.
fn stat_with(steps: &[Step], inode: InodeNumber, written: Option<Written>, is_mapped: bool) -> Attributes {
    let lease_left = |shard| Duration::from_secs(if shard == 0 { 15 } else { 5 });
    Attributes::of(held(&mut after(steps), inode), written, || is_mapped, lease_left)
}

#[test]
fn attributes() {
    let stat = |steps: &[Step], inode| stat_with(steps, inode, None, false);
    let own_write = Some(Written { end: 9000, mtime: Some(time(7)), allocated: 12_288 });
    let written = || stat_with(&[Unleased(file())], FILE, own_write, false);
    let all_hole = || Leased(Inode { size: 100, ..file() });
    let first = || Leased(Inode { links: 3, mtime: Some(time(5)), ctime: Some(time(5)), ..half(0) });
    let second =
        || LeasedPartition(Inode { links: 4, mtime: Some(time(8)), ctime: Some(time(2)), ..half(1) });
    rules! {
        "The kernel keeps attributes for as long as the session's lease":
            stat(&[Leased(file())], FILE).lifetime.as_secs() => 15;
        "That is the lease of the inode's own shard":
            stat(&[Leased(record(REMOTE_FILE, FileKind::File))], REMOTE_FILE).lifetime.as_secs() => 5;
        "It keeps none without a read lease": stat(&[Unleased(file())], FILE).lifetime => Duration::ZERO;
        "The size has this client's writes": written().size => 9000;
        "So has the space": written().allocated => 12_288;
        "So have mtime and ctime": [written().mtime, written().ctime] => [time(7), time(7)];
        "A file that is all hole has no blocks": stat(&[all_hole()], FILE).allocated => 0;
        "It has one if a mapping may have stored to it":
            stat_with(&[all_hole()], FILE, None, true).allocated => 4096;
        "The kernel does not keep that guess": stat(&[all_hole()], FILE).lifetime => Duration::ZERO;
        "An empty file has no blocks, mapped or not":
            stat_with(&[Leased(file())], FILE, None, true).allocated => 0;
        "A directory's links count each partition's subdirectories":
            stat(&[first(), second()], DIRECTORY).links => 5;
        "Its mtime is the latest of any partition": stat(&[first(), second()], DIRECTORY).mtime => time(8);
        "So is its ctime": stat(&[first(), second()], DIRECTORY).ctime => time(5);
        "Its attributes last for the shortest of the partitions' leases":
            stat(&[first(), second()], DIRECTORY).lifetime.as_secs() => 5;
        "They are not kept while a partition has no lease":
            stat(&[first(), second(), EndPartitionLease], DIRECTORY).lifetime => Duration::ZERO;
        "Nor while a partition has not been read": stat(&[first()], DIRECTORY).lifetime => Duration::ZERO;
    }
}

#[test]
fn paths_through_a_stale_name() {
    let child = || Leased(Inode { parent: DIRECTORY.0, ..record(OTHER_DIRECTORY, FileKind::Directory) });
    let tree = || {
        let link = Leased(record(OTHER_FILE, FileKind::Symlink));
        after(&[
            Leased(record(ROOT, FileKind::Directory)),
            Leased(directory(1)),
            child(),
            Leased(file()),
            link,
        ])
    };
    let in_a_loop = Leased(Inode { parent: OTHER_DIRECTORY.0, ..directory(1) });
    rules! {
        "A path to a directory passes through its ancestors":
            tree().may_lead_to(ROOT, OTHER_DIRECTORY) => true;
        "It passes through no other directory": tree().may_lead_to(OTHER_DIRECTORY, DIRECTORY) => false;
        "A path to a file may pass through any directory": tree().may_lead_to(OTHER_DIRECTORY, FILE) => true;
        "A symbolic link may lead anywhere": tree().may_lead_to(OTHER_FILE, DIRECTORY) => true;
        "A file leads nowhere": tree().may_lead_to(FILE, DIRECTORY) => false;
        "Nor does an inode that is not held": tree().may_lead_to(REMOTE_FILE, FILE) => false;
        "The search ends though the records form a loop":
            after(&[Leased(record(ROOT, FileKind::Directory)), in_a_loop, child()])
                .may_lead_to(ROOT, DIRECTORY) => false;
    }
}

#[test]
fn the_bound_on_memory() {
    const BEFORE_CHECK: Step = Rounds(4);
    let shed = |steps: &[Step]| after(steps).tick(0).map_or_else(Vec::new, |shed| shed.inodes);
    let passes = |steps: &[Step]| {
        let mut cache = after(steps);
        Vec::from_iter((1..=100).filter(|_| cache.tick(0).is_some()))
    };
    let leased = || Leased(directory(5));
    rules! {
        "1024 inodes, the root among them, are within the lowest bound":
            shed(&[HoldMany(1023), BEFORE_CHECK]) => vec![];
        "The bound is one inode for each KiB of the buffer":
            after(&[HoldMany(2047), BEFORE_CHECK]).tick(2 * MIB) => None;
        "Past the bound, shedding is urgent":
            after(&[HoldMany(2048), BEFORE_CHECK]).tick(2 * MIB).map(|shed| shed.is_urgent) => Some(true);
        "The excess is shed, and an eighth of the bound too":
            shed(&[HoldMany(1024), BEFORE_CHECK]).len() => 1 + 128;
        "The least lately used are shed, the newest of them first":
            shed(&[HoldMany(1024), BEFORE_CHECK, Found(ROOT), Found(numbered(0))])
            => (1..=129).rev().map(numbered).collect();
        "Directories go last, after what is in them":
            shed(&[Leased(record(inode(0, 0, 5000), FileKind::Directory)), HoldMany(1024), BEFORE_CHECK])
                .pop() => Some(inode(0, 0, 5000));
        "An inode that the kernel has kept is not the first choice again":
            shed(&[HoldMany(1024), Rounds(5), BEFORE_CHECK]).contains(&numbered(0)) => false;
        "Passes grow rarer while they free nothing":
            passes(&[HoldMany(2000)]) => vec![5, 10, 20, 40, 80];
        "Four names weigh as much as an inode":
            shed(&[leased(), ManyNames(4 * 1023), BEFORE_CHECK]) => vec![ROOT, DIRECTORY];
        "Fewer names are within the bound":
            shed(&[leased(), ManyNames(4 * 1023 - 1), BEFORE_CHECK]) => vec![];
        "Names that have gone weigh nothing":
            shed(&[leased(), ManyNames(4 * 1023), EndLease(DIRECTORY), BEFORE_CHECK]) => vec![];
        "A shed directory's names are dropped at once":
            find(&[leased(), ManyNames(4 * 1023), Rounds(5)], 0, "0") => None;
    }
}

#[test]
fn idle_inodes() {
    const TEN_MINUTES: Step = Rounds(5999);
    let shed = |inodes| Some(Shed { inodes, is_urgent: false });
    rules! {
        "An inode is shed after ten idle minutes":
            after(&[Hold(FILE), TEN_MINUTES]).tick(0) => shed(vec![FILE, ROOT]);
        "A lookup starts its ten minutes again":
            after(&[Hold(FILE), Rounds(1), Found(FILE), Rounds(5998)]).tick(0) => shed(vec![ROOT]);
        "A file that has been read stays, for the sake of its pages":
            after(&[Hold(FILE), Read(FILE), TEN_MINUTES]).tick(0) => shed(vec![ROOT]);
        "Idle inodes are looked for only once a minute":
            after(&[Hold(FILE), TEN_MINUTES, Rounds(5)]).tick(0) => None;
    }
}
