//! A tree beside a plain map, through random updates and damage.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use cpfs_disk::{Disk, MemoryDisk, Reserve};
use cpfs_proto::Run;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::files::{INDEX_COPIES, LocalFiles, Patience, Writer};

const KEYS: Key = 6000;

struct Fixture {
    disk: Arc<MemoryDisk>,
    files: Arc<LocalFiles>,
    tree: Tree,
    model: BTreeMap<Key, Entry>,
    end: u64,
    free: Vec<Run>,
    random: StdRng,
}

impl Fixture {
    fn new(seed: u64) -> Self {
        let disk = Arc::new(MemoryDisk::default());
        let files = Arc::new(LocalFiles::new(disk.clone(), Reserve::new(disk.clone(), 0)));
        let tree = Tree::new(Arc::new(Pages::new(files.clone())), None);
        let random = StdRng::seed_from_u64(seed);
        Self { disk, files, tree, model: BTreeMap::new(), end: 0, free: Vec::new(), random }
    }

    fn update(&mut self, removals: &[(Key, Key)], puts: usize) {
        let mut edits = Edits::default();
        for &(first, last) in removals {
            edits.remove(first..=last);
            self.model.retain(|key, _| !(first..=last).contains(key));
        }
        for _ in 0..puts {
            let key = self.random.random_range(0..KEYS);
            let weight = Weight { objects: 1, packed_blocks: u64::from(key % 97 == 0), ..Weight::default() };
            let entry =
                Entry::new(key, weight, vec![self.random.random(); self.random.random_range(0..600)].into());
            self.model.insert(key, entry.clone());
            edits.put(entry);
        }
        let mut allocator = PageAllocator::new(self.end, &self.free);
        let mut writer = Writer::new(&self.files);
        allocator.punch_free(&mut writer).unwrap();
        self.tree = self.tree.updated(&edits, &mut allocator, &mut writer).unwrap();
        (self.end, self.free) = allocator.finish();
    }

    /// The tree as a new process would see it.
    fn reopened(&self) -> Tree {
        let files = Arc::new(LocalFiles::new(self.disk.clone(), Reserve::new(self.disk.clone(), 0)));
        Tree::new(Arc::new(Pages::new(files)), self.tree.stored_root())
    }

    fn used_pages(&self) -> u64 {
        self.end - 1 - self.free.iter().map(|run| run.count).sum::<u64>()
    }
}

fn scan(tree: &Tree, first: Key, last: Key, is_wanted: fn(Weight) -> bool) -> std::io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    tree.scan_where(first..=last, Patience::Waiting, is_wanted, |entry| {
        entries.push(entry.clone());
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(entries)
}

#[test]
fn a_tree_agrees_with_a_map_and_leaves_the_last_tree_whole() {
    for seed in 0..3 {
        let mut fixture = Fixture::new(seed);
        for _ in 0..25 {
            let last_tree = fixture.reopened();
            let last_model = fixture.model.clone();
            let mut range = |longest| {
                let first = fixture.random.random_range(0..KEYS);
                (first, first + fixture.random.random_range(0..longest))
            };
            let removals = [range(3), range(30), range(3000)];
            let (first, last) = range(KEYS);
            let count = fixture.random.random_range(0..=3);
            let puts = [0, 3, 2500][fixture.random.random_range(0..3)];
            fixture.update(&removals[..count], puts);

            let tree = fixture.reopened();
            let expected: Vec<_> =
                fixture.model.range(first..=last).map(|(_, entry)| entry.clone()).collect();
            assert!(scan(&tree, first, last, |_| true).unwrap() == expected);
            let weight = tree.weigh(first..=last, Patience::Waiting).unwrap();
            assert_eq!(weight.objects, expected.len() as u64);
            let packed = scan(&tree, first, last, |weight| weight.packed_blocks > 0).unwrap();
            assert!(packed.iter().eq(expected.iter().filter(|entry| entry.weight.packed_blocks > 0)));
            assert!(tree.get(first, Patience::Waiting).unwrap().as_ref() == fixture.model.get(&first));
            assert!(scan(&last_tree, 0, KEYS, |_| true).unwrap().iter().eq(last_model.values()));
        }
    }
}

#[test]
fn a_tree_that_is_thinned_or_emptied_gives_back_its_pages() {
    let mut fixture = Fixture::new(0);
    fixture.update(&[], 9000);
    let full = fixture.used_pages();
    for part in 0..9 {
        let removals: Vec<_> = (0..KEYS).filter(|key| key % 10 == part).map(|key| (key, key)).collect();
        fixture.update(&removals, 0);
    }
    assert!(fixture.used_pages() < full / 6, "{} of {full}", fixture.used_pages());
    fixture.update(&[(0, KEYS)], 0);
    assert_eq!((fixture.end, fixture.tree.stored_root()), (1, None));
}

#[test]
fn any_damage_to_one_copy_is_read_around_and_mended_and_damage_to_both_is_an_error() {
    let damages: [fn(&MemoryDisk, &str, &[u8]); 4] = [
        |disk, name, _| disk.remove(name).unwrap(),
        |disk, name, _| disk.create(name).unwrap().set_length(9000).unwrap(),
        |disk, name, _| {
            for page in 1..400 {
                disk.spoil(name, page * PAGE_BYTES + 4000, page % 2 == 0);
            }
        },
        |disk, name, older| disk.create(name).unwrap().write(0, older).unwrap(),
    ];
    for (way, damage) in damages.into_iter().enumerate() {
        let mut fixture = Fixture::new(0);
        let [first, second] = INDEX_COPIES.map(|copy| copy.name());
        fixture.update(&[], 500);
        let older = fixture.disk.create(&first).unwrap().read(0, 1 << 24).unwrap();
        fixture.update(&[], 500);
        fixture.update(&[], 500);
        let is_whole =
            |tree| scan(&tree, 0, KEYS, |_| true).is_ok_and(|all| all.iter().eq(fixture.model.values()));

        damage(&fixture.disk, &first, &older);
        assert!(is_whole(fixture.reopened()));
        fixture.files.reopen(INDEX_COPIES[0]).unwrap();
        let tree = Tree::new(Arc::new(Pages::new(fixture.files.clone())), fixture.tree.stored_root());
        let mut next = Some(0);
        let mut seen = Vec::new();
        while let Some(from) = next {
            let verified = tree.verify(from, 7, &mut Writer::new(&fixture.files)).unwrap();
            seen.extend(verified.entries);
            next = verified.next;
        }
        assert!(seen.iter().eq(fixture.model.values()));

        damage(&fixture.disk, &second, &older);
        assert!(is_whole(fixture.reopened()));
        damage(&fixture.disk, &first, &older);
        let error = scan(&fixture.reopened(), 0, KEYS, |_| true).unwrap_err();
        let expected = if way == 2 { "cannot read the index" } else { "neither copy" };
        assert!(error.to_string().contains(expected), "{error}");
    }
}
