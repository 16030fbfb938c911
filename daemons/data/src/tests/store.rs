//! One store beside a plain map of its blocks, through crashes, full disks and the conversion to format 2.

use std::collections::BTreeSet;
use std::ops::Range;

use cpfs_disk::Fault;
use cpfs_layout::Code;
use cpfs_layout::bands::FILE_BANDS;
use cpfs_layout::checksum::BLOCK_BYTES;

use super::*;
use crate::objects::{BLOCK, BlockMap, Content, Geometry, Membership};
use crate::storage::{Blocked, FreshPart, JobKind, Store};

const OBJECTS: [InodeNumber; 5] = [
    InodeNumber(1),
    InodeNumber(2),
    InodeNumber(0xabc << 52),
    InodeNumber(0xabc << 52 | 9),
    InodeNumber(u64::MAX),
];
/// Where the random changes fall: a small file, across two cells, and far out.
const REGIONS: [Range<u64>; 3] = [0..48, 96..160, 40_000..40_064];

fn role() -> Role {
    Role::new(2).unwrap()
}

/// A block's fill, or `None` for one that is poisoned. A hole is absent.
type Model = BTreeMap<(InodeNumber, u64), Option<u8>>;

pub(super) struct Bench {
    pub disk: Arc<MemoryDisk>,
    pub server: Server,
    pub level: u32,
    pub model: Model,
    pub random: StdRng,
}

impl Bench {
    pub fn new(level: u32, seed: u64) -> Self {
        let disk = Arc::new(MemoryDisk::default());
        let server = Self::open(&disk, level).unwrap();
        Self { disk, server, level, model: Model::new(), random: StdRng::seed_from_u64(seed) }
    }

    /// Its segments are small, so that a conversion takes many steps and stops inside objects.
    pub fn open(disk: &Arc<MemoryDisk>, level: u32) -> std::io::Result<Server> {
        let mut server =
            Server::open(disk.clone(), Settings { journal_segment_bytes: 20_000, ..settings(role()) })?;
        server.set_level(level);
        Ok(server)
    }

    pub fn store<T>(&mut self, mut step: impl FnMut(&mut Store) -> Result<T, Blocked>) -> T {
        self.server.wait_for(|server| step(server.store_mut())).unwrap()
    }

    /// It waits for no more than it must, so that a checkpoint or a conversion is often left half done.
    pub fn make_durable(&mut self) {
        let durability = self.server.store_mut().after_any_change();
        self.store(|store| if store.has_reached(durability) { Ok(()) } else { Err(Blocked) });
    }

    pub fn lose_power(&mut self) {
        self.disk = Arc::new(self.disk.after_power_loss(&mut self.random));
        self.server = Self::open(&self.disk, self.level).unwrap();
    }

    pub fn rest(&mut self) {
        for _ in 0..30 {
            self.server.tidy().unwrap();
        }
    }

    pub fn write(&mut self, object: InodeNumber, bands: Range<u64>) {
        let mut blocks = BlockMap::new();
        for band in bands {
            let fill = if self.random.random_ratio(1, 8) { 0 } else { self.random.random_range(1..=255) };
            blocks.insert(band, Some(vec![fill; BLOCK_BYTES]));
            match fill {
                0 => self.model.remove(&(object, band)),
                _ => self.model.insert((object, band), Some(fill)),
            };
        }
        self.server.store_mut().stage(object, &blocks, FileState::default(), 0);
    }

    fn write_fresh(&mut self, object: InodeNumber, stripe: u64) {
        let bands = bands::of_stripes(stripe..stripe + 1);
        let (_, part, bytes) = Geometry::of(object, Membership { code: Code::DEFAULT, role: role() })
            .segments(bands.clone())
            .next()
            .unwrap();
        let fill = self.random.random_range(1..=255);
        let fresh = FreshPart { part, offset: bytes.start, bytes: vec![fill; SEGMENT_BYTES as usize].into() };
        self.store(|store| store.write_fresh(object, vec![fresh.clone()], FileState::default()));
        self.store(|store| store.read(object, std::slice::from_ref(&bands)));
        self.server.store_mut().sync([object].into_iter());
        for job in self.server.take_jobs() {
            self.server.finish_job(job.run()).unwrap();
        }
        self.model.extend(bands.map(|band| ((object, band), Some(fill))));
    }

    fn drop_bands(&mut self, object: InodeNumber, bands: Range<u64>) {
        self.model.retain(|(own, band), _| *own != object || !bands.contains(band));
        self.server.store_mut().blank(object, bands, Content::Hole);
    }

    pub fn remove(&mut self, object: InodeNumber) {
        self.model.retain(|(own, _), _| *own != object);
        self.server.store_mut().remove(object);
    }

    fn change_at_random(&mut self) {
        let object = OBJECTS[self.random.random_range(0..OBJECTS.len())];
        let region = REGIONS[[0, 0, 0, 1, 2][self.random.random_range(0..5)]].clone();
        let start = self.random.random_range(region.clone());
        let bands = start..region.end.min(start + self.random.random_range(1..14));
        match self.random.random_range(0..16) {
            0 => self.remove(object),
            1 => self.drop_bands(object, start..FILE_BANDS),
            2 => self.drop_bands(object, bands),
            3 => {
                self.model.extend(bands.clone().map(|band| ((object, band), None)));
                self.server.store_mut().blank(object, bands, Content::Poisoned);
            }
            4..7 => self.write_fresh(object, start / 8),
            _ => self.write(object, bands),
        }
    }

    #[track_caller]
    pub fn check(&mut self) {
        let listing = self.store(|store| store.list(&[bands::EVERYTHING].into_iter().collect()));
        assert!(!listing.is_cut_short());
        for object in OBJECTS {
            let own: BTreeMap<_, _> = self
                .model
                .iter()
                .filter(|((own, _), _)| *own == object)
                .map(|((_, band), fill)| (*band, *fill))
                .collect();
            for region in REGIONS {
                for (band, block) in region.clone().zip(self.server.blocks(object, region).unwrap()) {
                    let expected =
                        own.get(&band).copied().unwrap_or(Some(0)).map(|fill| vec![fill; BLOCK_BYTES]);
                    assert!(block == expected, "band {band} of {object}: {:?}", block.map(|block| block[0]));
                }
            }
            let usage = self.store(|store| store.usage(object, 0..0));
            assert_eq!(usage.blocks(), own.values().flatten().count() as u64, "the usage of {object}");
            let from = self.random.random_range(0..170);
            let next = self.store(|store| store.next_data(object, from)).map(|extent| extent.bands.start);
            assert_eq!(
                next,
                own.range(from..).next().map(|(band, _)| *band),
                "the data of {object} from {from}"
            );
            let runs = listing.objects.get(&object).map(|listed| listed.runs.clone()).unwrap_or_default();
            assert!(
                own.keys().all(|band| runs.iter().any(|run| run.contains(band))),
                "{object} is not all listed"
            );
        }
    }

    /// The names of the files that hold blocks, and the space that they take.
    pub fn block_files(&self) -> (BTreeSet<String>, u64) {
        let folders =
            self.disk.list("").unwrap().into_iter().filter(|name| name.len() == 3 || name == "packs");
        let list = |folder: String| {
            self.disk.list(&folder).unwrap().into_iter().map(move |name| format!("{folder}/{name}"))
        };
        let names: BTreeSet<_> = folders.flat_map(list).collect();
        let bytes =
            names.iter().map(|name| self.disk.open(name).unwrap().unwrap().allocated_bytes().unwrap()).sum();
        (names, bytes)
    }
}

#[test]
fn a_store_agrees_with_a_map_through_power_cuts_and_the_conversion() {
    for seed in 0..if std::env::var_os("CPFS_SOAK").is_some() { 2000 } else { 40 } {
        let mut bench = Bench::new(1, seed);
        let upgrade_round = [0, 15, 15, 99][seed as usize % 4];
        for round in 0..30 {
            if round == upgrade_round {
                bench.level = 2;
                bench.server.set_level(2);
            }
            for _ in 0..bench.random.random_range(1..5) {
                bench.change_at_random();
            }
            bench.check();
            bench.make_durable();
            if bench.random.random_ratio(1, 3) {
                // The power fails somewhere in a checkpoint.
                bench.disk.fail_after(bench.random.random_range(0..40), Fault::Halt);
                bench.server.empty_journal().ok();
                bench.lose_power();
                bench.check();
            }
        }
        bench.lose_power();
        bench.rest();
        bench.check();
        let (names, bytes) = bench.block_files();
        if bench.level == 2 {
            assert!(
                !bench.server.store().is_converting() && !names.iter().any(|name| name.ends_with(".s")),
                "{names:?}"
            );
            let least = bench.model.values().flatten().count() as u64 * BLOCK;
            assert!(
                bytes >= least && bytes <= least + 32 * BLOCK,
                "{bytes} bytes hold {least}, with seed {seed}"
            );
        }

        for object in OBJECTS {
            bench.remove(object);
        }
        bench.rest();
        assert_eq!(bench.block_files(), (BTreeSet::new(), 0), "seed {seed}");
    }
}

#[test]
fn small_objects_share_a_pack_and_one_that_grows_moves_out() {
    let mut bench = Bench::new(2, 0);
    for object in OBJECTS {
        bench.write(object, 0..20);
    }
    bench.rest();
    assert_eq!(Vec::from_iter(bench.block_files().0), [LocalFile::Pack(0).name()]);
    bench.write(OBJECTS[0], 20..48);
    bench.rest();
    bench.check();
    let (names, bytes) = bench.block_files();
    assert!(names.contains(&LocalFile::Part(OBJECTS[0], Part::Data).name()), "{names:?}");
    assert_eq!(bytes, bench.model.len() as u64 * BLOCK);
}

#[test]
fn poison_and_holes_of_any_length_take_no_space() {
    let mut bench = Bench::new(2, 0);
    bench.server.store_mut().blank(OBJECTS[0], 0..FILE_BANDS, Content::Poisoned);
    bench.rest();
    bench.write(OBJECTS[0], 1 << 30..(1 << 30) + 1);
    bench.server.store_mut().blank(OBJECTS[0], 5..1 << 20, Content::Hole);
    bench.rest();
    assert!(bench.server.store().space().used_bytes < 10 * BLOCK);
    let is_poisoned =
        |bench: &mut Bench, band| bench.server.blocks(OBJECTS[0], band..band + 1).unwrap() == [None];
    let bands = [4, 5, (1 << 20) - 1, 1 << 20, 1 << 30, (1 << 30) + 1, FILE_BANDS - 1];
    assert_eq!(
        bands.map(|band| is_poisoned(&mut bench, band)),
        [true, false, false, true, false, true, true]
    );
}

#[test]
fn a_disk_that_another_program_has_filled_takes_overwrites_and_deletions_and_restarts() {
    for (bytes, files) in [(0, 0), (0, 1 << 20), (1 << 30, 0)] {
        let mut bench = Bench::new(2, 0);
        for object in OBJECTS {
            bench.write(object, 0..if object == OBJECTS[0] { 48 } else { 9 });
        }
        bench.rest();
        bench.disk.leave_free(bytes, files);
        bench.lose_power();
        for round in 0..20 {
            bench.write(OBJECTS[round % 2], 0..9);
            bench.server.empty_journal().unwrap();
        }
        bench.drop_bands(OBJECTS[0], 8..FILE_BANDS);
        bench.remove(OBJECTS[2]);
        bench.rest();
        bench.lose_power();
        bench.check();
        assert!(!bench.server.is_out_of_room());
    }
}

#[test]
fn with_no_room_at_all_a_store_waits_and_goes_on_when_there_is_some() {
    for level in LEVELS {
        let mut bench = Bench::new(level, 0);
        bench.write(OBJECTS[0], 0..9);
        bench.rest();
        bench.disk.set_full(true);
        bench.write(OBJECTS[1], 0..40);
        bench.rest();
        assert!(bench.server.is_out_of_room() && !bench.server.condition().unwrap().problem.is_empty());
        bench.check();
        bench.disk.heal();
        bench.rest();
        assert!(!bench.server.is_out_of_room());
        bench.lose_power();
        bench.check();
    }
}

#[test]
fn a_conversion_needs_no_more_room_than_the_reserve_and_gives_room_back() {
    let mut bench = Bench::new(1, 0);
    for number in 100..900 {
        bench.write(InodeNumber(number), 0..1);
    }
    bench.rest();
    let (_, before) = bench.block_files();
    bench.disk.leave_free(33 << 20, 20);
    bench.server.set_level(2);
    bench.rest();
    let (names, after) = bench.block_files();
    assert!(
        !bench.server.store().is_converting() && names.len() == 1 && after <= before / 2,
        "{after} of {before}"
    );
    for number in 100..900 {
        let fill = bench.model.get(&(InodeNumber(number), 0)).copied().flatten().unwrap_or(0);
        assert!(bench.server.blocks(InodeNumber(number), 0..1).unwrap() == [Some(vec![fill; BLOCK_BYTES])]);
    }
}

#[test]
fn after_a_checkpoint_has_found_no_room_a_deletion_makes_some_and_leaves_no_file() {
    let mut bench = Bench::new(2, 0);
    bench.write(OBJECTS[0], 0..9);
    bench.rest();
    let before = bench.block_files();
    // The journal takes more than half of the ballast, and the checkpoint needs as much again.
    bench.disk.leave_free(0, 1 << 20);
    bench.write(OBJECTS[1], 0..6000);
    bench.rest();
    assert!(bench.server.is_out_of_room());
    bench.remove(OBJECTS[1]);
    bench.rest();
    assert!(!bench.server.is_out_of_room());
    assert_eq!(bench.block_files(), before);
    bench.lose_power();
    bench.check();
}

#[test]
fn a_checkpoint_that_was_asked_for_is_made_though_one_has_failed_meanwhile() {
    let mut bench = Bench::new(2, 0);
    bench.rest();
    bench.disk.leave_free(0, 1 << 20);
    bench.write(OBJECTS[1], 0..6000);
    // This begins a checkpoint, which will find no room.
    let jobs = bench.server.take_jobs();
    for job in jobs {
        bench.server.finish_job(job.run()).unwrap();
    }
    let jobs = bench.server.take_jobs();
    let awaited = bench.server.store_mut().after_checkpoint();
    for job in jobs {
        bench.server.finish_job(job.run()).unwrap();
    }
    bench.rest();
    assert!(bench.server.is_out_of_room());
    bench.server.store_mut().after_checkpoint();
    bench.disk.heal();
    bench.rest();
    bench.rest();
    assert!(bench.server.store().has_reached(awaited));
}

#[test]
fn a_conversion_leaves_alone_a_direct_write_over_what_was_poisoned() {
    let mut bench = Bench::new(1, 0);
    bench.write(OBJECTS[0], 0..48);
    bench.server.store_mut().blank(OBJECTS[0], 48..56, Content::Poisoned);
    bench.rest();
    bench.server = Server::open(bench.disk.clone(), settings(role())).unwrap();
    bench.rest();
    bench.server.set_level(2);
    let mut held = Vec::new();
    for _ in 0..10 {
        for job in bench.server.take_jobs() {
            match job.kind {
                JobKind::Background => held.push(job),
                _ => bench.server.finish_job(job.run()).unwrap(),
            }
        }
    }
    bench.write_fresh(OBJECTS[0], 6);
    for job in held {
        bench.server.finish_job(job.run()).unwrap();
    }
    bench.rest();
    bench.check();
}
